"""The part of a forecast that concerns links, in words."""

from collections.abc import Iterator

from fogtrail.network.names import link_label
from fogtrail.site import Site
from trials.planning.forecast import SiteForecast
from trials.planning.moves import ExpectedMove
from trials.planning.traffic import PeakLinkLoad, overloaded_devices

_SEND_LESS = "send less (a longer `interval_ms`, or smaller flows)"
_FIXES = {
    "link": "Raise `links.node_mbps`, keep the modules at level 1,",
    "backhaul-out": "Raise the node's `backhaul_mbps`, keep the modules on the walkers' own node,",
    "backhaul-in": "Raise the node's `backhaul_mbps`, keep the modules on the walkers' own node,",
    "radio": "Add a node nearer to those walkers,",
    "up": "Raise `links.device_up_mbps`,",
    "down": "Raise `links.device_down_mbps`,",
}


def move_line(move: ExpectedMove) -> str:
    stay = "to the end" if move.stay_s is None else _seconds(move.stay_s)
    way = f"{move.source.id} -> {move.destination.id} at {move.at_s:.0f} s"
    return f"  {move.walker}, {way}: {round(move.size_mb, 1):g} MB take {_seconds(move.takes_s)}; it stays {stay}"


def fullest_line(load: PeakLinkLoad) -> str:
    briefly = " briefly" * (load.share > 1)
    return f"The fullest link will be {_label(load)},{briefly} at {load.share:.0%} before any state moves."


def overfull_links(site: Site, plan: SiteForecast) -> Iterator[str]:
    traced = {walker.id for walker in site.walkers if walker.link_trace}
    for load in plan.loads:
        if not load.is_overfull(plan.seconds):
            continue
        who = (
            "its tasks"
            if load.link.device
            else f"the tasks of {load.walkers} walker{'s' * (load.walkers > 1)}"
        )
        has = f"{load.mbps / load.share:.3g}"
        if load.link.kind == "radio":
            need = f"{load.share:.0%} of its airtime, for {load.mbps:.3g} Mbit/s"
        else:
            need = f"{load.mbps:.3g} Mbit/s of {has}" + ", the mean of its trace" * (
                load.link.device in traced
            )
        is_always = load.overfull_s >= plan.seconds - 1e-6
        when = "throughout:" if is_always else f"for about {_seconds(load.overfull_s)}: at {load.at_s:.0f} s"
        fix = "Use a faster `link_trace`," if load.link.device in traced else _FIXES[load.link.kind]
        yield f"warning: {_label(load)} will be overfull {when} {who} need {need}. {fix} or {_SEND_LESS}."


def other_link_warnings(site: Site, plan: SiteForecast) -> Iterator[str]:
    for app, mips in overloaded_devices(site):
        yield (
            f"warning: a device that runs {app.name} will be overloaded: its own modules and the actuator need "
            f"{mips:g} MIPS of {site.model.device_mips:g}. Remove a `pin`, lengthen `interval_ms`, or raise "
            "`model.device_mips`."
        )
    speedups = {walker.id: walker.speedup for walker in site.walkers}
    if late := [move for move in plan.moves if move.is_late(max(1, speedups[move.walker]))]:
        worst = max(late, key=lambda move: move.takes_s - (move.stay_s or 0))
        yield (
            f"warning: in {len(late)} of {len(plan.moves)} moves the walker may leave before the state arrives: "
            f"{worst.walker} stays {_seconds(worst.stay_s or 0)} at {worst.destination.id}, and its move takes "
            f"{_seconds(worst.takes_s)}. Use a faster backhaul, or lower `ram_mb` if the state is smaller."
        )


def speedup_lines(site: Site, plan: SiteForecast) -> Iterator[str]:
    speedups = {walker.id: walker.speedup for walker in site.walkers}
    if hurried := sum(move.is_late() and not move.is_late(speedups[move.walker]) for move in plan.moves):
        yield f"  Only because of `speedup`, {hurried} of these will outlast the stay."


def _label(load: PeakLinkLoad) -> str:
    """In ASCII, like the rest of the forecast."""
    label = link_label(*load.link).replace("→", "->").replace("’", "'")
    return (
        f"the link {label}" if load.link.kind == "link" else label.replace(", ", " (") + ")" * ("," in label)
    )


def _seconds(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
