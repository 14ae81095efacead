"""What the columns of a user's tables are beyond their Arrow types, so that a result gets it back."""

import importlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any, TypeAlias

import pyarrow as pa
import pyarrow.compute as pc

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True)
class ColumnType:
    #: All categories in their order, whichever of them a sample has. It is a dictionary array with no rows.
    categories: pa.DictionaryArray | None = None
    #: An extension type of pandas, such as `Int64`, and the Arrow type that it became.
    pandas_type: Any = None
    arrow_type: pa.DataType | None = None


#: By the name of a table, and then of its column.
Types: TypeAlias = Mapping[str, Mapping[str, ColumnType]]


def types_of(table: pa.Table, pandas_types: Mapping[str, Any]) -> dict[str, ColumnType]:
    """`pandas_types` are those of the frame that `table` was made from, if it was one."""
    types = dict.fromkeys(table.column_names, ColumnType())
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_dictionary(column.type):
            if column.num_chunks and (column.type.ordered or name in pandas_types):
                types[name] = ColumnType(categories=_categories(column))
        elif hasattr(pandas_types.get(name), "__from_arrow__"):
            types[name] = ColumnType(pandas_type=pandas_types[name], arrow_type=column.type)
    return types


def _categories(column: pa.ChunkedArray) -> pa.DictionaryArray:
    values = pc.unique(pa.chunked_array([_without_views(chunk.dictionary) for chunk in column.chunks]))
    no_rows = pa.array([], column.type.index_type)
    return pa.DictionaryArray.from_arrays(no_rows, values, ordered=column.type.ordered)


def decoded(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The values of a dictionary, or any other `column` as it is."""
    return column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column


def _without_views(values: pa.Array) -> pa.Array:
    return values.cast(pa.large_string()) if pa.types.is_string_view(values.type) else values


def types_for(origins: Sequence[tuple[str, str] | None], types: Types) -> dict[int, ColumnType]:
    """By the place of a result's column. A call in SQL hides its tables, so there the name must tell."""
    found = {}
    for place, origin in enumerate(origins):
        if origin is not None:
            table, column = origin
            candidates = [types[table]] if table in types else types.values()
            known = [columns[column] for columns in candidates if column in columns]
            if known and all(_is_same(other, known[0]) for other in known):
                found[place] = known[0]
    return found


def _is_same(one: ColumnType, other: ColumnType) -> bool:
    """Arrays with no rows are equal whatever their categories."""
    if one.categories is None or other.categories is None:
        return one.categories is other.categories and one.pandas_type == other.pandas_type
    return bool(
        one.categories.type == other.categories.type
        and one.categories.dictionary == other.categories.dictionary
    )


def with_categories(table: pa.Table, types: Mapping[int, ColumnType]) -> pa.Table:
    """Gives each dictionary column all categories of its origin, unless it has others by now."""
    for place, column_type in types.items():
        column, categories = table.column(place), column_type.categories
        if categories is None or not pa.types.is_dictionary(column.type):
            continue
        values = column.cast(column.type.value_type)
        if values.type != categories.dictionary.type:
            continue
        codes = pc.index_in(values, categories.dictionary, skip_nulls=True).cast(categories.type.index_type)
        if codes.null_count == values.null_count:
            restored = pa.DictionaryArray.from_arrays(
                codes.combine_chunks(), categories.dictionary, ordered=categories.type.ordered
            )
            table = table.set_column(place, table.field(place).with_type(restored.type), restored)
    return table


def to_pandas(table: pa.Table, types: Mapping[int, ColumnType]) -> "pandas.DataFrame":
    """Integers with NULLs become floats, unless their origin has another type or digits would be lost."""
    import pandas

    frame = table.to_pandas()
    for place, column in enumerate(table.columns):
        origin = types.get(place, ColumnType())
        if origin.arrow_type == column.type:
            frame.isetitem(place, origin.pandas_type.__from_arrow__(column))
        elif column.null_count and _passes_floats(column):
            exact = pandas.Int64Dtype() if column.type == pa.int64() else pandas.UInt64Dtype()
            frame.isetitem(place, exact.__from_arrow__(column))
    return frame


def _passes_floats(column: pa.ChunkedArray) -> bool:
    """Whether it has integers that a float cannot hold."""
    if column.type not in (pa.int64(), pa.uint64()):
        return False
    return any(abs(end or 0) > 2**53 for end in pc.min_max(column).as_py().values())


@cache
def _has_pandas() -> bool:
    try:
        importlib.import_module("pandas")
    except ImportError:
        return False
    return True


def as_python_times(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Only pandas has objects for nanoseconds. Without it, times are cut to microseconds."""
    coarse = _in_microseconds(column.type)
    return column if coarse == column.type or _has_pandas() else column.cast(coarse, safe=False)


def _in_microseconds(data_type: pa.DataType) -> pa.DataType:
    fields = [data_type.field(place) for place in range(data_type.num_fields)]
    coarse = [field.with_type(_in_microseconds(field.type)) for field in fields]
    if pa.types.is_dictionary(data_type):
        return pa.dictionary(data_type.index_type, _in_microseconds(data_type.value_type), data_type.ordered)
    if coarse != fields:
        if pa.types.is_map(data_type):
            return pa.map_(*coarse[0].type)
        return pa.struct(coarse) if pa.types.is_struct(data_type) else pa.large_list(coarse[0])
    if getattr(data_type, "unit", None) != "ns":
        return data_type
    if pa.types.is_timestamp(data_type):
        return pa.timestamp("us", data_type.tz)
    return pa.duration("us") if pa.types.is_duration(data_type) else pa.time64("us")
