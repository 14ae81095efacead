"""The rows of a query, for any reader."""

import html
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import pyarrow as pa

from .. import _native
from .._progress import Progress
from .._types import Types, as_python_times, to_pandas, types_for, with_categories
from .memory import Allowance
from .run import Link, Run

if TYPE_CHECKING:
    import pandas
    import polars

#: A stream that has given no more than this can be read again from memory.
KEPT_BYTES = 64 << 20
SHOWN_ROWS = 10
SHOWN_CHARACTERS = 50


class Result:
    """A sample, or the rows of a statement. `sample` and the methods of `Session` make these.

    It is drawn as far as it is read, and all readers see the same rows. But a stream
    keeps only its first 64 MB. After a longer one, a failure or an interrupt, the next reader runs the query
    again.

    >>> import datafusion_random_join as rj
    >>> result = rj.sample("SELECT * FROM range(1000)", rows=3)
    >>> result.to_arrow() == pa.table(result)
    True
    """

    def __init__(
        self,
        start: Callable[[], _native.Rows],
        first_rows: float = 1,
        types: Types | None = None,
        least_rows: Callable[[], float] = int,
    ) -> None:
        self._start, self._least_rows = start, least_rows
        rows = start()
        self._types = types_for(rows.origins, types or {})
        self._schema = pa.table(rows.empty()).schema
        #: The start of the rows, for as long as it is kept.
        self._first: Link | None = Link(Run(rows))
        # Mistakes show here, and a small sample is complete before its tables can change.
        self._collect(first_rows)

    def _from_the_start(self) -> Link:
        first = self._first
        if first is None or not first.run.can_go_on():
            first = self._first = Link(Run(self._start()))
        return first

    def _read(self, rows: float) -> tuple[pa.Table, bool]:
        """At least so many first rows or all, and whether they are all."""
        return self._collect(rows)

    def _collect(self, rows: float) -> tuple[pa.Table, bool]:
        link, batches, count, size = self._from_the_start(), [], 0, 0
        allowance = Allowance(self._least_rows)
        with Progress(link.run.status) as tick:
            while (count < rows or link.run.has_ended) and (after := link.next(tick)):
                batches += after.batches
                link, count = after, count + sum(batch.num_rows for batch in after.batches)
                size += sum(batch.nbytes for batch in after.batches)
                if count < rows and not link.run.has_ended:
                    self._check(allowance, count, size)
        return pa.Table.from_batches(batches, self._schema), link.run.has_ended

    def _check(self, allowance: Allowance, rows: int, size: int) -> None:
        try:
            allowance.check(rows, size)
        except MemoryError:
            self._first = None
            raise

    def batches(self) -> Iterator[pa.RecordBatch]:
        """The rows as they are drawn. The work stops when nobody holds the iterator or the result.

        >>> import datafusion_random_join as rj
        >>> endless = rj.sample("SELECT a.value AS x, b.value AS y FROM range(1000000) a, range(1000000) b")
        >>> next(endless.batches()).schema.names
        ['x', 'y']
        """
        link, size = self._from_the_start(), 0
        while True:
            with Progress(link.run.status) as tick:
                after = link.next(tick)
            if after is None:
                return
            link, size = after, size + sum(batch.nbytes for batch in after.batches)
            if size > KEPT_BYTES and not link.run.has_ended:
                self._first = None
            yield from link.batches

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        """The rows as they are drawn, for any library that reads Arrow."""
        return pa.RecordBatchReader.from_batches(self._schema, self.batches()).__arrow_c_stream__(
            requested_schema
        )

    def to_arrow(self) -> pa.Table:
        """All rows, as a PyArrow table.

        >>> import datafusion_random_join as rj
        >>> rj.sample("SELECT * FROM range(1000)", rows=3).to_arrow().num_rows
        3
        """
        return with_categories(self._read(math.inf)[0], self._types)

    def to_pandas(self) -> "pandas.DataFrame":
        """All rows, as a pandas frame.

        >>> import datafusion_random_join as rj
        >>> rj.sample("SELECT * FROM range(1000)", rows=3).to_pandas().shape
        (3, 1)
        """
        return to_pandas(self.to_arrow(), self._types)

    def to_polars(self) -> "polars.DataFrame":
        """All rows, as a Polars frame.

        >>> import datafusion_random_join as rj
        >>> rj.sample("SELECT * FROM range(1000)", rows=3).to_polars().shape
        (3, 1)
        """
        import polars

        return polars.DataFrame(self.to_arrow())

    def _shown(self) -> tuple[list[list[str]], str]:
        """The names and the first rows as text, and a line on how many there are."""
        table, is_all = self._read(SHOWN_ROWS + 1)
        size = f"{table.num_rows:,} row{'s' * (table.num_rows != 1)}{'' if is_all else ' so far'}"
        return cells_of(table), size

    def __repr__(self) -> str:
        return as_text(*self._shown())

    def _repr_html_(self) -> str:
        return as_html(*self._shown())


def cells_of(table: pa.Table) -> list[list[str]]:
    """The names and the first rows, as text."""
    columns = [list(map(_cell, as_python_times(column))) for column in table.slice(0, SHOWN_ROWS).columns]
    return [table.column_names, *map(list, zip(*columns, strict=True))]


def as_text(lines: list[list[str]], note: str) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join([*("  ".join(map(str.rjust, line, widths)) for line in lines), note])


def as_html(lines: list[list[str]], note: str) -> str:
    def row(tag: str, cells: list[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    body = "".join(row("td", line) for line in lines[1:])
    return f"<table><thead>{row('th', lines[0])}</thead><tbody>{body}</tbody></table><p>{note}</p>"


def _cell(value: pa.Scalar) -> str:
    text = str(value) if value.is_valid else "NULL"
    return text if len(text) <= SHOWN_CHARACTERS else f"{text[: SHOWN_CHARACTERS - 1]}…"
