"""Samples, counts and statements over named tables."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from . import _native
from ._options import Call, EstimateOptions, Options, refuse_unknown, whole_number
from ._progress import Progress
from ._result import Estimate, Result
from ._tables import Tables, open_session, sources_of
from ._types import Types

if TYPE_CHECKING:
    from typing_extensions import Unpack

#: A sample of up to so many rows is drawn whole at once.
FEW_ROWS = 100_000


class Count(int):
    """The size of a result. It is an estimate unless it is `exact`, and `low` to `high` is a 95% interval.

    >>> size = Session().count("SELECT a.value FROM range(1000) a, range(1000) b")
    >>> size, size.exact
    (1000000, True)
    """

    low: int
    high: int
    exact: bool

    def __repr__(self) -> str:
        return str(self) if self.exact else f"about {self} (from {self.low} to {self.high})"

    def __str__(self) -> str:
        """Only its digits, which may go into SQL or a file."""
        return int.__repr__(self)


def _count(session: _native.Session, query: str, options: Mapping[str, object]) -> Count:
    [row] = (
        Result(partial(Call.of("random_join_count", query, options).start, session)).to_arrow().to_pylist()
    )
    size = Count(row["estimate"])
    size.low, size.high, size.exact = int(row["low"]), int(row["high"]), row["exact"]
    return size


def _least_rows(session: _native.Session, query: str, limit: int | None, options: Options) -> float:
    """About the fewest rows that a sample has. Groups and weights may leave out any number."""
    fraction = options.get("fraction")
    if options.get("replace") and options.get("group_by") is None:
        return math.inf if limit is None else limit
    if isinstance(fraction, str) or any(
        options.get(name) is not None for name in ("group_by", "weight", "unique")
    ):
        return 0
    rough = {"error": 0.5} | {name: options.get(name) for name in ("seed", "shards", "order_version")}
    share = (1 if fraction is None else fraction) / (options.get("parts") or 1)
    return min(_count(session, query, rough).low * share, math.inf if limit is None else limit)


def _sample(session: _native.Session, types: Types, query: str, rows: int | None, options: Options) -> Result:
    refuse_unknown(options)
    limit = None if rows is None else whole_number("rows", rows, 0)
    call = replace(Call.of("random_join", query, options), limit=limit)
    first_rows = math.inf if limit is not None and limit <= FEW_ROWS else 1
    return Result(
        partial(call.start, session), first_rows, types, partial(_least_rows, session, query, limit, options)
    )


def sample(
    query: str, tables: Tables | None = None, rows: int | None = None, **options: "Unpack[Options]"
) -> Result:
    """Draws the rows of `query` in random order, without computing its joins.

    Args:
        query: Any SQL query, with no `ORDER BY random()`.
        tables: The tables that it names. Each is a path, a pandas or Polars frame, a PyArrow table or
            dataset, a DuckDB relation, or anything else with `__arrow_c_stream__`. Frames are not copied, so
            do not change one in place while the result is still being read.
        rows: How many to draw. Without it, the result streams all of them.
        seed: Fixes the sample, and those in the query that have no seed of their own.
        order_version: 1 makes a seed give what it gave in the first release.
        fraction: Takes each row with this chance, or this share of each group. It may be an SQL expression.
        group_by: A column, an SQL expression or a list of them, over the columns of the query.
        per_group: The rows to take of each group: a number, a column or an SQL expression.
        weight: A column or an SQL expression. Each next row is drawn in proportion to it.
        replace: Draws with replacement. Without `rows` or groups, the rows never end.
        unique: Columns or expressions as for `group_by`, whose values no two rows of the sample share.
        part: One of `parts` disjoint parts, counted from 0. It needs a seed.
        parts: How many there are.
        shards: Splits a join whose inputs are larger than memory.
        method: Forces one of the two methods.

    Raises:
        ValueError: The query or an option is wrong, or a row cannot be computed.
        OSError: A file cannot be read.

    >>> import pandas as pd
    >>> follow = pd.DataFrame({"src": [1, 2, 3], "dst": [2, 3, 1]})
    >>> paths = "SELECT a.src, b.dst FROM follow a JOIN follow b ON a.dst = b.src"
    >>> sample(paths, {"follow": follow}, rows=2, seed=42).to_pandas().shape
    (2, 2)
    """
    sources = sources_of(tables, copies=False)
    return _sample(open_session(sources, None, keeps_indexes=False), sources.types, query, rows, options)


def _estimate(session: _native.Session, query: str, options: EstimateOptions) -> Estimate:
    refuse_unknown(options, tuple(EstimateOptions.__annotations__))
    return Estimate(partial(Call.of("random_join_estimate", query, {**options, "#rounds": 1}).start, session))


def estimate(query: str, tables: Tables | None = None, **options: "Unpack[EstimateOptions]") -> Estimate:
    """The aggregates of `query` without computing its joins: exact where they allow, or with intervals.

    Each column that is no key of a group is followed by `NAME_low` and `NAME_high`, and `exact` comes last.

    Args:
        query: An SQL query that ends in aggregates, with or without `GROUP BY`.
        tables: As for `sample`.
        error: Each interval ends within this share of its estimate. The default is 0.01, and 0 asks for
            exact answers.
        confidence: The share of intervals that hold the truth. The default is 0.95.
        seconds: Stops then, with the intervals as wide as they are.
        seed: Fixes the answer, unless `seconds` ends it.
        shards: Splits a join whose inputs are larger than memory.
        order_version: As for `sample`.

    >>> query = "SELECT count(*) AS pairs, avg(abs(a.value - b.value)) AS gap"
    >>> [row] = estimate(f"{query} FROM range(100000) a, range(100000) b", seed=1).to_arrow().to_pylist()
    >>> int(row["pairs"]), round(row["gap"], -3), row["exact"]
    (10000000000, 33000.0, False)
    """
    # Each round reads the same tables, and reuses the indexes of the first.
    return _estimate(open_session(sources_of(tables, copies=False), None, keeps_indexes=True), query, options)


class Session:
    """Keeps tables, and the indexes that queries build on them. Several threads may use one session.

    Args:
        tables: As for `sample`. Frames are copied, so the session keeps the rows that they have now. Files
            are read by each query.
        memory_limit: The most memory for its queries and indexes, in bytes or as a size such as "2G". A
            query that needs more raises `MemoryError`, which says what would fit.

    >>> import pyarrow as pa
    >>> session = Session({"n": pa.table({"v": range(1000)})}, memory_limit="2G")
    >>> session.count("SELECT * FROM n a JOIN n b ON a.v < b.v")
    499500
    """

    def __init__(self, tables: Tables | None = None, memory_limit: int | str | None = None) -> None:
        sources = sources_of(tables, copies=True)
        self._session, self._types = open_session(sources, memory_limit, keeps_indexes=True), sources.types

    def sample(self, query: str, rows: int | None = None, **options: "Unpack[Options]") -> Result:
        """As the function `sample`, over the session's tables.

        >>> digits = "SELECT value % 10 AS digit FROM range(1000)"
        >>> Session().sample(digits, group_by="digit", per_group=2).to_arrow().num_rows
        20
        """
        return _sample(self._session, self._types, query, rows, options)

    def count(
        self,
        query: str,
        *,
        error: float | None = None,
        seed: int | None = None,
        shards: int | None = None,
        order_version: int | None = None,
    ) -> Count:
        """The number of rows of `query`, without computing its joins.

        Where it is an estimate, that is within the share `error` each way. The default is 0.01, and 0
        asks for an exact count.

        >>> Session().count("SELECT a.value FROM range(1000000) a, range(1000000) b")
        1000000000000
        """
        options = {"error": error, "seed": seed, "shards": shards, "order_version": order_version}
        return _count(self._session, query, options)

    def estimate(self, query: str, **options: "Unpack[EstimateOptions]") -> Estimate:
        """As the function `estimate`, over the session's tables.

        >>> Session().estimate("SELECT max(a.value) AS top FROM range(9) a, range(9) b").to_arrow()["top"][0]
        <pyarrow.Int64Scalar: 8>
        """
        return _estimate(self._session, query, options)

    def sql(self, statement: str) -> Result:
        """Runs one statement as the shell would, where `ORDER BY random()` and its like are sampled.

        >>> session = Session()
        >>> _ = session.sql("CREATE TABLE n AS SELECT * FROM range(1000000)")
        >>> session.sql("SELECT * FROM random_join('n(a)', 'n(b)', seed => 42) LIMIT 5").to_arrow().shape
        (5, 2)
        """

        def start() -> _native.Rows:
            with Progress(str) as tick:
                return self._session.sql(statement, tick)

        # A statement that writes gives one row, and must have ended before anyone reads it.
        return Result(start, 2, self._types)
