"""The text of a statement, and the values of its parameters. The two are never put together as text."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from . import _native
from ._progress import Progress

#: By name, the value of each `$name`.
Params: TypeAlias = Mapping[str, Any]


def _column(name: object, value: Any) -> pa.Array:
    if not isinstance(name, str):
        raise TypeError(f"the name of a parameter must be a str, not {name!r}")
    try:
        if isinstance(value, pa.Array | pa.ChunkedArray):
            value = pa.scalar(value.to_pylist(), pa.list_(value.type))
        if isinstance(value, np.generic):
            return pa.array(np.array([value]))
        return pa.repeat(value if isinstance(value, pa.Scalar) else pa.scalar(value), 1)
    except (pa.ArrowException, OverflowError, TypeError) as error:
        raise TypeError(f"the parameter {name!r} has no type in SQL: {error}") from None


@dataclass(frozen=True)
class Statement:
    text: str
    #: It has one row.
    parameters: pa.Table | None

    @classmethod
    def of(cls, text: str, params: Params | None) -> "Statement":
        if not isinstance(text, str):
            raise TypeError(f"the query must be SQL in a str, not {type(text).__name__}")
        if not isinstance(params, Mapping | None):
            raise TypeError(f"params must be a dict from names to values, not {type(params).__name__}")
        columns = {name: _column(name, value) for name, value in (params or {}).items()}
        return cls(text, pa.table(columns) if columns else None)

    def start(self, session: _native.Session, *, renews: str | None = None) -> _native.Rows:
        with Progress(str) as tick:
            return session.sql(self, renews, tick)

    def may_call(self, function: str) -> bool:
        """Whether the text looks like it. That may be within quotes, as an input is."""
        return re.search(rf'(?<!\w){re.escape(function)}"?\s*\(', self.text, re.IGNORECASE) is not None
