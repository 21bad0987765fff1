"""A site's forecast, in words."""

from collections.abc import Callable, Iterator, Sequence
from statistics import median
from typing import TypeVar

from device_client.positions.selection import is_live
from fogtrail.site import Node, Site
from fogtrail.site_network import network_summary
from trials.planning.coverage import CoverageSpan, length_m
from trials.planning.forecast import Crowding, SiteForecast
from trials.planning.link_text import (
    fullest_line,
    move_line,
    other_link_warnings,
    overfull_links,
    speedup_lines,
)
from trials.planning.walker_route import WalkerRoute

# More rows than this would push the warnings off the screen.
MOST_ROWS = 40
_MOST_NAMES = 6

T = TypeVar("T")


def plan_lines(site: Site, plan: SiteForecast, everything: bool = False) -> Iterator[str]:
    def capped(
        items: Sequence[T], lines: Callable[[Sequence[T]], list[str]], what: str, most: int
    ) -> list[str]:
        """Only the items that are shown are put into words: one node's members may be thousands."""
        hidden = 0 if everything else max(0, len(items) - most)
        more = [f"  ... and {hidden} more {what} (see --all)"] if hidden else []
        return lines(items[: len(items) - hidden]) + more

    levels = sorted({node.level for node in site.nodes})
    counts = ", ".join(f"{sum(n.level == level for n in site.nodes)} at level {level}" for level in levels)
    yield f"{site.name}: {_count(len(site.nodes), 'node')} ({counts}), {_count(len(site.walkers), 'walker')}"
    yield f"policy {site.policy}, migration {site.migration}"
    yield ""
    nodes = sorted(site.nodes, key=lambda node: -node.level)
    yield from capped(nodes, lambda shown: _aligned(_node_rows(shown, plan, everything)), "nodes", MOST_ROWS)
    if site.has_access_points:
        yield ""
        yield network_summary(site)
    if site.walkers:
        handovers = sum(len(route.handovers) for route in plan.routes)
        yield ""
        yield f"In the first {plan.seconds:.0f} s, expect {_count(handovers, 'handover')}:"
        walkers = [_route_line(route, everything) for route in plan.routes]
        walkers += [
            f"  {w.id}: follows a live receiver, so has no forecast" for w in site.walkers if is_live(w)
        ]
        yield from capped(walkers, list, "walkers", MOST_ROWS // 2)
    if plan.moves:
        yield ""
        yield "Moves, with as much state as each module's `state_mb`, or else its `ram_mb`:"
        yield from capped(plan.moves, lambda shown: list(map(move_line, shown)), "moves", 10)
        yield from speedup_lines(site, plan)
    if plan.loads and not plan.loads[0].is_overfull(plan.seconds):
        yield ""
        yield fullest_line(plan.loads[0])
    gaps = [_gap_line(site, route, gap) for route in plan.routes for gap in route.gaps]
    warnings = [*_site_warnings(site, plan), *capped(list(overfull_links(site, plan)), list, "links", 10)]
    warnings += [*other_link_warnings(site, plan), *capped(gaps, list, "gaps", 10)]
    warnings += capped(plan.crowded, lambda shown: _crowding(shown, plan), "nodes", 10)
    yield ""
    yield from warnings or ["No gaps in coverage are expected, and every node has room."]


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _some(names: Sequence[str], everything: bool, between: str = ", ") -> str:
    if everything or len(names) <= _MOST_NAMES + 1:
        return between.join(names)
    return f"{between.join(names[:_MOST_NAMES])} and {len(names) - _MOST_NAMES} more"


def _node_rows(nodes: Sequence[Node], plan: SiteForecast, everything: bool) -> list[list[str]]:
    rows = [["level", "node", "parent", "slots", "MIPS", "cluster members"]]
    for node in nodes:
        place = plan.hierarchy.place(node)
        sizes = [str(node.slots), f"{node.mips:g}"]
        rows.append(
            [str(node.level), node.id, place.parent or "-", *sizes, _some(place.members, everything) or "-"]
        )
    return rows


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _route_line(route: WalkerRoute, everything: bool) -> str:
    first = next((stay.node.id for stay in route.stays if stay.node), None)
    chain = [first or "never in range", *(f"{new.id} at {at_s:.0f} s" for at_s, _, new in route.handovers)]
    facts = f"{length_m(route.waypoints):.0f} m, {_count(len(route.handovers), 'handover')}"
    if route.radio and not route.walker.link_trace:
        rates = [link.mbps or 0.0 for link in route.radio.links]
        facts += f", a median of {median(rates):.3g} Mbit/s, at worst {min(rates):.3g}"
    return f"  {route.walker.id} ({facts}): {_some(chain, everything, ' -> ')}"


def _gap_line(site: Site, route: WalkerRoute, gap: CoverageSpan) -> str:
    middle = route.walk.read((gap.start_s + gap.end_s) / 2)
    when = f"from {gap.start_s:.1f} to {gap.end_s:.1f} s"
    return (
        f"warning: gap in coverage: {route.walker.id} is out of range {when}. "
        f"Add a node near {middle.lat:.5f}, {middle.lon:.5f}{'' if site.radio else ', or raise `range_m`'}."
    )


def _crowding(crowded: Sequence[Crowding], plan: SiteForecast) -> list[str]:
    lines = []
    for node, at_s, walkers, lacking in crowded:
        place = plan.hierarchy.place(node)
        relief = [*(["its cluster"] if place.members else []), *([place.parent] if place.parent else [])]
        outcome = (
            f"The rest must go to {' or '.join(relief)}." if relief else "It has no cluster and no parent."
        )
        need = f"the modules of its {_count(walkers, 'walker')} need {' and '.join(lacking)}"
        lines.append(f"warning: {node.id} will run out of room: at {at_s:.0f} s {need}. {outcome}")
    return lines


def _site_warnings(site: Site, plan: SiteForecast) -> Iterator[str]:
    for shortage in plan.shortages:
        yield f"warning: {shortage}. Add nodes, or raise their `slots`, `mips` or `ram_mb`."
    roots = [node.id for node in plan.hierarchy.roots]
    if len(roots) > 1:
        yield f"warning: the site has no single root ({_some(roots, False)}). Add a node a level above them."
    if not site.walkers:
        yield "warning: the site has no walkers. `run` and `simulate` need a [[walkers]] entry."
