"""A loader's state: where a pass stands, and how to tell that it goes on over the same rows."""

import glob
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ._parquet import visible_files
from ._tables import Sources
from ._types import as_python_times

#: The order version of a loader that is given none.
NEWEST_ORDER_VERSION = 2
#: So many first rows of an order stand for all of it. Other rows would be in another order.
TELLING_ROWS = 256
#: The keys that the state of every release has.
KEYS = {"seed", "epoch", "ranks", "rows", "lane", "ended"}


@dataclass(frozen=True)
class Position:
    """How far a pass has come. Each worker reads one *lane*, which is a part of the order."""

    #: The rows that each lane has given. It is empty before the first.
    rows: tuple[int, ...] = ()
    #: The lane whose batch comes next.
    lane: int = 0
    #: Whether the lane of this process has given its last row.
    has_ended: bool = False

    def after(self, lane: int, lanes: int, rows: int) -> "Position":
        before = self.rows if len(self.rows) == lanes else (0,) * lanes
        return replace(self, rows=(*before[:lane], rows, *before[lane + 1 :]))


def migrated(state: Mapping[str, Any]) -> dict[str, Any]:
    """`state` with the keys that the first release did not write."""
    if missing := KEYS - state.keys():
        raise ValueError(f"this is not the state of a Loader: it has no {', '.join(sorted(missing))}")
    return {"order_version": 1, "now": None, "digests": None, **state}


def _digest(*parts: bytes | memoryview) -> str:
    digest = hashlib.blake2b(digest_size=8)
    for part in parts:
        digest.update(part)
    return digest.hexdigest()


def digest_of_tables(sources: Sources) -> str:
    """Of the bytes of the tables in memory."""
    tables = [table for table in sources.tables.values() if isinstance(table, pa.Table)]
    chunks = (chunk for table in tables for column in table.columns for chunk in column.chunks)
    return _digest(*(buffer for chunk in chunks for buffer in chunk.buffers() if buffer is not None))


def digest_of_inputs(sources: Sources, description: str) -> str:
    """Of the sizes and times of all files, and of a `description` of all else that decides the rows."""
    files: list[Path] = []
    for path in (table for table in sources.tables.values() if isinstance(table, Path)):
        matches = [path] if path.exists() else map(Path, glob.glob(str(path), recursive=True))
        files += [file for match in matches for file in (visible_files(match) if match.is_dir() else [match])]
    stamps = sorted((file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files)
    return _digest(repr((description, stamps)).encode())


def digest_of_rows(rows: pa.Table) -> str:
    """Of their values, whatever their encoding. Floats are rounded, since sums may differ at the end."""

    def values(column: pa.ChunkedArray) -> list[Any]:
        if pa.types.is_floating(column.type):
            return [f"{value:.6g}" for value in np.asarray(column, float)]
        # The objects for times depend on whether pandas is installed.
        plain = column.cast(pa.string()) if pa.types.is_timestamp(column.type) else as_python_times(column)
        return list(map(str, plain.to_pylist()))

    return _digest(repr([values(column) for column in rows.columns]).encode())
