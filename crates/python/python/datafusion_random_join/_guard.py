"""Refuses statements that would run with another meaning, since no logical rule crosses the FFI."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache, wraps
from typing import Any

from datafusion import DataFrame, SessionContext

from . import _native

SCAN = "SubqueryAlias: random_join#"
KEEPS_ORDER = ("Projection:", "SubqueryAlias:", "Filter:", "Limit:", "Unnest:", "WindowAggr:")
BECOMES_JOIN = re.compile(r"(IN|EXISTS|ANY|ALL) \(<subquery>\)")
TEXT = re.compile(r'(Utf8|Utf8View)\(".*?"\)', re.DOTALL)
NODE = re.compile(r"^( *)([A-Z][A-Za-z ]*(?::.*)?)$", re.MULTILINE)


@dataclass
class Node:
    """A line of a logical plan. Only its text shows the plans of subqueries."""

    line: str
    below: list["Node"] = field(default_factory=list)

    def walk(self) -> Iterator["Node"]:
        yield self
        for node in self.below:
            yield from node.walk()

    def path_to_sample(self) -> list["Node"]:
        """This node and those down to a random join, if all of them pass its order on."""
        path = [self]
        while path[-1].below and path[-1].line.startswith(KEEPS_ORDER) and not path[-1].line.startswith(SCAN):
            path.append(path[-1].below[-1])
        return path if path[-1].line.startswith(SCAN) else []

    def is_limit(self) -> bool:
        return self.line.startswith("Limit:") and not self.line.endswith("fetch=None")

    def reorders(self) -> bool:
        """Whether this is a filter that DataFusion will turn into a join."""
        correlated = any("outer_ref(" in node.line for query in self.below[:-1] for node in query.walk())
        return self.line.startswith("Filter:") and (correlated or bool(BECOMES_JOIN.search(self.line)))


def parse(plan: str) -> Node:
    stack = [(-1, Node(""))]
    for indent, line in NODE.findall(TEXT.sub("text", plan)):
        while stack[-1][0] >= len(indent):
            stack.pop()
        node = Node(line)
        stack[-1][1].below.append(node)
        stack.append((len(indent), node))
    return stack[0][1]


def check(frame: DataFrame) -> None:
    plan = frame.logical_plan().display_indent()
    if SCAN not in plan:
        return
    for node in parse(plan).walk():
        path = node.path_to_sample()
        # Above a limit, a subquery filters a fixed sample.
        unbounded = path and node.reorders() and not any(below.is_limit() for below in path)
        if unbounded or (node.is_limit() and any(below.reorders() for below in path)):
            raise ValueError(
                "random_join: a subquery in WHERE would reorder the sample and so bias it; "
                "move it into an input, as in random_join('SELECT * FROM t WHERE x IN (SELECT ...)', ...)"
            )


@cache
def guarded(base: type[SessionContext]) -> type[SessionContext]:
    @wraps(base.sql)
    def sql(self: SessionContext, query: str, *args: Any, **kwargs: Any) -> DataFrame:
        def plan(text: str) -> DataFrame:
            return _native.plan_checked(text, lambda: base.sql(self, text, *args, **kwargs))

        def try_plan(text: str) -> DataFrame | None:
            try:
                return plan(text)
            except Exception:  # The statement itself will fail, or declares what the query lacks.
                return None

        # CREATE TABLE AS and PREPARE leave no plan to check afterwards.
        hidden = _native.hidden_query(query)
        if hidden is not None and (inner := try_plan(hidden)) is not None:
            check(inner)
        if (handover := _native.handover(query)) is not None:
            written, stand_in, statement = handover
            inner = try_plan(written)
            if inner is not None and SCAN in inner.logical_plan().display_indent():
                check(inner)
                if try_plan(stand_in) is not None:
                    query = statement
        frame = plan(query)
        check(frame)
        # A call can only be planned while its context lives.
        vars(frame)["_random_join_context"] = self
        return frame

    return type(base.__name__, (base,), {"sql": sql, "_random_join_guarded": True})


def install(ctx: SessionContext) -> bool:
    """Gives the context a subclass with a checked `sql`. False if it has one already."""
    if hasattr(ctx, "_random_join_guarded"):
        return False
    ctx.__class__ = guarded(type(ctx))  # type: ignore[arg-type]  # A class is hashable.
    return True
