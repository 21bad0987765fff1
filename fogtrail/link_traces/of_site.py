"""The link traces that a site's walkers follow."""

import functools
from pathlib import Path

from fogtrail.errors import InputError
from fogtrail.network.trace import LinkTrace
from fogtrail.site import Site


def site_traces(site: Site) -> dict[str, LinkTrace]:
    """By walker. Those who name one file share one copy."""
    return {w.id: load_trace(site.resolve(w.link_trace))[0] for w in site.walkers if w.link_trace is not None}


def load_trace(path: Path) -> tuple[LinkTrace, list[str]]:
    """With the notes on how it was read."""
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror})", "Check the path.") from None
    return _load_trace(path, (status.st_mtime_ns, status.st_size))


@functools.lru_cache(maxsize=64)
def _load_trace(path: Path, _version: tuple[int, int]) -> tuple[LinkTrace, list[str]]:
    # Imported late: most sites have no trace, and a daemon has a memory budget.
    from fogtrail.link_traces.reading import read_link_trace

    try:
        return read_link_trace(path)
    except InputError as error:
        if "--" not in error.fix:
            raise
        how = "Give the option to `fogtrail link FILE > link.csv`, and use link.csv."
        raise InputError(error.place, error.cause, f"{error.fix} {how}") from None
