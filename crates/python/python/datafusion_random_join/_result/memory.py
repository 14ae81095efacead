"""Refuses to collect more rows than the process can hold."""

import sys
from collections.abc import Callable

from .. import _native

#: Once a result holds so much, it is worth a count of its rows to see whether all will fit.
COUNTED_BYTES = 128 << 20
#: The share of the memory that a result may fill.
MOST_SHARE = 0.8

ADVICE = (
    "ask for fewer rows, as with rows=1000000 or a LIMIT, or read them one batch at a time with batches()"
)


def _memory() -> float:
    """The most bytes that this process may have."""
    limits = [_native.machine_memory() or float("inf")]
    if sys.platform != "win32":
        import resource

        limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0)


class Allowance:
    """Watches one reader that collects rows. `least_rows` gives about the fewest that the result has."""

    def __init__(self, least_rows: Callable[[], float]) -> None:
        self._least_rows = least_rows
        self._most: float | None = None

    def check(self, rows: int, size: int) -> None:
        """Raises `MemoryError` if a result whose first `rows` take `size` bytes will not fit."""
        if size < COUNTED_BYTES:
            return
        if self._most is None:
            self._most, expected = MOST_SHARE * _memory(), self._least_rows()
            if (needed := expected * size / rows) > self._most:
                raise MemoryError(
                    f"the result has about {expected:,.0f} rows, or {needed / 1e9:,.0f} GB; {ADVICE}"
                )
        if size > self._most:
            raise MemoryError(f"the first {rows:,} rows of the result nearly fill the memory; {ADVICE}")
