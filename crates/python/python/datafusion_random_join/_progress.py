"""A line that shows how slow work is getting on, on a terminal or in a notebook."""

import sys
import time
from collections.abc import Callable

PATIENCE_SECONDS = 1.0
REDRAW_SECONDS = 0.2


def is_notebook() -> bool:
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def _is_watched() -> bool:
    return is_notebook() or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """Appears on standard error once the work within it has taken a second, and is wiped after it."""

    def __init__(self, status: Callable[[], str]) -> None:
        self._status = status
        self._start = time.monotonic()
        self._due = self._start + PATIENCE_SECONDS
        self._width = 0

    def __enter__(self) -> Callable[[], None]:
        return self._tick

    def __exit__(self, *_: object) -> None:
        if self._width:
            self._write(" " * self._width + "\r")

    def _tick(self) -> None:
        now = time.monotonic()
        if now >= self._due and _is_watched():
            line = f"random_join: {self._status() or 'working'} ({now - self._start:.0f} s)"
            self._write(line.ljust(self._width))
            self._due, self._width = now + REDRAW_SECONDS, max(self._width, len(line))

    @staticmethod
    def _write(text: str) -> None:
        print(f"\r{text}", end="", file=sys.stderr, flush=True)
