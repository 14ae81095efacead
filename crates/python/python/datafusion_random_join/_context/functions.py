"""Adds the table functions to a context of datafusion-python."""

import itertools
from functools import partial
from typing import Any

import datafusion

_MAJOR = "55"

# The layouts of the FFI change with each major version, and a mismatch would crash the process.
if datafusion.__version__.partition(".")[0] != _MAJOR:
    raise ImportError(
        f"register needs datafusion {_MAJOR}, and {datafusion.__version__} is installed; "
        f"run: pip install 'datafusion=={_MAJOR}.*'"
    )

from .. import _native  # noqa: E402
from .guard import install  # noqa: E402

_CALLS = itertools.count()
# Only builds plans. The caller's own context would be kept alive by its function.
_BUILDER = datafusion.SessionContext()


def _call(extension: _native.Extension, name: str, *arguments: Any) -> datafusion.catalog.Table:
    table = extension.call(name, [datafusion.Expr(argument).to_bytes() for argument in arguments])
    # DataFusion compares scans by name, and would take two calls for one.
    return _BUILDER.read_table(table).alias(f"{name}#{next(_CALLS)}").into_view()


def register(ctx: datafusion.SessionContext, memory_limit: int | str | None) -> None:
    if not isinstance(ctx, datafusion.SessionContext):
        raise TypeError(f"register needs a datafusion.SessionContext, not {type(ctx).__name__}")
    extension = _native.Extension(ctx.ctx, None if memory_limit is None else str(memory_limit))
    ctx.read_table(extension.probe()).execution_plan()
    for name in ("random_join", "random_join_count", _native.QUERY_FUNCTION):
        ctx.register_udtf(datafusion.user_defined.TableFunction(name, partial(_call, extension, name)))
    if install(ctx):
        ctx.add_physical_optimizer_rule(extension)
