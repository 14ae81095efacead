"""A sample as batches for a training loop."""

import ctypes
import hashlib
import itertools
import multiprocessing.context
import os
import secrets
import sys
import time
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any
from weakref import WeakSet

import pyarrow as pa

from . import _native
from ._batch import OWNERS, Batch, Receipt, columns_of
from ._checkpoint import (
    NEWEST_ORDER_VERSION,
    TELLING_ROWS,
    Position,
    digest_of_inputs,
    digest_of_rows,
    digest_of_tables,
    migrated,
)
from ._options import Call, Options, refuse_unknown, whole_number
from ._result import Result
from ._tables import Tables, open_session, sources_of

if TYPE_CHECKING:
    from typing_extensions import Unpack


MAX_WORKERS = 1024


class _Shared(ctypes.Structure):
    """What a loader and its copies in workers must agree on."""

    #: `resumed` has, for each worker, the serial of the last state that it has gone on from.
    _fields_ = (("epoch", ctypes.c_int64), ("resumed", ctypes.c_int64 * MAX_WORKERS))


def _torch(module: str) -> Any:
    """A module of PyTorch, or None if the program has not imported it."""
    return sys.modules.get(f"torch.{module}")


def _worker() -> Any:
    """What PyTorch knows of this process, if it is a worker of a `DataLoader`."""
    return data.get_worker_info() if (data := _torch("utils.data")) else None


def _rank() -> tuple[int, int] | None:
    """This process's rank and the number of ranks, if it is one."""
    distributed = _torch("distributed")
    if distributed and distributed.is_available() and distributed.is_initialized():
        return distributed.get_rank(), distributed.get_world_size()
    if "RANK" in os.environ and "WORLD_SIZE" in os.environ:
        return int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    return None


_LOADERS: "WeakSet[Loader]" = WeakSet()


def _claim_all() -> None:
    """A rank may start workers before it has used a loader that it was handed."""
    for loader in list(_LOADERS):
        loader._claim()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_claim_all)


