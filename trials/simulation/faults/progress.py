"""Invariants of how well a site recovers, beyond being right in the end. Each returns what is wrong, if anything."""

from collections.abc import Iterator

from fogtrail.protocol.records import Handover, PlacementChange
from trials.simulation.faults.rig import Rig


def caught_up(rig: Rig, within_s: float) -> Iterator[str]:
    """With the sensors running: every task but those of the last `within_s` has ended."""
    for name, device in rig.devices.items():
        rate_hz, waiting = rig.site.applications[device.walker.app].rate_hz, device.session.dataflow.under_way
        if waiting >= within_s * rate_hz:
            yield f"{name} is still {waiting / rate_hz:g} s behind"


def steady(rig: Rig, since_s: float) -> Iterator[str]:
    changes = [
        each for each in rig.records if isinstance(each, Handover | PlacementChange) and each.t >= since_s
    ]
    if changes:
        yield f"there were {len(changes)} handovers, moves and restores after {since_s:.0f} s: {changes[0]}"


def never_short_of_room(rig: Rig) -> Iterator[str]:
    """But while nodes have different policies, each may leave the choice to another."""
    for event in [] if rig.events("configure") else rig.events("no-room")[:1]:
        yield f"{event.node} had room for all, but said at {event.t:.1f} s: {event.text}"
