"""Several walkers' clients in one process, each with its own connections, spool, log and orders.

Waking a process costs more than a task does. With a process each, a local run would spend most of this
machine on walkers, who in the field bring their own.
"""

import filecmp
import math
from pathlib import Path

import msgspec

from device_client.positions.selection import is_live
from fogtrail.application import BUILT_IN_FOLDER, Application
from fogtrail.apps.sensors import SOURCES
from fogtrail.modules.importing import split_reference
from fogtrail.site import Site, Walker

_MOST_MEMBERS = 10
_LONGEST_SPREAD_S = 1.0


class GroupedClient(msgspec.Struct):
    # Those of `fogtrail device`.
    arguments: list[str]
    log_file: str
    # The descriptor of the pipe that brings its orders.
    orders: int


def client_groups(site: Site, cores: int) -> list[list[Walker]]:
    """Which walkers share a process. None do while each can have a core."""
    sociable = [walker for walker in site.walkers if len(site.walkers) > cores and _can_share(site, walker)]
    count = min(len(sociable), max(cores // 2, math.ceil(len(sociable) / _MOST_MEMBERS)))
    alone = [[walker] for walker in site.walkers if walker not in sociable]
    return [*(sociable[first::count] for first in range(count)), *alone]


def start_offsets_s(site: Site) -> dict[str, float]:
    """How long after the start each walker's first reading is due.

    Real sensors are not in step. If these were, every task would queue behind the others of its instant.
    """
    return {
        walker.id: min(1 / site.applications[walker.app].rate_hz, _LONGEST_SPREAD_S)
        * place
        / len(site.walkers)
        for place, walker in enumerate(site.walkers)
    }


def _can_share(site: Site, walker: Walker) -> bool:
    """A user's code might block the others, or share a global with them. A recording ends in its own time."""
    app = site.applications[walker.app]
    pinned = (module.run for module in app.modules.values() if module.pin == "device")
    runs_only_ours = app.sensor.source in SOURCES and all(run and _is_ours(app, run) for run in pinned)
    return runs_only_ours and not (walker.input or is_live(walker))


def _is_ours(app: Application, reference: str) -> bool:
    """Whether its file is a built-in application's, or an unchanged copy."""
    file = Path(split_reference(str(app.path.parent), reference)[0])
    original = BUILT_IN_FOLDER / file.name
    return file.is_file() and original.is_file() and filecmp.cmp(file, original, shallow=False)
