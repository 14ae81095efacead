"""Wraps `ctx.sql`, so that no statement runs with another meaning than it has in Rust."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

from datafusion import DataFrame, SessionContext

from .. import _native
from .plans import calls_in, is_reordered, refuse_reordering

Planner = Callable[[str], DataFrame]


def _try(plan: Planner, query: str) -> DataFrame | None:
    try:
        return plan(query)
    except Exception:  # Its statement will fail too, or gives it what it lacks, such as an outer row.
        return None


def _with_fair_order(plan: Planner, statement: str) -> str:
    """`statement`, with its query handed to the library if that shuffles or reorders a call's rows."""
    handover = _native.handover(statement)
    if handover is None:
        return statement
    query, stand_in, rewritten, needs_rewrite = handover
    written = _try(plan, query)
    if written is None or not calls_in(written):
        return statement
    if is_reordered(written):
        # Only a call in a view has the same name in two plans. The library sees a view as a plain table.
        can_be_kept = calls_in(written).isdisjoint(calls_in(plan(query)))
    else:
        can_be_kept = needs_rewrite
    return rewritten if can_be_kept and _try(plan, stand_in) is not None else statement


def _checked(plan: Planner, statement: str) -> DataFrame:
    statement = _with_fair_order(plan, statement)
    for query in _native.hidden_queries(statement):
        if (hidden := _try(plan, query)) is not None:
            refuse_reordering(hidden)
    frame = plan(statement)
    refuse_reordering(frame)
    return frame


@cache
def _guarded(base: type[SessionContext]) -> type[SessionContext]:
    @wraps(base.sql)
    def sql(self: SessionContext, query: str, *args: Any, **kwargs: Any) -> DataFrame:
        def plan(text: str) -> DataFrame:
            return _native.plan_checked(text, lambda: base.sql(self, text, *args, **kwargs))

        frame = _checked(plan, query)
        # A call can only be planned while its context lives.
        vars(frame)["_random_join_context"] = self
        return frame

    return type(base.__name__, (base,), {"sql": sql, "_random_join_guarded": True})


def install(ctx: SessionContext) -> bool:
    """Gives the context a subclass with a checked `sql`. False if it has one already."""
    if hasattr(ctx, "_random_join_guarded"):
        return False
    ctx.__class__ = _guarded(type(ctx))  # type: ignore[arg-type]  # A class is hashable.
    return True
