"""A site file's faults, in virtual time."""

from collections.abc import Mapping

from edge_node.engines.events import FailMigrations
from fogtrail.active_faults import KILLS, ActiveFault, ActiveFaults
from fogtrail.protocol.records import Event
from fogtrail.site import Fault
from trials.simulation.virtual.node import VirtualNode
from trials.simulation.virtual.world import World


def inflict(world: World, nodes: Mapping[str, VirtualNode], fault: Fault) -> None:
    """Causes the fault now, and ends it after `for_s`."""
    node = fault.target if fault.target in nodes else None
    world.record(Event(world.timeline.now, "fault", fault.description, "warning", node=node))
    active = world.faults.begin(fault, world.timeline.now)
    if fault.kind == "kill-container":
        world.faults.end(active)
        nodes[fault.target or ""].kill_containers(fault.module)
        return
    if fault.kind == "kill-node" and fault.phase:
        nodes[fault.target or ""].fatal_phase = fault.phase
    else:
        _apply(world, nodes, fault)
    if fault.lasts_s is not None:
        world.timeline.after(fault.lasts_s, _end, world, nodes, active)


def _end(world: World, nodes: Mapping[str, VirtualNode], active: ActiveFault) -> None:
    fault = active.fault
    world.faults.end(active)
    if fault.kind == "kill-node" and fault.phase:
        node = nodes[fault.target or ""]
        awaited = [other.phase for other in world.faults.on(fault.target, "kill-node") if other.phase]
        node.fatal_phase = awaited[-1] if awaited and node.fatal_phase else None
    _apply(world, nodes, fault)


def _apply(world: World, nodes: Mapping[str, VirtualNode], fault: Fault) -> None:
    """Brings what the fault acts on into line with all the faults in force."""
    target, faults = fault.target or "", world.faults
    if fault.kind in ("cut-link", "degrade-link"):
        delay_ms, loss = faults.impairment((target, fault.peer))
        world.network.impair(target, fault.peer, delay_ms / 1000, loss)
    elif fault.kind == "fail-migrations":
        for node in [nodes[target]] if target else nodes.values():
            node.failing_share = faults.failing_share(node.node.id)
            node.hear(FailMigrations(node.failing_share))
    else:
        _apply_to_node(faults, nodes[target], fault)


def _apply_to_node(faults: ActiveFaults, node: VirtualNode, fault: Fault) -> None:
    name, awaited = node.node.id, node.fatal_phase
    if fault.kind in KILLS:
        # A kill that still waits for its phase does not keep the node down.
        if any(not (kill.phase and awaited) for kill in faults.on(name, *KILLS)):
            if node.engine is not None:
                node.kill()
                node.fatal_phase = awaited
            return
        node.start()
    if node.has_broker == bool(faults.on(name, "kill-broker")):
        node.set_broker(is_up=not node.has_broker)
    if faults.on(name, "pause-node"):
        node.pause()
    elif fault.kind == "pause-node":
        node.resume()
