"""One execution of a query, as a chain of batches. What no reader holds any more is freed."""

import os
import threading
from collections.abc import Callable

import pyarrow as pa

from .. import _native


def _with_distinct_values(column: pa.Array) -> pa.Array:
    """A dictionary that was gathered from several batches repeats its values, which pandas refuses."""
    if not pa.types.is_dictionary(column.type) or pa.types.is_nested(column.type.value_type):
        return column
    distinct = column.dictionary.dictionary_encode()
    places = distinct.indices.take(column.indices).cast(column.type.index_type)
    return pa.DictionaryArray.from_arrays(places, distinct.dictionary, ordered=column.type.ordered)


def _tidy(batch: pa.RecordBatch) -> pa.RecordBatch:
    if not any(map(pa.types.is_dictionary, batch.schema.types)):
        return batch
    return pa.RecordBatch.from_arrays(
        [_with_distinct_values(column) for column in batch.columns], schema=batch.schema
    )


class Run:
    def __init__(self, rows: _native.Rows) -> None:
        self._rows: _native.Rows | None = rows
        self._process = os.getpid()
        self._has_failed = False
        self.lock = threading.Lock()

    @property
    def has_ended(self) -> bool:
        return self._rows is None and not self._has_failed

    def can_go_on(self) -> bool:
        """Its threads do not outlive a failure, and a fork leaves them behind."""
        return self.has_ended or (not self._has_failed and self._process == os.getpid())

    def status(self) -> str:
        return self._rows.status() if self._rows else ""

    def more(self, tick: Callable[[], None]) -> list[pa.RecordBatch]:
        """The next batches. There are none only at the end."""
        if not self.can_go_on():
            raise RuntimeError("this stream has failed, or was started before a fork; read the result again")
        try:
            while self._rows and (exported := self._rows.next(tick)):
                tick()
                if batches := [
                    _tidy(batch) for batch in pa.RecordBatchReader.from_stream(exported) if batch.num_rows
                ]:
                    return batches
        except BaseException:
            # A traceback that is kept must not keep the query running.
            self._has_failed, self._rows = True, None
            raise
        self._rows = None
        return []


class Link:
    """Some batches of a run. The first link has none."""

    def __init__(self, run: Run, batches: list[pa.RecordBatch] | None = None) -> None:
        self.run, self.batches = run, batches or []
        self._next: Link | None = None

    def next(self, tick: Callable[[], None]) -> "Link | None":
        if self._next is None and not self.run.has_ended:
            with self.run.lock:
                if self._next is None and (batches := self.run.more(tick)):
                    self._next = Link(self.run, batches)
        return self._next
