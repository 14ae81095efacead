"""What users give as tables, as paths and Arrow tables."""

import glob
import os
import re
import sys
from collections.abc import Collection, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import pyarrow as pa

from . import _native
from ._function import Function
from ._progress import Progress
from ._result import Result
from ._statement import Statement
from ._types import ColumnType, Types, types_of

#: By name: a path, a URL, a pandas or Polars frame, a PyArrow dataset, or anything with `__arrow_c_stream__`.
Tables: TypeAlias = Mapping[str, Any]


#: A local path, a URL, rows, or the statement that makes a view or an external table.
Source: TypeAlias = Path | str | pa.Table | Statement


@dataclass(frozen=True)
class Sources:
    """All that makes a session, as it can be pickled."""

    #: In the order in which they are added.
    tables: dict[str, Source]
    #: By each spelling of a table's name.
    types: Types
    functions: dict[str, Function] = field(default_factory=dict)
    settings: dict[str, str] = field(default_factory=dict)


def sources_of(tables: Tables | None, *, copies: bool) -> Sources:
    """A table that is given under several names is read once, since a stream can be read no more."""
    if not isinstance(tables, Mapping | None):
        raise TypeError(f"tables must be a dict from names to tables, not {type(tables).__name__}")
    read: dict[int, Source] = {}
    types: dict[int, dict[str, ColumnType]] = {}
    given = dict(tables or {})
    for name, table in given.items():
        if not isinstance(name, str):
            raise TypeError(f"the name of a table must be a str, not {name!r}")
        if id(table) not in read:
            source, pandas_types = _source(name, table)
            if isinstance(source, pa.Table):
                source = _copy(source) if copies else _without_nested_offsets(source)
            read[id(table)] = source
            types[id(table)] = types_of(source, pandas_types) if isinstance(source, pa.Table) else {}
    return Sources(
        {name: read[id(table)] for name, table in given.items()},
        {spelling: types[id(given[name])] for spelling, name in spellings_of(given).items()},
    )


def spellings_of(tables: Collection[str]) -> dict[str, str]:
    """Each name by the ways to write it. SQL reads a name without quotes in lower case."""
    return {name.lower(): name for name in tables} | {name: name for name in tables}


def _without_nested_offsets(table: pa.Table) -> pa.Table:
    """Arrow's Rust library applies a slice's offset twice to what is nested in a struct. A copy has none."""

    def is_deep(data_type: pa.DataType) -> bool:
        return any(data_type.field(place).type.num_fields for place in range(data_type.num_fields))

    for place, column in enumerate(table.columns):
        if is_deep(column.type):
            copies = pa.chunked_array([pa.concat_arrays([chunk]) for chunk in column.chunks], column.type)
            table = table.set_column(place, table.field(place), copies)
    return table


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


def _source(name: str, table: Any) -> tuple[Source, dict[str, Any]]:
    """Its path, its URL or its rows, and the types of its columns if it is a pandas frame."""
    if isinstance(table, str) and re.match(r"[a-z][a-z0-9]+://", table):
        return table, {}
    if isinstance(table, str | os.PathLike):
        path = Path(os.fsdecode(table)).expanduser().absolute()
        if not path.exists() and not glob.glob(str(path), recursive=True):
            raise FileNotFoundError(
                f"table {name!r}: there is no local file or folder {os.fsdecode(table)!r}"
            )
        return path, {}
    try:
        if _is_a(table, "pandas", "DataFrame"):
            return _from_pandas(table)
        if isinstance(table, Result):
            return table.to_arrow(), {}
        if hasattr(table, "read_next_batch") and hasattr(table, "__arrow_c_stream__"):
            return _from_reader(name, table), {}
        if _is_a(table, "polars", "LazyFrame"):
            table = table.collect()
        elif _is_a(table, "pyarrow.dataset", "Dataset"):
            table = table.scanner().to_reader()
        elif _is_a(table, "pyarrow.dataset", "Scanner"):
            table = table.to_reader()
        if hasattr(table, "__arrow_c_stream__"):
            return _from_stream(table), {}
    except (pa.ArrowInvalid, pa.ArrowTypeError, pa.ArrowNotImplementedError) as error:
        raise ValueError(f"table {name!r} cannot be read as Arrow: {error}") from error
    raise TypeError(
        f"table {name!r} is a {type(table).__name__}; give a path, a pandas or Polars frame, a "
        "PyArrow table or dataset, or anything with __arrow_c_stream__"
    )


def _from_stream(table: Any) -> pa.Table:
    reader = pa.RecordBatchReader.from_stream(table)
    # A loop in Python sees Ctrl-C between batches.
    return pa.Table.from_batches([batch for batch in reader], reader.schema).replace_schema_metadata()


def _from_reader(name: str, reader: Any) -> pa.Table:
    rows = _from_stream(reader)
    if not any(column.num_chunks for column in rows.columns):
        raise ValueError(
            f"table {name!r} is a reader with no batches left, and a reader can be read only once; "
            "give its read_all(), or keep it in a Session"
        )
    return rows


def _from_pandas(frame: Any) -> tuple[pa.Table, dict[str, Any]]:
    levels = [level for level in frame.index.names if level is not None and level not in frame]
    frame = frame.reset_index(levels) if levels else frame.copy(deep=False)
    for name, kind in frame.dtypes.items():
        # Arrow cannot pass on the intervals of `pandas.cut`.
        if _is_a(getattr(kind, "categories", None), "pandas", "IntervalIndex"):
            frame[name] = frame[name].cat.rename_categories(str)
    rows = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
    return rows, dict(zip(rows.column_names, frame.dtypes, strict=True))


def names_of(name: str, all_names: Collection[str]) -> list[str]:
    """The spellings that mean `name`, among `all_names`."""
    return [spelling for spelling, owner in spellings_of(all_names).items() if owner == name]


def add_table(session: _native.Session, name: str, all_names: Collection[str], source: Source) -> None:
    try:
        with Progress(lambda: f"opening {name}") as tick:
            if isinstance(source, Statement):
                source.start(session)
            elif isinstance(source, Path | str):
                session.add_path(names_of(name, all_names), source, tick)
            else:
                session.add_rows(names_of(name, all_names), source)
    except (ValueError, OSError) as error:
        raise type(error)(f"table {name!r}: {error}") from None


def open_session(sources: Sources, memory_limit: int | str | None, *, keeps_indexes: bool) -> _native.Session:
    """An index is matched by the address of its rows, so `keeps_indexes` takes copies of them."""
    session = _native.Session(None if memory_limit is None else str(memory_limit), keeps_indexes)
    for variable, value in sources.settings.items():
        session.configure(variable, value, lambda: None)
    for name, function in sources.functions.items():
        session.add_function(names_of(name, sources.functions), function)
    for name, source in sources.tables.items():
        # A view over what has since been replaced or dropped cannot be made again, and only its readers mind.
        with suppress(ValueError) if isinstance(source, Statement) else nullcontext():
            add_table(session, name, sources.tables, source)
    return session


def sources_in(session: _native.Session, functions: Mapping[str, Function]) -> Sources:
    """What makes a session that is as `session` is now. Its rows in memory are copied."""
    read: dict[int, Source] = {}
    tables = {}
    for name, identity, content in session.contents():
        if identity not in read:
            read[identity] = (
                content if isinstance(content, Path | str | Statement) else _copy(_from_stream(content))
            )
        tables[name] = read[identity]
    changed = set(session.settings()) - set(_native.Session(None, True).settings())
    return Sources(tables, {}, dict(functions), dict(sorted(changed)))
