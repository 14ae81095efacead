"""DataFusion's views keep the tables and functions that they were made with. This makes them anew."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from graphlib import TopologicalSorter

from . import _native


@contextmanager
def renewing_views(session: _native.Session, names: Collection[str], *, are_tables: bool) -> Iterator[None]:
    """Renews the views that use one of `names`, which change meanwhile. If one fails, no table changes."""
    backup = session.backup()
    try:
        yield
        views = {name: (statement, reads) for name, statement, reads in session.views()}
        stale = {
            view
            for view, (statement, reads) in views.items()
            if (reads.intersection(names) if are_tables else any(map(statement.may_call, names)))
        }
        while further := {view for view, (_, reads) in views.items() if reads & stale} - stale:
            stale |= further
        for view in TopologicalSorter({view: views[view][1] & stale for view in stale}).static_order():
            try:
                views[view][0].start(session, renews=view)
            except ValueError as error:
                raise ValueError(f"the view {view!r} cannot be made anew; drop it first: {error}") from None
    except BaseException:
        session.restore(backup)
        raise


@contextmanager
def naming_stale_views(copy: _native.Session, names: Collection[str]) -> Iterator[None]:
    """Adds to a mistake which of a session's `names` its `copy` lacks, if it lacks any."""
    try:
        yield
    except ValueError as error:
        if missing := set(names).difference(copy.names()):
            raise ValueError(
                f"{error}. These read what has since been replaced or dropped, so make them again: "
                f"{', '.join(sorted(missing))}"
            ) from None
        raise
