"""The keywords that say how to draw, and the call that they become."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypedDict

from . import _native
from ._progress import Progress
from ._statement import Statement


class Options(TypedDict, total=False):
    """The options of `random_join`. One that is None is left out."""

    seed: int | None
    fraction: float | str | None
    group_by: str | Sequence[str] | None
    per_group: int | str | None
    weight: str | None
    replace: bool | None
    unique: str | Sequence[str] | None
    part: int | None
    parts: int | None
    shards: int | None
    method: Literal["auto", "flat", "tree"] | None
    order_version: int | None


class EstimateOptions(TypedDict, total=False):
    """The options of `random_join_estimate`. One that is None is left out."""

    error: float | None
    confidence: float | None
    seconds: float | None
    seed: int | None
    shards: int | None
    order_version: int | None


def whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if not least <= int(value) < 2**63:
        raise ValueError(f"{name} must be from {least} to below 2**63, not {value}")
    return int(value)


def _value(name: str, value: Any) -> str | list[str]:
    if name == "replace":
        if not isinstance(value, bool):
            raise TypeError(f"replace must be True or False, not {value!r}")
        return str(value)
    is_list = name in ("group_by", "unique")
    if is_list or name == "weight" or (name in ("fraction", "per_group") and isinstance(value, str)):
        texts = list(value) if is_list and isinstance(value, list | tuple) else [value]
        if not texts or not all(isinstance(text, str) for text in texts):
            raise TypeError(f"{name} must name a column or be an SQL expression, in a str, and not {value!r}")
        return texts
    if not isinstance(value, str if name == "method" else numbers.Real):
        raise TypeError(f"{name} must be {'a str' if name == 'method' else 'a number'}, not {value!r}")
    return str(value)


def refuse_unknown(
    options: Mapping[str, object], known: Sequence[str] = ("rows", *Options.__annotations__, "params")
) -> None:
    for name in options.keys() - known:
        raise TypeError(f"there is no option {name!r}; the options are: {', '.join(known)}")


@dataclass
class Call:
    """A table function whose one input is a query."""

    function: str
    query: Statement
    options: list[tuple[str, str | list[str]]]
    offset: int = 0
    limit: int | None = None
    #: Whether it gives only the number of those rows.
    counts: bool = False
    #: The seed of the samples in the query, if that is not the call's.
    query_seed: int | None = None
    #: What `now()` gives, in nanoseconds since 1970, if not the present.
    now: int | None = None

    @classmethod
    def of(cls, function: str, query: Statement, options: Mapping[str, object]) -> "Call":
        values = [(name, _value(name, value)) for name, value in options.items() if value is not None]
        return cls(function, query, values)

    def start(self, session: _native.Session) -> _native.Rows:
        with Progress(lambda: "planning") as tick:
            return session.call(self, tick)
