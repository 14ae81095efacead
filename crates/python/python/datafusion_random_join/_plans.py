"""Finds the filters that would reorder a sample, in the tree of a logical plan.

DataFusion runs `IN`, `EXISTS` and correlated subqueries as joins, which reorder rows. In Rust a rule moves
them into an input. No logical rule crosses the FFI, so here they can only be refused.
"""

from collections.abc import Iterator
from typing import Any

from datafusion import DataFrame, LogicalPlan
from datafusion.expr import Filter, Join, Limit, Projection, SubqueryAlias, Unnest, Window

#: How the alias of a call's table starts.
CALL_ALIAS = "random_join#"

_KEEP_ORDER = (Projection, SubqueryAlias, Filter, Limit, Unnest, Window)
_ALWAYS_JOINS = {"InSubquery", "Exists", "SetComparison"}


def _operator(plan: LogicalPlan) -> Any:
    """The typed node at the top of `plan`, or None if Python has no type for it."""
    try:
        return plan.to_variant()
    except Exception:
        return None


def _nodes(plan: LogicalPlan) -> Iterator[LogicalPlan]:
    """All nodes but those of subqueries in expressions, which Python cannot reach."""
    yield plan
    for below in plan.inputs():
        yield from _nodes(below)


def _is_call(operator: Any) -> bool:
    return isinstance(operator, SubqueryAlias) and operator.alias().strip('"').startswith(CALL_ALIAS)


def _path_to_call(plan: LogicalPlan) -> list[Any]:
    """The operators from `plan` down to a call, if all of them pass its order on."""
    path = [_operator(plan)]
    while not _is_call(path[-1]):
        if not isinstance(path[-1], _KEEP_ORDER):
            return []
        plan = plan.inputs()[0]
        path.append(_operator(plan))
    return path


def _kinds(expression: Any) -> set[str]:
    """The kinds of `expression` and of all its parts."""
    kinds = {expression.variant_name()}
    try:
        parts = expression.rex_call_operands()
    except Exception:  # A kind that Python cannot take apart.
        return kinds
    # A column or a literal is its own operand.
    return kinds.union(*(_kinds(part) for part in parts if str(part) != str(expression)))


def _joins_a_call(frame: DataFrame, alias: str) -> bool:
    """Whether the optimizer has put a join for a scalar subquery above the call with this alias."""
    for node in _nodes(frame.optimized_logical_plan()):
        if isinstance(_operator(node), Join):
            rows, subquery = node.inputs()
            names = [
                own.alias() for own in map(_operator, _nodes(subquery)) if isinstance(own, SubqueryAlias)
            ]
            calls = [own.alias() for own in map(_operator, _nodes(rows)) if _is_call(own)]
            if alias in calls and any(name.startswith("__scalar_sq") for name in names):
                return True
    return False


def _reorders(operator: Any, frame: DataFrame, call: Any) -> bool:
    """Whether `operator` is a filter above `call` that DataFusion will turn into a join."""
    if not isinstance(operator, Filter):
        return False
    kinds = _kinds(operator.predicate())
    return bool(kinds & _ALWAYS_JOINS) or ("ScalarSubquery" in kinds and _joins_a_call(frame, call.alias()))


def _is_limit(operator: Any) -> bool:
    return isinstance(operator, Limit) and operator.fetch() is not None


def has_call(frame: DataFrame) -> bool:
    return any(_is_call(_operator(node)) for node in _nodes(frame.logical_plan()))


def refuse_reordering(frame: DataFrame) -> None:
    """Raises if a subquery in a `WHERE` of `frame` would bias a sample."""
    for node in _nodes(frame.logical_plan()):
        path = _path_to_call(node)
        # Above a limit, a subquery filters a fixed sample. Only a further limit makes its order matter.
        if path and _is_limit(path[0]):
            suspects = path
        elif not any(map(_is_limit, path)):
            suspects = path[:1]
        else:
            continue
        if any(_reorders(operator, frame, path[-1]) for operator in suspects):
            raise ValueError(
                "random_join: a subquery in WHERE would reorder the sample and so bias it; "
                "move it into an input, as in random_join('SELECT * FROM t WHERE x IN (SELECT ...)', ...)"
            )
