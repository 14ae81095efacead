"""Samples, counts and statements over named tables."""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from . import _native
from ._count import Count, count, rough_count
from ._function import Function
from ._options import Call, EstimateOptions, Options, refuse_unknown, whole_number
from ._result import Estimate, Result
from ._statement import Params, Statement
from ._tables import Sources, Tables, add_table, names_of, open_session, sources_in, sources_of
from ._types import Types
from ._views import renewing_views

if TYPE_CHECKING:
    from typing_extensions import Unpack

#: A sample of up to so many rows is drawn whole at once.
FEW_ROWS = 100_000


def _least_rows(session: _native.Session, call: Call, options: Options) -> float:
    """About the fewest rows that a sample has. Groups and weights may leave out any number."""
    fraction, limit = options.get("fraction"), call.limit
    if options.get("replace") and options.get("group_by") is None:
        return math.inf if limit is None else limit
    if isinstance(fraction, str) or any(
        options.get(name) is not None for name in ("group_by", "weight", "unique")
    ):
        return 0
    share = (1 if fraction is None else fraction) / (options.get("parts") or 1)
    return min(rough_count(call, session).low * share, math.inf if limit is None else limit)


def _sample(
    session: _native.Session, types: Types, query: Statement, rows: int | None, options: Options
) -> Result:
    refuse_unknown(options)
    limit = None if rows is None else whole_number("rows", rows, 0)
    call = replace(Call.of("random_join", query, options), limit=limit)
    first_rows = math.inf if limit is not None and limit <= FEW_ROWS else 1
    return Result(
        partial(call.start, session), first_rows, types, partial(_least_rows, session, call, options)
    )


def sample(
    query: str,
    tables: Tables | None = None,
    rows: int | None = None,
    *,
    params: Params | None = None,
    **options: "Unpack[Options]",
) -> Result:
    """Draws the rows of `query` in random order, without computing its joins.

    Args:
        query: Any SQL query, with no `ORDER BY random()`.
        tables: The tables that it names. Each is a path, a URL, a pandas or Polars frame, a PyArrow table
            or dataset, a DuckDB relation, or anything else with `__arrow_c_stream__`. Frames are not copied,
            so do not change one in place while the result is still being read.
        rows: How many to draw. Without it, the result streams all of them.
        params: The value of each `$name` in the query and in the options. None of them becomes SQL text.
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
        shards: Splits a join whose inputs are larger than memory. Without a seed, that happens by itself.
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
    session = open_session(sources, None, keeps_indexes=False)
    return _sample(session, sources.types, Statement.of(query, params), rows, options)


def _estimate(session: _native.Session, query: Statement, options: EstimateOptions) -> Estimate:
    refuse_unknown(options, (*EstimateOptions.__annotations__, "params"))
    return Estimate(partial(Call.of("random_join_estimate", query, {**options, "#rounds": 1}).start, session))


def estimate(
    query: str,
    tables: Tables | None = None,
    *,
    params: Params | None = None,
    **options: "Unpack[EstimateOptions]",
) -> Estimate:
    """The aggregates of `query` without computing its joins: exact where they allow, or with intervals.

    Each column that is no key of a group is followed by `NAME_low` and `NAME_high`, and `exact` comes last.

    Args:
        query: An SQL query that ends in aggregates, with or without `GROUP BY`.
        tables: As for `sample`.
        params: As for `sample`.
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
    session = open_session(sources_of(tables, copies=False), None, keeps_indexes=True)
    return _estimate(session, Statement.of(query, params), options)


