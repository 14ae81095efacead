"""A sample as batches for a training loop."""

import ctypes
import hashlib
import itertools
import multiprocessing.context
import os
import secrets
import sys
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from . import _native
from ._batch import OWNERS, Batch, Receipt, columns_of
from ._options import Options, call, refuse_unknown, whole_number
from ._result import Result
from ._tables import Tables, open_session, sources_of

if TYPE_CHECKING:
    from typing_extensions import Unpack


MAX_WORKERS = 1024


class _Shared(ctypes.Structure):
    """What a loader and its copies in workers must agree on."""

    #: `resumed` has, for each worker, the serial of the last state that it has gone on from.
    _fields_ = (("epoch", ctypes.c_int64), ("resumed", ctypes.c_int64 * MAX_WORKERS))


@dataclass(frozen=True)
class _Position:
    """How far a pass has come. Each worker reads one *lane*, which is a part of the order."""

    #: The rows that each lane has given. It is empty before the first.
    rows: tuple[int, ...] = ()
    #: The lane whose batch comes next.
    lane: int = 0
    #: Whether the lane of this process has given its last row.
    has_ended: bool = False

    def after(self, lane: int, lanes: int, rows: int) -> "_Position":
        before = self.rows if len(self.rows) == lanes else (0,) * lanes
        return replace(self, rows=(*before[:lane], rows, *before[lane + 1 :]))


def _torch(module: str) -> Any:
    """A module of PyTorch, or None if the program has not imported it."""
    return sys.modules.get(f"torch.{module}")


def _rank() -> tuple[int, int]:
    """This process's rank, and the number of ranks."""
    distributed = _torch("distributed")
    if distributed and distributed.is_available() and distributed.is_initialized():
        return distributed.get_rank(), distributed.get_world_size()
    if "RANK" in os.environ and "WORLD_SIZE" in os.environ:
        return int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    return 0, 1


