"""What must hold, always or once the faults have ended. Each check returns what is wrong, if anything."""

from collections.abc import Iterator

from edge_node.engines.execution.spare_room import Resources
from fogtrail.routes import Topology, parent_rank
from trials.simulation.faults.rig import Rig
from trials.simulation.faults.workload import expected_results


def always(rig: Rig) -> Iterator[str]:
    owners: dict[tuple[str, str, tuple[int, int]], str] = {}
    for name, engine in rig.engines.items():
        load = engine.hosting.load()
        if min(load.slots, load.ram_mb, load.mips) < 0 or not engine.hosting.room.has(Resources()):
            yield f"{name} is over its capacity: {load}, and backups have {engine.hosting.room.taken}"
        replicas = list(engine.hosting.replicas)
        if load.taken != len(replicas):
            yield f"{name} counts {load.taken} copies, but runs {len(replicas)}"
        for replica in replicas:
            device = replica.instance.device
            key = device, replica.module, engine.hosting.hosted_devices[device].plan.version
            if replica.is_owner and owners.setdefault(key, name) != name:
                yield f"{owners[key]} and {name} both own {key}"


def settled(rig: Rig) -> Iterator[str]:
    """Every task has ended, every operation is over, and the nodes hold exactly what the plans say."""
    yield from _topology(rig)
    for name, device in rig.devices.items():
        plan = device.session.attachment.plan
        if plan is None or not plan.deployed or device.session.dataflow.under_way:
            yield f"{name} still waits for {device.session.dataflow.under_way} results, with {plan}"
            continue
        if any(entry.move or entry.next_backup for entry in plan.modules.values()):
            yield f"an operation of {name} has not ended: {plan}"
        held = sorted(_held(rig, name))
        planned = sorted((copy.node, copy.epoch) for copy in plan.copies)
        if held != planned:
            yield f"{name} has the copies {held}, but its plan says {planned}"
        controllers = [node for node, engine in rig.engines.items() if name in engine.controlling.controls]
        if controllers != [plan.controller]:
            yield f"{name} is controlled by {controllers}, but its plan says {plan.controller}"


def exact(rig: Rig) -> Iterator[str]:
    for name, device in rig.devices.items():
        app, sent = rig.site.applications[device.walker.app], device.session.dataflow.sent
        got = [(task.seq, task.value) for task in rig.results[name]]
        wanted = list(enumerate(expected_results(app, sent, rig.function)))
        if got != wanted:
            first = next(
                (pair[0] for pair, other in zip(wanted, got, strict=False) if pair != other), len(got)
            )
            yield f"{name} got {len(got)} of {sent} results, and they are wrong from task {first} on"


def accounted_for(rig: Rig) -> Iterator[str]:
    """Where state was lost: each task still has one result or is counted as lost, and the order holds."""
    for name, device in rig.devices.items():
        flow, seqs = device.session.dataflow, [task.seq for task in rig.results[name]]
        if seqs != sorted(set(seqs)) or len(seqs) + flow.lost != flow.sent:
            yield f"{name} sent {flow.sent}, lost {flow.lost}, and got {seqs}"


def released(rig: Rig) -> Iterator[str]:
    for name, engine in rig.engines.items():
        if engine.hosting.copies or engine.controlling.controls or rig.nodes[name].containers:
            yield f"{name} still holds {engine.hosting.load()}, and controls {list(engine.controlling.controls)}"


def _held(rig: Rig, device: str) -> Iterator[tuple[str, int]]:
    for name, engine in rig.engines.items():
        if hosted := engine.hosting.hosted_devices.get(device):
            yield from ((name, replica.epoch) for replica in hosted.replicas.values() if replica.is_open)
            yield from ((name, epoch) for epoch in hosted.backups)


def _topology(rig: Rig) -> Iterator[str]:
    engines = rig.engines
    rule = rig.site.clusters if all(engine.context.policy.clusters for engine in engines.values()) else "none"
    wanted = Topology.settled([node for node in rig.site.nodes if node.id in engines], rule)
    found = Topology(engine.clustering.place for engine in engines.values())
    for name, engine in engines.items():
        place, other = found.places[name], wanted.places[name]
        # Two parents at the same distance are told apart by their measured latency.
        is_tie = (
            place.parent and other.parent and _rank(rig, name, place.parent) == _rank(rig, name, other.parent)
        )
        if place.members != other.members or (place.parent != other.parent and not is_tie):
            yield f"{name} is at {place}, not {other}"
        beneath = tuple(sorted(node for node in engines if name in found.lineage(node)[1:]))
        if engine.clustering.beneath != beneath:
            yield f"{name} has {engine.clustering.beneath} beneath it, not {beneath}"


def _rank(rig: Rig, node: str, parent: str) -> tuple[int, int]:
    return parent_rank(rig.site.node[node], rig.site.node[parent])
