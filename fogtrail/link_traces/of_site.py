"""The link traces that a site's walkers follow."""

import functools
import logging
from pathlib import Path

from fogtrail.network.trace import LinkTrace
from fogtrail.site import Site

log = logging.getLogger(__name__)


def site_traces(site: Site) -> dict[str, LinkTrace]:
    """By walker. Those who name one file share one copy."""
    return {w.id: load_trace(site.resolve(w.link_trace)) for w in site.walkers if w.link_trace is not None}


def load_trace(path: Path) -> LinkTrace:
    status = path.stat()
    return _load_trace(path, (status.st_mtime_ns, status.st_size))


@functools.lru_cache(maxsize=64)
def _load_trace(path: Path, _version: tuple[int, int]) -> LinkTrace:
    # Imported late: most sites have no trace, and a daemon has a memory budget.
    from fogtrail.link_traces.reading import read_link_trace

    trace, notes = read_link_trace(path)
    for note in notes:
        log.info("%s: %s", path.name, note)
    return trace
