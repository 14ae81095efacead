"""A loader's batch, which tells the loader when it has been read.

A worker has a copy of the loader, and runs ahead of the training loop. Only a batch's arrival in that loop
shows how far the loop has come, and `DataLoader` has no hook for it.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import wraps
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ._types import as_python_times, decoded

#: This process's loaders, by the names that their copies in workers have too.
OWNERS: WeakValueDictionary[str, Any] = WeakValueDictionary()


@dataclass
class Receipt:
    owner: str
    #: The process that made the batch.
    worker: int
    #: What the owner is told. It is empty once that has been done.
    news: tuple[Any, ...]

    def deliver(self) -> None:
        # The worker and the thread that pins memory both read a batch on its way.
        is_on_its_way = os.getpid() == self.worker or "pin_memory" in threading.current_thread().name
        if self.news and not is_on_its_way and (owner := OWNERS.get(self.owner)) is not None:
            news, self.news = self.news, ()
            owner._acknowledge(*news)


def _reading(method: Callable[..., Any]) -> Any:
    @wraps(method)
    def read(self: "Batch", *arguments: Any) -> Any:
        if self.receipt:
            self.receipt.deliver()
        return method(self, *arguments)

    return read


class Batch(dict[str, Any]):
    """Columns by name."""

    receipt: Receipt | None = None

    __getitem__ = _reading(dict.__getitem__)
    __iter__ = _reading(dict.__iter__)
    get = _reading(dict.get)
    items = _reading(dict.items)
    pop = _reading(dict.pop)
    values = _reading(dict.values)


def _array(column: pa.ChunkedArray) -> NDArray[Any]:
    column = decoded(column)
    if pa.types.is_boolean(column.type) and column.null_count:
        column = column.cast(pa.float64())
    # `DataLoader` makes a tensor of any array but one of objects, and has none for times.
    if pa.types.is_temporal(column.type):
        return np.fromiter(as_python_times(column).to_pylist(), object, len(column))
    # Arrow's own memory is read-only, which a tensor cannot be.
    return np.array(column.to_numpy())


def _stacked(column: pa.ChunkedArray) -> NDArray[Any]:
    """An array with one more axis for each level of fixed-size lists. A NULL list is one of NULLs."""
    if not pa.types.is_fixed_size_list(column.type):
        return _array(column)
    size, values = column.type.list_size, pc.list_flatten(column)
    if column.null_count:
        is_there = np.repeat(column.is_valid().to_numpy(), size)
        values = values.take(pa.array(np.cumsum(is_there) - 1, mask=~is_there))
    stacked = _stacked(values)
    return stacked.reshape(len(column), size, *stacked.shape[1:])


def columns_of(rows: pa.Table, *, stacks: bool) -> dict[str, NDArray[Any]]:
    return dict(zip(rows.column_names, map(_stacked if stacks else _array, rows.columns), strict=True))


def in_batches_of(batches: Iterable[pa.RecordBatch], size: int) -> Iterator[pa.Table]:
    waiting: list[pa.RecordBatch] = []
    for batch in batches:
        rows = pa.Table.from_batches([*waiting, batch])
        whole = rows.num_rows - rows.num_rows % size
        yield from (rows.slice(start, size) for start in range(0, whole, size))
        waiting = [rest for rest in rows.slice(whole).to_batches() if rest.num_rows]
    if waiting:
        yield pa.Table.from_batches(waiting)
