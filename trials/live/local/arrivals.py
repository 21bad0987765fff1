"""When a local run starts the clients of walkers who join it late."""

from collections.abc import Iterator
from itertools import groupby

from msgspec.structs import replace

from fogtrail.crowds import JOINING_S
from fogtrail.site import Site, Walker
from trials.live.local.client_group import client_groups

# A client's process takes up to this long to start. Walkers who come within it of each other may share one.
_STARTING_S = 2.0
_LEAD_S = JOINING_S + _STARTING_S


def early_groups(site: Site, cores: int) -> list[list[Walker]]:
    """Those who are placed before the trial begins."""
    return client_groups(replace(site, walkers=tuple(w for w in site.walkers if w.start_s <= _LEAD_S)), cores)


def late_groups(site: Site, *, may_share: bool) -> Iterator[tuple[float, list[Walker]]]:
    """In order, each with the time of the trial at which to start it."""
    late = sorted((walker for walker in site.walkers if walker.start_s > _LEAD_S), key=lambda w: w.start_s)
    for _, together in groupby(late, lambda walker: walker.start_s // _STARTING_S):
        walkers = tuple(together)
        for group in client_groups(replace(site, walkers=walkers), 1 if may_share else len(walkers)):
            yield walkers[0].start_s - _LEAD_S, group