class Session:
    """Keeps tables, and the indexes that queries build on them. Several threads may use one session.

    Args:
        tables: As for `sample`. Frames are copied, so the session keeps the rows that they have now. Files
            are read by each query.
        memory_limit: The most memory for its queries and indexes, in bytes or as a size such as "2G". The
            default is most of the machine's. A `MemoryError` says what would fit.

    >>> import pyarrow as pa
    >>> session = Session({"n": pa.table({"v": range(1000)})}, memory_limit="2G")
    >>> session.count("SELECT * FROM n a JOIN n b ON a.v < b.v")
    499500
    """

    def __init__(self, tables: Tables | None = None, memory_limit: int | str | None = None) -> None:
        sources = sources_of(tables, copies=True)
        self._session, self._types = open_session(sources, memory_limit, keeps_indexes=True), sources.types
        self._memory_limit, self._names = memory_limit, list(sources.tables)
        self._functions: dict[str, Function] = {}
        #: Held while tables or functions are added or copied.
        self._lock = threading.Lock()

    def register(self, name: str, table: Any) -> None:
        """Adds a table, or replaces the one with this name. The views that read it then read the new one.

        >>> import pyarrow as pa
        >>> session = Session()
        >>> session.register("seeds", pa.table({"id": [1, 2]}))
        >>> session.count("SELECT * FROM seeds")
        2
        """
        sources = sources_of({name: table}, copies=True)
        with self._lock:
            # A new name with capitals takes the place of the one that it is read as without quotes.
            replaced = name if name in self._names else name.lower()
            names = [*(other for other in self._names if other != replaced), name]
            with renewing_views(self._session, names_of(name, names), are_tables=True):
                add_table(self._session, name, names, sources.tables[name])
            self._names = names
            self._types = {**self._types, **dict.fromkeys(names_of(name, names), sources.types[name])}

    def register_function(
        self, name: str, function: Callable[..., Any], arguments: Sequence[pa.DataType], returns: pa.DataType
    ) -> None:
        """Adds a scalar function, or replaces the one with this name, also in views.

        Args:
            name: Its name in SQL.
            function: Takes a PyArrow array for each argument, and returns as many values as those have: in
                a PyArrow or NumPy array, or in a list. It must give the same value for the same arguments.
                Several threads call it, also for NULLs and for rows that other conditions leave out.
            arguments: The PyArrow type of each argument. Narrower values are cast to those.
            returns: The type of its result.

        >>> import pyarrow as pa, pyarrow.compute as pc
        >>> session = Session()
        >>> session.register_function("is_big", lambda v: pc.greater(v, 6), [pa.int64()], pa.bool_())
        >>> session.count("SELECT * FROM range(10) WHERE is_big(value)")
        3
        """
        checked = Function(name, function, arguments, returns)
        with self._lock:
            functions = {**self._functions, name: checked}
            try:
                with renewing_views(self._session, [name], are_tables=False):
                    self._session.add_function(names_of(name, functions), checked)
            except BaseException:
                if name in self._functions:
                    self._session.add_function(names_of(name, functions), self._functions[name])
                raise
            self._functions = functions

    def _sources(self) -> Sources:
        with self._lock:
            return sources_in(self._session, self._functions)

    def sample(
        self,
        query: str,
        rows: int | None = None,
        *,
        params: Params | None = None,
        **options: "Unpack[Options]",
    ) -> Result:
        """As the function `sample`, over the session's tables.

        >>> digits = "SELECT value % 10 AS digit FROM range(1000)"
        >>> Session().sample(digits, group_by="digit", per_group=2).to_arrow().num_rows
        20
        """
        return _sample(self._session, self._types, Statement.of(query, params), rows, options)

    def count(
        self,
        query: str,
        *,
        params: Params | None = None,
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
        return count(Call.of("random_join_count", Statement.of(query, params), options), self._session)

    def estimate(
        self, query: str, *, params: Params | None = None, **options: "Unpack[EstimateOptions]"
    ) -> Estimate:
        """As the function `estimate`, over the session's tables.

        >>> Session().estimate("SELECT max(a.value) AS top FROM range(9) a, range(9) b").to_arrow()["top"][0]
        <pyarrow.Int64Scalar: 8>
        """
        return _estimate(self._session, Statement.of(query, params), options)

    def sql(self, statement: str, *, params: Params | None = None) -> Result:
        """Runs one statement as the shell would, where `ORDER BY random()` and its like are sampled.

        >>> session = Session()
        >>> _ = session.sql("CREATE TABLE n AS SELECT * FROM range(1000000)")
        >>> session.sql("SELECT * FROM random_join('n(a)', 'n(b)', seed => 42) LIMIT 5").to_arrow().shape
        (5, 2)
        """
        # A statement that writes gives one row, and must have ended before anyone reads it.
        return Result(partial(Statement.of(statement, params).start, self._session), 2, self._types)
