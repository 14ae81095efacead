"""A fair sample of a big join, without computing the join.

>>> import pyarrow as pa, datafusion_random_join as rj
>>> n = pa.table({"v": range(100_000)})
>>> pairs = "SELECT a.v AS x, b.v AS y FROM n a JOIN n b ON a.v < b.v"
>>> rj.sample(pairs, {"n": n}, rows=500).to_arrow().shape
(500, 2)

`sample` is one call from tables to a sample, and `estimate` one to aggregates with error bars. A `Session`
keeps tables and indexes for many, a `Loader` feeds a training loop, and `register` adds the table functions
to a context of the `datafusion` package.
"""

import atexit
from typing import TYPE_CHECKING

from . import _native
from ._count import Count
from ._loader import Loader
from ._native import FullPassWarning
from ._result import Estimate, Result
from ._session import Session, estimate, sample

if TYPE_CHECKING:
    import datafusion

__all__ = [
    "Count",
    "Estimate",
    "FullPassWarning",
    "Loader",
    "Result",
    "Session",
    "estimate",
    "register",
    "sample",
]

atexit.register(_native.stop_all)


def register(ctx: "datafusion.SessionContext", *, memory_limit: int | str | None = None) -> None:
    """Adds the table functions `random_join` and `random_join_count` to a context.

    It also wraps `ctx.sql`, to refuse the few statements that DataFusion would misread.

    Args:
        ctx: The context. Call `enable_url_table` before this.
        memory_limit: The most memory for all of this context's random joins together, in bytes or as
            a size such as "2G". The context's own memory pool does not reach them.

    Raises:
        ImportError: The installed `datafusion` has another major version than this package was built for.

    >>> import datafusion
    >>> ctx = datafusion.SessionContext()
    >>> register(ctx)
    >>> _ = ctx.from_pydict({"v": [1, 2, 3]}, "n")
    >>> ctx.sql("SELECT * FROM random_join('n(a)', 'n(b)', {seed: 42}) LIMIT 5").count()
    5
    """
    from . import _context

    _context.register(ctx, memory_limit)
