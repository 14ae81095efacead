"""Finds the operators that would reorder a sample, in the tree of a logical plan.

Joins do, and DataFusion runs `IN`, `EXISTS` and correlated subqueries as joins. In Rust a rule keeps the
order under them. No logical rule crosses the FFI, so the library must run the whole query, or it is refused.
"""

from collections.abc import Iterator
from typing import Any

from datafusion import DataFrame, LogicalPlan
from datafusion.expr import (
    Aggregate,
    Distinct,
    Filter,
    Join,
    Limit,
    Projection,
    SubqueryAlias,
    Union,
    Unnest,
    Window,
)

#: How the alias of a call's table starts.
CALL_ALIAS = "random_join#"

_KEEP_ORDER = (Projection, SubqueryAlias, Filter, Limit, Unnest, Window)
_MIX_ROWS = (Join, Union, Distinct, Aggregate)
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
                operator.alias()
                for operator in map(_operator, _nodes(subquery))
                if isinstance(operator, SubqueryAlias)
            ]
            calls = [operator.alias() for operator in map(_operator, _nodes(rows)) if _is_call(operator)]
            if alias in calls and any(name.startswith("__scalar_sq") for name in names):
                return True
    return False


def _reorders(operator: Any, frame: DataFrame, call: Any) -> bool:
    """Whether `operator`, above `call`, has a subquery that DataFusion will turn into a join."""
    if isinstance(operator, Filter):
        kinds = _kinds(operator.predicate())
    elif isinstance(operator, Projection):
        kinds = set().union(*map(_kinds, operator.projections()))
    else:
        return False
    return bool(kinds & _ALWAYS_JOINS) or ("ScalarSubquery" in kinds and _joins_a_call(frame, call.alias()))


def _is_limit(operator: Any) -> bool:
    return isinstance(operator, Limit) and operator.fetch() is not None


def _mixes_a_call(plan: LogicalPlan, is_mixed: bool) -> bool:
    """Whether a join, a union or groups stand between `plan` and a call with no limit of its own."""
    operator = _operator(plan)
    if _is_call(operator):
        return is_mixed
    is_one_row = isinstance(operator, Aggregate) and not operator.group_by_exprs()
    if is_one_row or _is_limit(operator) or not isinstance(operator, _KEEP_ORDER + _MIX_ROWS):
        return False
    return any(_mixes_a_call(below, is_mixed or isinstance(operator, _MIX_ROWS)) for below in plan.inputs())


def calls_in(frame: DataFrame) -> set[str]:
    """The names of the calls in `frame`."""
    return {
        operator.alias() for operator in map(_operator, _nodes(frame.logical_plan())) if _is_call(operator)
    }


def is_reordered(frame: DataFrame) -> bool:
    """Whether the host would lose the order of a call in `frame` where that order matters."""
    for node in _nodes(frame.logical_plan()):
        if _is_limit(_operator(node)) and _mixes_a_call(node.inputs()[0], is_mixed=False):
            return True
        path = _path_to_call(node)
        # Above a limit, a subquery filters a fixed sample. Only a further limit makes its order matter.
        if path and _is_limit(path[0]):
            suspects = path
        elif not any(map(_is_limit, path)):
            suspects = [above for above in path[:1] if isinstance(above, Filter)]
        else:
            continue
        if any(_reorders(operator, frame, path[-1]) for operator in suspects):
            return True
    return False


def refuse_reordering(frame: DataFrame) -> None:
    """Raises if the host would bias a sample in `frame`."""
    if is_reordered(frame):
        raise ValueError(
            "random_join: a join, a subquery or groups above the call would reorder and so bias the sample; "
            "move it into an input, as in random_join('SELECT * FROM t WHERE x IN (SELECT ...)', ...)"
        )
