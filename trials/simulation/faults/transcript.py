"""One seed, told line by line."""

from collections.abc import Iterator

from fogtrail.protocol import topics
from fogtrail.protocol.control import (
    Adopt,
    Advert,
    Answer,
    Attach,
    Noted,
    Packet,
    Propose,
    Question,
    Report,
    Status,
)
from fogtrail.protocol.plan import Copy, Plan
from fogtrail.protocol.records import AnyRecord, Event, TaskDone
from fogtrail.protocol.state import Chunk, Got
from fogtrail.protocol.tasks import Data, FlowMessage
from trials.simulation.faults.run import FaultRun
from trials.simulation.faults.scenario import pattern_of


def transcript(seed: int, *, with_data: bool) -> Iterator[str]:
    """Without `with_data`, it leaves out tasks, chunks, adverts and position reports."""
    fault_run = FaultRun(seed)
    rig, lines, record = fault_run.rig, list[str](), fault_run.rig.world.record

    def say(text: str) -> None:
        lines.append(f"{rig.timeline.now:8.3f}  {text}")

    def on_delivery(sender: str, hop: str, packet: Packet) -> None:
        is_routine = isinstance(packet.body, FlowMessage | Chunk | Got | Report | Noted | Advert)
        is_last_hop = packet.to == topics.id_of(hop) or hop.startswith("device/")
        if is_last_hop and (with_data or not is_routine):
            say(f"{packet.source} -> {packet.to}  {_describe(packet)}")

    def on_record(each: AnyRecord) -> None:
        record(each)
        if with_data or not isinstance(each, TaskDone):
            say(
                f"** {each.node or each.device or 'site'}: {each.kind}: {each.text}"
                if isinstance(each, Event)
                else f"** {each}"
            )

    fault_run.chaos.on_delivery, rig.world.record = on_delivery, on_record
    yield f"seed {seed}: {pattern_of(seed)}, {rig.site.policy}, {rig.site.migration}"
    yield "nodes: " + ", ".join(
        f"{node.id} (level {node.level}, {node.slots} slots)" for node in rig.site.nodes
    )
    yield "flows: " + ", ".join(f"{flow.source} -> {flow.target}" for flow in rig.site.catalogue["app"].flows)
    try:
        problems = fault_run.play().problems
    finally:
        yield from lines
    yield from (f"FAILED: {problem}" for problem in problems)


def _describe(packet: Packet) -> str:
    match body := packet.body:
        case Adopt() | Propose():
            return f"{type(body).__name__} {describe_plan(body.plan)}"
        case Attach():
            return (
                f"Attach {body.device}, term {body.term}, holding revision {body.plan and body.plan.revision}"
            )
        case Status():
            return f"Status {body.device} r{body.revision} " + ", ".join(
                f"#{c.epoch} {c.state}" for c in body.copies
            )
        case Question():
            return f"Question {body.device} {body.kind} {body.modules}, avoiding {body.avoid}"
        case Answer():
            return f"Answer {body.device} {body.controller or body.chosen}"
        case Data():
            flow = f"{body.device} {body.source}#{body.epoch} -> {body.target}"
            return f"Data {flow} from {body.first}, gap {body.gap}, {len(body.items)} items"
        case Chunk():
            channel = f"{body.device}/{body.module} #{body.from_epoch} -> #{body.to_epoch}"
            return f"Chunk {channel} {body.transfer}.{body.index} {body.header or ''}"
    return f"{body!r:.200}"


def describe_plan(plan: Plan) -> str:
    def at(copy: Copy) -> str:
        return f"{copy.node}#{copy.epoch}"

    entries = (
        f"{name} {'>'.join(map(at, entry.running_copies))} (backup {'>'.join(map(at, entry.backups))})"
        + (f" (standby on {entry.standby})" if entry.standby else "")
        + (f" (former {at(entry.former)})" if entry.former else "")
        for name, entry in plan.modules.items()
    )
    return f"{plan.device} r{plan.revision}{' closed' if plan.closed else ''}: {', '.join(entries)}"
