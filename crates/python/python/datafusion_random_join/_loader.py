"""A sample as batches for a training loop."""

import itertools
import multiprocessing.context
import os
import secrets
import sys
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any
from weakref import WeakSet

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from . import _native
from ._batch import OWNERS, Batch, Receipt, columns_of, in_batches_of
from ._checkpoint import (
    NEWEST_ORDER_VERSION,
    TELLING_ROWS,
    Position,
    digest_of_inputs,
    digest_of_rows,
    digest_of_tables,
    migrated,
    seed_of,
)
from ._count import exact_rows
from ._options import Call, Options, refuse_unknown, whole_number
from ._ranks import Shared, this_rank, this_worker, torch_module
from ._result import Result
from ._session import Session
from ._stack import Groups
from ._statement import Params, Statement
from ._tables import Tables, open_session, sources_of
from ._views import naming_stale_views

if TYPE_CHECKING:
    from typing_extensions import Unpack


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
        tables: As for `Session`, or a session, whose tables, views, functions and settings are copied.
        batch_size: The rows of a batch. The last one of each worker may have fewer.
        seed: Fixes the order with the epoch, and the samples in the query unless a session's seed does. All
            ranks must have the same. The default is the session's, or 0.
        rows: The most rows of an epoch, of which each rank gets as many. The default is all.
        memory_limit: As for `Session`, for each worker.
        params: As for `sample`.
        stack: Makes a fixed-size list one more axis. With `group_by` and `per_group`, `batch_size` counts
            groups: their keys have the shape `(batch,)`, and the other columns `(batch, per_group)`.
        options: Those of `sample`. `part` and `parts` take the place of the rank and the number of ranks.

    >>> loader = Loader("SELECT a.value AS x FROM range(1000000) a, range(1000000) b", batch_size=4)
    >>> next(iter(loader))["x"].shape
    (4,)
    """

    def __init__(
        self,
        query: str,
        tables: Tables | Session | None = None,
        batch_size: int = 1024,
        *,
        rows: int | None = None,
        memory_limit: int | str | None = None,
        params: Params | None = None,
        stack: bool = False,
        **options: "Unpack[Options]",
    ) -> None:
        refuse_unknown(options)
        self._query, self._memory_limit = Statement.of(query, params), memory_limit
        if isinstance(tables, Session):
            self._sources = tables._sources()
            self._memory_limit = tables._memory_limit if memory_limit is None else memory_limit
        else:
            self._sources = sources_of(tables, copies=True)
        self._batch_size = whole_number("batch_size", batch_size, 1)
        self._rows = None if rows is None else whole_number("rows", rows, 0)
        seed, version = options.pop("seed", None), options.pop("order_version", None)
        if seed is None:
            seed = int(self._sources.settings.get("random_join.seed", 0))
        self._seed = whole_number("seed", seed, -(2**63))
        if version is None:
            version = int(self._sources.settings.get("random_join.order_version", NEWEST_ORDER_VERSION))
        self._order_version = whole_number("order_version", version, 1)
        self._options, self._stacks = options, stack
        self._epoch, self._now = 0, time.time_ns()
        #: The last state that was loaded, with a serial of its own, and where the last pass stands.
        self._start = self._position = Position()
        self._serial = 0
        #: The number of ranks of that state.
        self._start_ranks = 1
        #: What tells the rows of this epoch from others, once a state has needed it or brought it.
        self._digests: dict[str, str] | None = None
        #: What fixed the order when a length was last asked for, and the rows that this rank had then.
        self._counted: tuple[object, int | None] | None = None
        #: That of the process which started this one. A spawned worker cannot ask PyTorch.
        self._parents_rank: tuple[int, int] | None = None
        self._attach()
        # Mistakes show here, and not in a worker.
        with naming_stale_views(self._open(), self._sources.tables):
            no_rows = pa.table(replace(self._call(0, options), limit=0).start(self._open()).empty())
        self._groups = Groups.of(options, no_rows.schema) if stack else None
        #: Those of files that the query names are among them.
        self._other_names = self._open().other_names()

    def _attach(self) -> None:
        """Makes it a loader of its own, which is no worker's copy of another."""
        self._name, self._shared = uuid.uuid4().hex, multiprocessing.RawValue(Shared, self._epoch)
        self._owner = os.getpid()
        self._session: tuple[int, _native.Session] | None = None
        OWNERS[self._name] = self
        _LOADERS.add(self)

    def _claim(self) -> None:
        """A rank that was handed the loader must share nothing with the others. Only its workers do."""
        if self._owner != os.getpid() and this_worker() is None:
            self._start = self._start_of(0)
            self._attach()

    def __getstate__(self) -> dict[str, Any]:
        self._claim()
        state = vars(self) | {"_session": None}
        if multiprocessing.context.get_spawning_popen() is not None:
            return state | {"_parents_rank": this_rank()}
        return state | {"_shared": None, "_start": self._start_of(0)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        _LOADERS.add(self)
        if state["_shared"] is None:
            self._attach()

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """`isinstance` asks for this. So it is an iterable dataset, whenever PyTorch was imported."""
        if data := torch_module("utils.data"):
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
        worker = this_worker()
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

    def __len__(self) -> int:
        """This rank's batches in this epoch. Unless groups are stacked, each further worker may add one.

        Raises:
            TypeError: It would take too long to find the exact number.

        >>> len(Loader("SELECT a.value FROM range(1000000) a, range(1000000) b", batch_size=1000))
        1000000000
        """
        self._claim()
        order = self._seed, self._epoch, self._order_version, self._now, self._share()
        if self._counted is None or self._counted[0] != order:
            self._counted = order, self._rows_of_this_rank()
        rows = self._counted[1]
        if rows is None or rows // self._batch_size >= sys.maxsize:
            raise TypeError(
                "this Loader has no length that is quick to find; Session.count estimates its rows"
            )
        return -(-rows // self._batch_size)

    def _rows_of_this_rank(self) -> int | None:
        if self._groups:
            return len(self._groups_of_this_rank(self._groups)[1])
        return exact_rows(self._call_of_lane(0, 1, 0), {**self._options, **self._part(0, 1)}, self._open())

    def __bool__(self) -> bool:
        return True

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
        call = self._whole_call()
        description: list[object] = [call.query.text, sorted(call.options), self._digest_of_tables]
        if call.query.parameters is not None or self._groups:
            description += [call.query.parameters and call.query.parameters.to_pylist(), self._groups]
        return digest_of_inputs(self._sources, self._other_names, tuple(description))

    def _digest_of_rows(self) -> str:
        """The place in stacked groups is none in rows, so their digests differ."""
        rows = Result(partial(replace(self._whole_call(), limit=TELLING_ROWS).start, self._open())).to_arrow()
        return digest_of_rows(rows) + ("+stack" if self._groups else "")

    def _start_of(self, worker: int) -> Position:
        """Only the first pass after `load_state_dict` goes on from that state."""
        return Position() if self._shared.resumed[worker] == self._serial else self._start

    def _lane(self, worker: int, start: Position, *, is_in_worker: bool) -> Iterator[Batch]:
        self._shared.resumed[worker] = self._serial
        # A `DataLoader` asks its first worker first, so that one gets the lane that is next.
        lanes = len(start.rows)
        lane = (worker + start.lane) % lanes
        done = start.rows[lane]
        batches = in_batches_of(self._draw(lane, lanes, done), self._batch_size)
        # A state that is taken at the last batch must know that it is the last.
        for rows, following in itertools.pairwise(itertools.chain(batches, [None])):
            assert rows is not None
            is_first = lane == start.lane and done == start.rows[lane]
            done += rows.num_rows
            self._position = replace(self._position.after(lane, lanes, done), has_ended=following is None)
            batch = Batch(columns_of(rows, stacks=self._stacks))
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
        return (self._parents_rank if this_worker() else None) or this_rank()

    def _share(self) -> tuple[int, int]:
        return self._known_share() or (0, 1)

    def _call(self, epoch: int, options: Mapping[str, object]) -> Call:
        """The call for an `epoch`. The query's own samples follow the seed of the first epoch."""
        order = {"seed": seed_of(self._seed, epoch), "order_version": self._order_version}
        call = Call.of("random_join", self._query, {**options, **order})
        return replace(call, query_seed=self._seed if epoch else None, now=self._now)

    def _whole_call(self) -> Call:
        """The call for all ranks together."""
        return self._call(self._epoch, {**self._options, "part": None, "parts": None})

    def _part(self, lane: int, lanes: int) -> dict[str, int | None]:
        rank, ranks = self._share()
        part, parts = lane * ranks + rank, lanes * ranks
        return {"part": part, "parts": parts} if parts > 1 else {"part": None, "parts": None}

    def _call_of_lane(self, lane: int, lanes: int, offset: int) -> Call:
        rows = None if self._rows is None else len(range(lane, self._rows // self._share()[1], lanes))
        call = self._call(self._epoch, {**self._options, **self._part(lane, lanes)})
        return replace(call, offset=offset, limit=None if rows is None else max(rows - offset, 0))

    def _groups_of_this_rank(self, groups: Groups) -> tuple[pa.Table, NDArray[np.int64]]:
        """The whole sample, and the places in it of the rows of each of those groups."""
        sample, (rank, ranks) = (
            Result(partial(self._whole_call().start, self._open())).to_arrow(),
            self._share(),
        )
        most = None if self._rows is None else self._rows // groups.size // ranks
        return sample, groups.places_in(sample)[rank::ranks][:most]

    def _draw(self, lane: int, lanes: int, offset: int) -> Iterable[pa.RecordBatch]:
        """The rows of a lane from `offset` on. A stacked group is one row, and lanes get whole batches."""
        if self._groups is None:
            call = self._call_of_lane(lane, lanes, offset)
            return Result(lambda: call.start(self._open())).batches()
        sample, places = self._groups_of_this_rank(self._groups)
        is_of_lane = np.arange(len(places)) // self._batch_size % lanes == lane
        return self._groups.stacked(sample, places[is_of_lane][offset:])

    def _open(self) -> _native.Session:
        """This process's session. One from before a fork could be in the middle of a query."""
        if self._session is None or self._session[0] != os.getpid():
            self._session = os.getpid(), open_session(self._sources, self._memory_limit, keeps_indexes=True)
        return self._session[1]
