"""A loader's state: where a pass stands, and how to tell that it goes on over the same rows."""

import glob
import hashlib
import io
import os
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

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


class _Digest(io.RawIOBase):
    """A file that keeps only a digest of what is written to it."""

    def __init__(self) -> None:
        self.hash = hashlib.blake2b(digest_size=8)

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self.hash.update(data)
        return len(data)


def _digest(value: object) -> str:
    return hashlib.blake2b(repr(value).encode(), digest_size=8).hexdigest()


def digest_of_tables(sources: Sources) -> str:
    """Of the names and the rows of the tables in memory."""
    digest = _Digest()
    for name, table in sorted(sources.tables.items()):
        if isinstance(table, pa.Table):
            digest.write(name.encode())
            with pa.ipc.new_stream(digest, table.schema) as stream:
                stream.write_table(table)
    return digest.hash.hexdigest()


def digest_of_inputs(sources: Sources, names: Sequence[str], description: object) -> str:
    """Of the files of `sources` and of any paths among `names`, and of a `description` of all else.

    Nothing here tells that a store, a view or a function is as it was, so then no two digests are equal.
    """
    is_local = all(isinstance(table, Path | pa.Table) for table in sources.tables.values())
    is_remote = any("://" in name.removeprefix("file://") for name in names)
    if not is_local or is_remote or sources.functions or sources.settings:
        return secrets.token_hex(8)
    paths = {name: table for name, table in sources.tables.items() if isinstance(table, Path)}
    paths |= {name: Path(os.path.expanduser(name.removeprefix("file://"))) for name in names}
    return _digest((description, sorted((name, _stamps(path)) for name, path in paths.items())))


def _stamps(path: Path) -> list[tuple[str, int, int]]:
    """The name, size and time of each file that `path` stands for."""
    matches = [path] if os.path.exists(path) else map(Path, glob.glob(str(path), recursive=True))
    files = (file for match in matches for file in (_visible_files(match) if match.is_dir() else [match]))
    return sorted((str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in files)


def _visible_files(folder: Path) -> list[Path]:
    """Those that can be data. A writer's own files, such as `_SUCCESS`, may come and go."""

    def is_hidden(name: str) -> bool:
        return name.startswith(".") or (name.startswith("_") and "=" not in name)

    files = (file for file in folder.rglob("*") if file.is_file())
    return [file for file in files if not any(map(is_hidden, file.relative_to(folder).parts))]


def digest_of_rows(rows: pa.Table) -> str:
    """Of their values, whatever their encoding. Floats are rounded, since sums may differ at the end."""

    def values(column: pa.ChunkedArray) -> list[Any]:
        if pa.types.is_floating(column.type):
            return [f"{value:.6g}" for value in np.asarray(column, float)]
        # The objects for times depend on whether pandas is installed.
        plain = column.cast(pa.string()) if pa.types.is_timestamp(column.type) else as_python_times(column)
        return list(map(str, plain.to_pylist()))

    return _digest([values(column) for column in rows.columns])


def seed_of(seed: int, epoch: int) -> int:
    """The first epoch has the order of `sample`. No later one is that of a nearby seed."""
    digest = hashlib.blake2b(f"{seed} {epoch}".encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True) if epoch else seed
