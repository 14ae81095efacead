"""The answer to a query with aggregates, round after round."""

import importlib
from collections.abc import Iterator

import pyarrow as pa

from .._progress import is_notebook
from .result import Result, as_html, as_text, cells_of


class Estimate(Result):
    """The last table of an estimate. `estimate` and `Session.estimate` make these.

    The work goes on as it is read: `to_arrow`, `to_pandas` and the others wait for the last round, and
    `rounds` gives each. A notebook shows the table as it changes.
    """

    def rounds(self) -> Iterator[pa.Table]:
        """The table after each round, of which the last is the answer. Stop when one is good enough.

        >>> import datafusion_random_join as rj
        >>> gaps = "SELECT avg(abs(a.value - b.value)) AS gap FROM range(100000) a, range(100000) b"
        >>> for table in rj.estimate(gaps, error=0.0001).rounds():
        ...     if table["gap_low"][0].as_py() > 30000:
        ...         break
        """
        return (pa.Table.from_batches([batch]) for batch in super().batches())

    def batches(self) -> Iterator[pa.RecordBatch]:
        """The rows of the last table."""
        yield from self._read(0)[0].to_batches()

    def _read(self, rows: float) -> tuple[pa.Table, bool]:
        last = self._schema.empty_table()
        for table in self.rounds():
            last = table
        return last, True

    def _ipython_display_(self) -> None:
        show = importlib.import_module("IPython.display").display
        if is_notebook():
            show = show(_in_both_forms([[]], "Drawing round 1"), raw=True, display_id=True).update
            for number, table in enumerate(self.rounds(), 2):
                show(_in_both_forms(cells_of(table), f"Drawing round {number}"), raw=True)
        show(_in_both_forms(*self._shown()), raw=True)


def _in_both_forms(lines: list[list[str]], note: str) -> dict[str, str]:
    return {"text/plain": as_text(lines, note), "text/html": as_html(lines, note)}