class Loader:
    """The rows of `query` in random order, as batches. Each is a dict from column names to NumPy arrays.

    It is an iterable dataset for PyTorch's `DataLoader(loader, batch_size=None)`, which it does not need.
    Each worker of each distributed rank gets its own part of the order.

    Args:
        query: Any SQL query.
        tables: As for `Session`.
        batch_size: The rows of a batch. The last one of each worker may have fewer.
        seed: With the epoch, it fixes the order. All ranks must have the same.
        rows: The most rows of an epoch, of which each rank gets as many. The default is all.
        memory_limit: As for `Session`, for each worker.
        options: Those of `sample`. `part` and `parts` take the place of the rank and the number of ranks.

    >>> loader = Loader("SELECT a.value AS x FROM range(1000000) a, range(1000000) b", batch_size=4)
    >>> next(iter(loader))["x"].shape
    (4,)
    """

    def __init__(
        self,
        query: str,
        tables: Tables | None = None,
        batch_size: int = 1024,
        *,
        rows: int | None = None,
        memory_limit: int | str | None = None,
        **options: "Unpack[Options]",
    ) -> None:
        refuse_unknown(options)
        self._query, self._memory_limit = query, memory_limit
        self._batch_size = whole_number("batch_size", batch_size, 1)
        self._rows = None if rows is None else whole_number("rows", rows, 0)
        self._seed = whole_number("seed", options.pop("seed", None) or 0, -(2**63))
        self._options = options
        self._sources = sources_of(tables, copies=True)
        self._epoch = 0
        #: The last state that was loaded, with a serial of its own, and where the last pass stands.
        self._start = self._position = _Position()
        self._serial = 0
        #: That of the process which a worker serves. A spawned one cannot ask PyTorch.
        self._rank: tuple[int, int] | None = None
        self._attach()
        # Mistakes show here, and not in a worker.
        call(self._open(), "random_join", query, {**options, "seed": self._seed}, (0, 0))

    def _attach(self) -> None:
        """Makes it a loader of its own, which is no worker's copy of another."""
        self._name, self._shared = uuid.uuid4().hex, multiprocessing.RawValue(_Shared, self._epoch)
        self._session: tuple[int, _native.Session] | None = None
        OWNERS[self._name] = self

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | {"_session": None}
        if multiprocessing.context.get_spawning_popen() is not None:
            return state | {"_rank": self._rank or _rank()}
        return state | {"_shared": None, "_start": self._start_of(0)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if state["_shared"] is None:
            self._attach()

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """`isinstance` asks for this. So it is an iterable dataset, whenever PyTorch was imported."""
        if data := _torch("utils.data"):
            data.IterableDataset.register(Loader)
        return type(self)

    def set_epoch(self, epoch: int) -> None:
        """Gives the passes after this the order of `epoch`. For the present epoch it changes nothing.

        >>> loader = Loader("SELECT * FROM range(1000)", batch_size=10)
        >>> first = next(iter(loader))["value"]
        >>> loader.set_epoch(1)
        >>> bool((first == next(iter(loader))["value"]).all())
        False
        """
        if whole_number("epoch", epoch, 0) != self._epoch:
            self._epoch = self._shared.epoch = int(epoch)
            self._start = self._position = _Position()

    def state_dict(self) -> dict[str, Any]:
        """Where the loader stands, in plain numbers. A worker's batch counts once a column has been read.

        >>> loader = Loader("SELECT * FROM range(1000)", batch_size=10)
        >>> batches = iter(loader)
        >>> _, state, second = next(batches), loader.state_dict(), next(batches)
        >>> loader.load_state_dict(state)
        >>> bool((second["value"] == next(iter(loader))["value"]).all())
        True
        """
        position = {
            "rows": list(self._position.rows),
            "lane": self._position.lane,
            "ended": self._position.has_ended,
        }
        return {"seed": self._seed, "epoch": self._epoch, "ranks": self._share()[1], **position}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Makes the next pass go on from `state`. That takes the same query, tables, workers and ranks.

        >>> loader = Loader("SELECT * FROM range(1000)")
        >>> loader.load_state_dict(loader.state_dict())
        """
        if missing := self.state_dict().keys() - state.keys():
            raise ValueError(f"this is not the state of a Loader: it has no {', '.join(sorted(missing))}")
        if any(state["rows"]) and state["ranks"] != self._share()[1]:
            raise ValueError(
                f"the state is that of {state['ranks']} ranks, and there are {self._share()[1]} now"
            )
        self._seed = state["seed"]
        # `StatefulDataLoader` loads its state only when the loop has set the next epoch.
        if state["ended"] and state["epoch"] < self._epoch:
            return
        self.set_epoch(state["epoch"])
        self._serial = 1 + secrets.randbits(62)
        self._start = self._position = _Position(tuple(state["rows"]), state["lane"])

    def __iter__(self) -> Iterator[Batch]:
        worker = data.get_worker_info() if (data := _torch("utils.data")) else None
        number, lanes = (worker.id, worker.num_workers) if worker else (0, 1)
        if worker and self._shared.epoch != self._epoch:
            self.set_epoch(self._shared.epoch)
        start = self._start_of(number)
        start = start if any(start.rows) else _Position((0,) * lanes)
        if len(start.rows) != lanes:
            raise ValueError(
                f"the state is that of {len(start.rows)} workers, and there are {lanes} now; "
                "resume with as many, or start the next epoch with set_epoch"
            )
        self._position = start
        return self._lane(number, start, is_in_worker=worker is not None)

    def _start_of(self, worker: int) -> _Position:
        """Only the first pass after `load_state_dict` goes on from that state."""
        return _Position() if self._shared.resumed[worker] == self._serial else self._start

    def _lane(self, worker: int, start: _Position, *, is_in_worker: bool) -> Iterator[Batch]:
        self._shared.resumed[worker] = self._serial
        # A `DataLoader` asks its first worker first, so that one gets the lane that is next.
        lanes = len(start.rows)
        lane = (worker + start.lane) % lanes
        done = start.rows[lane]
        batches = _regrouped(self._draw(lane, lanes, done).batches(), self._batch_size)
        # A state that is taken at the last batch must know that it is the last.
        for rows, following in itertools.pairwise(itertools.chain(batches, [None])):
            assert rows is not None
            is_first = lane == start.lane and done == start.rows[lane]
            done += rows.num_rows
            self._position = replace(self._position.after(lane, lanes, done), has_ended=following is None)
            batch = Batch(columns_of(rows))
            if is_in_worker:
                batch.receipt = Receipt(
                    self._name, os.getpid(), (self._epoch, start if is_first else None, lane, lanes, done)
                )
            yield batch
        self._position = replace(self._position, has_ended=True)

    def _acknowledge(self, epoch: int, start: _Position | None, lane: int, lanes: int, rows: int) -> None:
        """Notes that a batch of a worker has been read. The first of a pass says where that `start`ed."""
        if epoch == self._epoch:
            position = (start or self._position).after(lane, lanes, rows)
            self._position = replace(position, lane=(lane + 1) % lanes)

    def _share(self) -> tuple[int, int]:
        part, parts = self._options.get("part"), self._options.get("parts")
        return (self._rank or _rank()) if part is None or parts is None else (part, parts)

    def _draw(self, lane: int, lanes: int, offset: int) -> Result:
        rank, ranks = self._share()
        part, parts = lane * ranks + rank, lanes * ranks
        limit = None if self._rows is None else max(len(range(lane, self._rows // ranks, lanes)) - offset, 0)
        options = {**self._options, "seed": _seed_of(self._seed, self._epoch)}
        options |= {"part": part, "parts": parts} if parts > 1 else {"part": None, "parts": None}
        return Result(lambda: call(self._open(), "random_join", self._query, options, (offset, limit)))

    def _open(self) -> _native.Session:
        """This process's session. One from before a fork could be in the middle of a query."""
        if self._session is None or self._session[0] != os.getpid():
            self._session = os.getpid(), open_session(self._sources, self._memory_limit, keeps_indexes=True)
        return self._session[1]


def _seed_of(seed: int, epoch: int) -> int:
    """The first epoch has the order of `sample`. No later one is that of a nearby seed."""
    digest = hashlib.blake2b(f"{seed} {epoch}".encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True) if epoch else seed


def _regrouped(batches: Iterator[pa.RecordBatch], size: int) -> Iterator[pa.Table]:
    waiting: list[pa.RecordBatch] = []
    for batch in batches:
        rows = pa.Table.from_batches([*waiting, batch])
        whole = rows.num_rows - rows.num_rows % size
        yield from (rows.slice(start, size) for start in range(0, whole, size))
        waiting = [rest for rest in rows.slice(whole).to_batches() if rest.num_rows]
    if waiting:
        yield pa.Table.from_batches(waiting)
