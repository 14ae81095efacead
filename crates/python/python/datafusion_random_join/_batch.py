"""A loader's batch, which tells the loader when it has been read.

A worker has a copy of the loader, and runs ahead of the training loop. Only a batch's arrival in that loop
shows how far the loop has come, and `DataLoader` has no hook for it.
"""

import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ._types import as_python_times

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
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_boolean(column.type) and column.null_count:
        column = column.cast(pa.float64())
    # `DataLoader` makes a tensor of any array but one of objects, and has none for times.
    if pa.types.is_temporal(column.type):
        return np.fromiter(as_python_times(column).to_pylist(), object, len(column))
    # Arrow's own memory is read-only, which a tensor cannot be.
    return np.array(column.to_numpy())


def columns_of(rows: pa.Table) -> dict[str, NDArray[Any]]:
    return {name: _array(column) for name, column in zip(rows.column_names, rows.columns, strict=True)}
