"""Other readings of what a simulation's moves cost."""

from msgspec.structs import replace

from fogtrail.costs import CostModel, weighted_cost
from fogtrail.protocol.records import Migration
from fogtrail.routes import Topology
from fogtrail.site import Site
from trials.results.store.paper_metrics import migration_costs, schedules_of


def other_move_costs(site: Site, moves: list[Migration], found: dict[str, float]) -> dict[str, float]:
    """`cmwc_all_moves` adds up every move, and not only the dearest of each schedule.

    The `_charged` figures are as if each pause also lasted while word went from the source to a central controller,
    and from there to the destination. They are reckoned afterwards: the run itself had no such wait.
    """
    apps = {walker.id: site.applications[walker.app] for walker in site.walkers}
    topology, waits_s = Topology.settled(site.nodes, site.clusters), []
    for move in moves:
        in_fog = [node for node in topology.lineage(move.source) if not site.node[node].cloud]
        top = in_fog[-1] if in_fog else _highest(site)
        costs = CostModel(apps[move.device], topology, top, site.links, site.model)
        waits_s.append(costs.route(move.source, top).latency_s + costs.route(top, move.destination).latency_s)
    charged = [
        replace(move, cost_s=move.cost_s + wait_s, cost_j=move.cost_j + wait_s * site.model.idle_w)
        for move, wait_s in zip(moves, waits_s, strict=True)
    ]
    # Moves that run side by side hold up the same tasks.
    in_tasks = [
        replace(move, cost_s=wait_s * apps[move.device].rate_hz)
        for move, wait_s in zip(moves, waits_s, strict=True)
    ]
    schedules = schedules_of(site)
    return {
        "cmwc_all_moves": weighted_cost(site.model, *migration_costs(moves, {})),
        "cmwc_charged": weighted_cost(site.model, *migration_costs(charged, schedules)),
        "cmwc_all_moves_charged": weighted_cost(site.model, *migration_costs(charged, {})),
        "tit_charged": found["tit"] + migration_costs(in_tasks, schedules)[0],
    }


def _highest(site: Site) -> str:
    return max(site.nodes, key=lambda node: (not node.cloud, node.level)).id