class Loader:
    """The rows of `query` in random order, as batches. Each is a dict from column names to NumPy arrays.

    It is an iterable dataset for PyTorch's `DataLoader(loader, batch_size=None)`, which it does not need.
    Each worker of each distributed rank gets its own part of the order.

    Args:
        query: Any SQL query.
        tables: As for `Session`.
        batch_size: The rows of a batch. The last one of each worker may have fewer.
        seed: Fixes the samples in the query, and with the epoch the order. All ranks must have the same.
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
        version = options.pop("order_version", None)
        self._order_version = (
            NEWEST_ORDER_VERSION if version is None else whole_number("order_version", version, 1)
        )
        self._options = options
        self._sources = sources_of(tables, copies=True)
        self._epoch, self._now = 0, time.time_ns()
        #: The last state that was loaded, with a serial of its own, and where the last pass stands.
        self._start = self._position = Position()
        self._serial = 0
        #: The number of ranks of that state.
        self._start_ranks = 1
        #: What tells the rows of this epoch from others, once a state has needed it or brought it.
        self._digests: dict[str, str] | None = None
        #: That of the process which started this one. A spawned worker cannot ask PyTorch.
        self._parents_rank: tuple[int, int] | None = None
        self._attach()
        # Mistakes show here, and not in a worker.
        replace(self._call(0, options), limit=0).start(self._open())
        #: Those of files that the query names are among them.
        self._other_names = self._open().other_names()

    def _attach(self) -> None:
        """Makes it a loader of its own, which is no worker's copy of another."""
        self._name, self._shared = uuid.uuid4().hex, multiprocessing.RawValue(_Shared, self._epoch)
        self._owner = os.getpid()
        self._session: tuple[int, _native.Session] | None = None
        OWNERS[self._name] = self
        _LOADERS.add(self)

    def _claim(self) -> None:
        """A rank that was handed the loader must share nothing with the others. Only its workers do."""
        if self._owner != os.getpid() and _worker() is None:
            self._start = self._start_of(0)
            self._attach()

    def __getstate__(self) -> dict[str, Any]:
        self._claim()
        state = vars(self) | {"_session": None}
        if multiprocessing.context.get_spawning_popen() is not None:
            return state | {"_parents_rank": _rank()}
        return state | {"_shared": None, "_start": self._start_of(0)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        _LOADERS.add(self)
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
        self._claim()
        if whole_number("epoch", epoch, 0) != self._epoch:
            self._digests = None
            self._epoch = self._shared.epoch = int(epoch)
            self._start = self._position = Position()

    def state_dict(self) -> dict[str, Any]:
        """Where the loader stands, in plain values. A worker's batch counts once a column has been read.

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
        if self._digests is None and any(self._position.rows):
            self._digests = {"inputs": self._digest_of_inputs(), "rows": self._digest_of_rows()}
        order = {
            "seed": self._seed,
            "epoch": self._epoch,
            "order_version": self._order_version,
            "now": self._now,
        }
        return {**order, "ranks": self._share()[1], **position, "digests": self._digests}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Makes the next pass go on from `state`. That takes the same query, tables, workers and ranks.

        >>> loader = Loader("SELECT * FROM range(1000)")
        >>> loader.load_state_dict(loader.state_dict())
        """
        self._claim()
        state = migrated(state)
        # A process that is no rank may yet hand the loader to some.
        if any(state["rows"]) and self._known_share():
            self._require_ranks(state["ranks"])
        self._seed, self._order_version = state["seed"], state["order_version"]
        self._now, self._digests = state["now"] or self._now, None
        # `StatefulDataLoader` loads its state only when the loop has set the next epoch.
        if state["ended"] and state["epoch"] < self._epoch:
            return
        self.set_epoch(state["epoch"])
        self._serial = 1 + secrets.randbits(62)
        self._start = self._position = Position(tuple(state["rows"]), state["lane"])
        self._start_ranks, self._digests = state["ranks"], state["digests"]

    def __iter__(self) -> Iterator[Batch]:
        self._claim()
        worker = _worker()
        number, lanes = (worker.id, worker.num_workers) if worker else (0, 1)
        if worker and self._shared.epoch != self._epoch:
            self.set_epoch(self._shared.epoch)
        start = self._start_of(number)
        if any(start.rows):
            self._require_ranks(self._start_ranks)
            self._require_the_same_rows()
        else:
            start = Position((0,) * lanes)
        if len(start.rows) != lanes:
            raise ValueError(
                f"the state is that of {len(start.rows)} workers, and there are {lanes} now; "
                "resume with as many, or start the next epoch with set_epoch"
            )
        self._position = start
        return self._lane(number, start, is_in_worker=worker is not None)

    def _require_ranks(self, ranks: int) -> None:
        if ranks != self._share()[1]:
            raise ValueError(f"the state is that of {ranks} ranks, and there are {self._share()[1]} now")

    def _require_the_same_rows(self) -> None:
        """The same first rows suffice. So do the same inputs, since a column may differ from run to run."""
        saved = self._digests
        if saved and saved["inputs"] != self._digest_of_inputs() and saved["rows"] != self._digest_of_rows():
            raise ValueError(
                "the state is that of other rows, so going on would repeat some and miss others; resume with "
                "the query, options and tables that it had, or start the next epoch with set_epoch"
            )

    @cached_property
    def _digest_of_tables(self) -> str:
        return digest_of_tables(self._sources)

    def _digest_of_inputs(self) -> str:
        call = self._call(self._epoch, {**self._options, "part": None, "parts": None})
        description = call.query, sorted(call.options), self._digest_of_tables
        return digest_of_inputs(self._sources, self._other_names, description)

    def _digest_of_rows(self) -> str:
        call = self._call(self._epoch, {**self._options, "part": None, "parts": None})
        return digest_of_rows(
            Result(partial(replace(call, limit=TELLING_ROWS).start, self._open())).to_arrow()
        )

    def _start_of(self, worker: int) -> Position:
        """Only the first pass after `load_state_dict` goes on from that state."""
        return Position() if self._shared.resumed[worker] == self._serial else self._start

    def _lane(self, worker: int, start: Position, *, is_in_worker: bool) -> Iterator[Batch]:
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

    def _acknowledge(self, epoch: int, start: Position | None, lane: int, lanes: int, rows: int) -> None:
        """Notes that a batch of a worker has been read. The first of a pass says where that `start`ed."""
        if epoch == self._epoch:
            position = (start or self._position).after(lane, lanes, rows)
            self._position = replace(position, lane=(lane + 1) % lanes)

    def _known_share(self) -> tuple[int, int] | None:
        """This rank and the number of ranks, if anything says that there are ranks."""
        part, parts = self._options.get("part"), self._options.get("parts")
        if part is not None and parts is not None:
            return part, parts
        return (self._parents_rank if _worker() else None) or _rank()

    def _share(self) -> tuple[int, int]:
        return self._known_share() or (0, 1)

    def _call(self, epoch: int, options: Mapping[str, object]) -> Call:
        """The call for an `epoch`. The query's own samples follow the seed of the first epoch."""
        order = {"seed": _seed_of(self._seed, epoch), "order_version": self._order_version}
        call = Call.of("random_join", self._query, {**options, **order})
        return replace(call, query_seed=self._seed if epoch else None, now=self._now)

    def _draw(self, lane: int, lanes: int, offset: int) -> Result:
        rank, ranks = self._share()
        part, parts = lane * ranks + rank, lanes * ranks
        limit = None if self._rows is None else max(len(range(lane, self._rows // ranks, lanes)) - offset, 0)
        share = {"part": part, "parts": parts} if parts > 1 else {"part": None, "parts": None}
        call = replace(self._call(self._epoch, {**self._options, **share}), offset=offset, limit=limit)
        return Result(lambda: call.start(self._open()))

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
