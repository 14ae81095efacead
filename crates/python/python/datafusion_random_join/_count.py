"""The size of a result."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from . import _native
from ._options import Call
from ._result import Result

#: The most rows that are drawn only to count them.
MOST_DRAWN = 1_000_000
#: The options under which a sample may have other rows than its query.
DESIGNS = ("fraction", "group_by", "weight", "unique", "replace")


class Count(int):
    """The size of a result. It is an estimate unless it is `exact`, and `low` to `high` is a 95% interval.

    >>> import datafusion_random_join as rj
    >>> size = rj.Session().count("SELECT a.value FROM range(1000) a, range(1000) b")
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


def count(call: Call, session: _native.Session) -> Count:
    """The result of a `call` of `random_join_count`."""
    [row] = Result(partial(call.start, session)).to_arrow().to_pylist()
    size = Count(row["estimate"])
    size.low, size.high, size.exact = int(row["low"]), int(row["high"]), row["exact"]
    return size


def rough_count(call: Call, session: _native.Session) -> Count:
    """The rows of the query that `call` samples: exactly where that is cheap, and else to within half."""
    kept = [option for option in call.options if option[0] in ("seed", "shards", "order_version")]
    return count(
        replace(call, function="random_join_count", options=[*kept, ("error", "0.5")], limit=None), session
    )


def exact_rows(call: Call, options: Mapping[str, object], session: _native.Session) -> int | None:
    """The rows of a `call` that samples with these `options`, unless it takes too many draws to tell."""
    limit, parts = call.limit, options.get("parts")
    if limit is not None and limit <= MOST_DRAWN:
        return _rows_drawn(call, session)
    total = rough_count(call, session)
    designs = {name for name in DESIGNS if options.get(name) is not None and options[name] is not False}
    if total.exact and not designs:
        if not isinstance(parts, int):
            return int(total) if limit is None else min(int(total), limit)
        # Parts have about the same size.
        if limit is not None and total >= 2 * limit * parts:
            return limit
    if designs == {"replace"} and total.low > 0:
        return limit
    fraction = options.get("fraction")
    share = (fraction if isinstance(fraction, float) else 1) / (parts if isinstance(parts, int) else 1)
    if total * share > MOST_DRAWN and "group_by" not in designs:
        return None
    drawn = _rows_drawn(replace(call, limit=MOST_DRAWN + 1), session)
    return drawn if drawn <= MOST_DRAWN else None


def _rows_drawn(call: Call, session: _native.Session) -> int:
    return int(Result(partial(replace(call, counts=True).start, session)).to_arrow()[0][0].as_py())
