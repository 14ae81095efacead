"""The rows of a query, for any reader."""

import html
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import pyarrow as pa

from . import _native
from ._progress import Progress

if TYPE_CHECKING:
    import pandas
    import polars

#: A stream that has given no more than this can be read again from memory.
KEPT_BYTES = 64 << 20
SHOWN_ROWS = 10
SHOWN_CHARACTERS = 50


class Result:
    """A sample, or the rows of a statement. `sample` and the methods of `Session` make these.

    It is drawn as far as it is read, and each reader sees the rows that the one before saw. But a stream
    keeps only its first 64 MB. After a longer one, a failure or an interrupt, the next reader runs the query
    again.

    >>> import datafusion_random_join as rj
    >>> result = rj.sample("SELECT * FROM range(1000)", rows=3)
    >>> result.to_arrow() == pa.table(result)
    True
    """

    def __init__(self, start: Callable[[], _native.Rows], first_rows: float = 1) -> None:
        self._start = start
        rows = start()
        self._schema = pa.table(rows.empty()).schema
        self._run: _Run | None = _Run(rows)
        # Mistakes show here, and a small sample is complete before its tables can change.
        self._read(first_rows)

    def _take(self) -> "_Run":
        """A run for one reader, who gives it back if the next can go on. All share one that has ended."""
        run = self._run or _Run(self._start())
        self._run = run if run.has_ended else None
        return run

    def _read(self, rows: float) -> pa.Table:
        """At least so many first rows, or all."""
        run = self._take()
        count = sum(batch.num_rows for batch in run.kept)
        with Progress(run.status) as tick:
            while count < rows and (more := run.more(tick)):
                count += sum(batch.num_rows for batch in more)
                run.kept += more
        self._run = run
        return pa.Table.from_batches(run.kept, self._schema)

    def batches(self) -> Iterator[pa.RecordBatch]:
        """The rows as they are drawn. The work stops when nobody holds the iterator or the result.

        >>> import datafusion_random_join as rj
        >>> endless = rj.sample("SELECT a.value AS x, b.value AS y FROM range(1000000) a, range(1000000) b")
        >>> next(endless.batches()).schema.names
        ['x', 'y']
        """
        run = self._take()
        ready, size = list(run.kept), sum(batch.nbytes for batch in run.kept)
        while True:
            try:
                yield from ready
            except GeneratorExit:
                self._run = run if run.is_whole else self._run
                raise
            with Progress(run.status) as tick:
                ready = run.more(tick)
            if not ready:
                self._run = run if run.is_whole else self._run
                return
            size += sum(batch.nbytes for batch in ready)
            run.is_whole = size <= KEPT_BYTES
            run.kept = run.kept + ready if run.is_whole else []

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
        return self._read(math.inf)

    def to_pandas(self) -> "pandas.DataFrame":
        """All rows, as a pandas frame.

        >>> import datafusion_random_join as rj
        >>> rj.sample("SELECT * FROM range(1000)", rows=3).to_pandas().shape
        (3, 1)
        """
        return self.to_arrow().to_pandas()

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
        table = self._read(SHOWN_ROWS + 1)
        columns = [[_cell(value) for value in column] for column in table.slice(0, SHOWN_ROWS).columns]
        is_all = self._run is not None and self._run.has_ended
        size = f"{table.num_rows:,} row{'s' * (table.num_rows != 1)}{'' if is_all else ' so far'}"
        return [table.column_names, *map(list, zip(*columns, strict=True))], size

    def __repr__(self) -> str:
        lines, size = self._shown()
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join([*("  ".join(map(str.rjust, line, widths)) for line in lines), size])

    def _repr_html_(self) -> str:
        (names, *lines), size = self._shown()

        def row(tag: str, cells: list[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        body = "".join(row("td", line) for line in lines)
        return f"<table><thead>{row('th', names)}</thead><tbody>{body}</tbody></table><p>{size}</p>"


def _cell(value: pa.Scalar) -> str:
    text = str(value) if value.is_valid else "NULL"
    return text if len(text) <= SHOWN_CHARACTERS else f"{text[: SHOWN_CHARACTERS - 1]}…"


class _Run:
    """One execution of a query."""

    def __init__(self, rows: _native.Rows) -> None:
        self._rows: _native.Rows | None = rows
        self.kept: list[pa.RecordBatch] = []
        #: Whether those are all batches that it has given.
        self.is_whole = True

    @property
    def has_ended(self) -> bool:
        return self._rows is None

    def status(self) -> str:
        return self._rows.status() if self._rows else ""

    def more(self, tick: Callable[[], None]) -> list[pa.RecordBatch]:
        """The next batches. There are none only at the end."""
        while self._rows and (exported := self._rows.next(tick)):
            tick()
            if batches := [batch for batch in pa.RecordBatchReader.from_stream(exported) if batch.num_rows]:
                return batches
        self._rows = None
        return []
