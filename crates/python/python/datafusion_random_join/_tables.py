"""What users give as tables, as paths and Arrow tables."""

import glob
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import pyarrow as pa

from . import _native
from ._parquet import parquet_files
from ._progress import Progress
from ._result import Result

#: By name: a path, a pandas or Polars frame, a PyArrow dataset, or anything with `__arrow_c_stream__`.
Tables: TypeAlias = Mapping[str, Any]
#: The same, as they can be pickled and added to a session.
Sources: TypeAlias = dict[str, Path | pa.Table]


def sources_of(tables: Tables | None, *, copies: bool) -> Sources:
    """A table that is given under several names is read once, since a stream can be read no more."""
    if not isinstance(tables, Mapping | None):
        raise TypeError(f"tables must be a dict from names to tables, not {type(tables).__name__}")
    read: dict[int, Path | pa.Table] = {}
    given = dict(tables or {})
    for name, table in given.items():
        if not isinstance(name, str):
            raise TypeError(f"the name of a table must be a str, not {name!r}")
        if id(table) not in read:
            source = _source(name, table)
            read[id(table)] = _copy(source) if copies and isinstance(source, pa.Table) else source
    return {name: read[id(table)] for name, table in given.items()}


def _copy(table: pa.Table) -> pa.Table:
    """Shares no memory with `table`, whose arrays may be NumPy's and change in place."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        for batch in table.to_batches():
            writer.write_batch(batch)
    return pa.ipc.open_stream(sink.getvalue()).read_all()


def _is_a(table: object, module: str, kind: str) -> bool:
    """Nothing is of a module's class unless that module has been imported."""
    return isinstance(table, getattr(sys.modules.get(module), kind, ()))


def _source(name: str, table: Any) -> Path | pa.Table:
    if isinstance(table, str | os.PathLike):
        path = Path(os.fsdecode(table)).expanduser().absolute()
        if not path.exists() and not glob.glob(str(path), recursive=True):
            raise FileNotFoundError(
                f"table {name!r}: there is no local file or folder {os.fsdecode(table)!r}"
            )
        return path
    try:
        if _is_a(table, "pandas", "DataFrame"):
            return _from_pandas(table)
        if isinstance(table, Result):
            return table.to_arrow()
        if _is_a(table, "polars", "LazyFrame"):
            table = table.collect()
        elif _is_a(table, "pyarrow.dataset", "Dataset"):
            table = table.scanner().to_reader()
        elif _is_a(table, "pyarrow.dataset", "Scanner"):
            table = table.to_reader()
        if hasattr(table, "__arrow_c_stream__"):
            reader = pa.RecordBatchReader.from_stream(table)
            # A loop in Python sees Ctrl-C between batches.
            return pa.Table.from_batches([batch for batch in reader], reader.schema).replace_schema_metadata()
    except (pa.ArrowInvalid, pa.ArrowTypeError, pa.ArrowNotImplementedError) as error:
        raise ValueError(f"table {name!r} cannot be read as Arrow: {error}") from error
    raise TypeError(
        f"table {name!r} is a {type(table).__name__}; give a path, a pandas or Polars frame, a "
        "PyArrow table or dataset, or anything with __arrow_c_stream__"
    )


def _from_pandas(frame: Any) -> pa.Table:
    levels = [level for level in frame.index.names if level is not None and level not in frame]
    frame = frame.reset_index(levels) if levels else frame.copy(deep=False)
    for name, kind in frame.dtypes.items():
        # Arrow cannot pass on the intervals of `pandas.cut`.
        if _is_a(getattr(kind, "categories", None), "pandas", "IntervalIndex"):
            frame[name] = frame[name].cat.rename_categories(str)
    return pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()


def _add(session: _native.Session, names: list[str], source: Path | pa.Table) -> None:
    with Progress(lambda: f"opening {names[0]}") as tick:
        if not isinstance(source, Path):
            session.add_rows(names, source)
        elif files := parquet_files(source):
            session.add_parquet(names, files, tick)
        else:
            session.add_path(names, str(source) + os.sep * source.is_dir(), tick)


def open_session(sources: Sources, memory_limit: int | str | None, *, keeps_indexes: bool) -> _native.Session:
    """An index is matched by the address of its rows, so `keeps_indexes` takes copies of them."""
    session = _native.Session(None if memory_limit is None else str(memory_limit), keeps_indexes)
    # SQL reads a name without quotes in lower case.
    spellings = {name.lower(): name for name in sources} | {name: name for name in sources}
    for name, source in sources.items():
        try:
            _add(session, [spelling for spelling, owner in spellings.items() if owner == name], source)
        except (ValueError, OSError) as error:
            raise type(error)(f"table {name!r}: {error}") from None
    return session
