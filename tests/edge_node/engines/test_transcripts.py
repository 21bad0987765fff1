"""One move in each mode, told line by line. `transcripts/` holds what is expected, and reads as documentation.

A walker goes from `a` to `b`, beneath the parent `p`. After a deliberate change, write the files anew with
`REWRITE_TRANSCRIPTS=1 pytest` on this file, and read the difference.
"""

import os
from pathlib import Path
from typing import get_args

import pytest

from edge_node.engines.events import EnteredPhase
from edge_node.engines.migration.phases import TRANSITIONS, IllegalStepError, MoveMachine, Step
from edge_node.engines.node import NodeEngine
from fogtrail.protocol.control import Propose
from fogtrail.protocol.link_events import Send
from fogtrail.protocol.records import Migration, PlacementChange
from fogtrail.protocol.state import Chunk, Compare, Compared, Stepped, Want
from fogtrail.site import MODES, Links
from tests.edge_node.engines.stage import play, stage, street, walk
from tests.edge_node.engines.test_migration import assert_as_in_one_process, heavy
from trials.simulation.faults.transcript import describe_plan


def describe(effect):
    if isinstance(effect, EnteredPhase):
        return f"enters {effect.phase}"
    if isinstance(effect, PlacementChange):
        return f"owns the instance ({effect.reason})"
    if not isinstance(effect, Send) or effect.packet.hops > 1:
        return None
    match body := effect.packet.body:
        case Propose():
            return f"proposes {describe_plan(body.plan)}"
        case Want() | Compare():
            return f"-> {effect.packet.to}  {type(body).__name__.lower()}"
        case Stepped():
            return f"-> {effect.packet.to}  stepped: {body.step}"
        case Chunk(header=header) if header and header.purpose == "inputs":
            return f"-> {effect.packet.to}  inputs" if effect.packet.to != "p" else None
        case Compared():
            return f"-> {effect.packet.to}  compared: {'same' if body.same else 'different'}"
        case Chunk(header=header) if header and header.purpose != "checkpoint":
            keys = "all keys" if header.since is None else "changed keys"
            return f"-> {effect.packet.to}  {header.purpose}: {'their values' if header.purpose == 'fill' else keys}"
    return None


def transcript(monkeypatch, mode):
    """Repeats are left out, since how many there are depends on timing."""
    lines, handle = {}, NodeEngine.handle

    def told(engine, now, event):
        effects = handle(engine, now, event)
        lines.update({f"{engine.context.id}  {text}\n": None for text in map(describe, effects) if text})
        return effects

    monkeypatch.setattr(NodeEngine, "handle", told)
    function, route = heavy(60, 2), {"w": walk((0, 0), (4, 0), (10, 300))}
    rig = play(stage(street(), None, route, function, migration=mode, links=Links(node_mbps=60)), 11)
    assert_as_in_one_process(rig, function)
    return "".join(lines), rig


@pytest.mark.parametrize("mode", MODES)
def test_a_move_goes_as_its_transcript_says(monkeypatch, mode):
    text, _ = transcript(monkeypatch, mode)
    expected = Path(__file__).with_name("transcripts") / f"{mode}.txt"
    if os.environ.get("REWRITE_TRANSCRIPTS"):
        expected.write_text(text)
    assert text == expected.read_text()


def test_the_table_decides_what_a_mode_does(monkeypatch):
    monkeypatch.setitem(TRANSITIONS, "cold", TRANSITIONS["hybrid"])
    text, rig = transcript(monkeypatch, "cold")
    assert text == (Path(__file__).with_name("transcripts") / "hybrid.txt").read_text()
    assert [move.mode for move in rig.of(Migration)] == ["cold"]


@pytest.mark.parametrize("mode", MODES)
def test_every_phase_of_a_mode_leads_to_switch_and_no_further(mode):
    transitions, leads_there = TRANSITIONS[mode], {"switch"}
    for _ in transitions:
        leads_there |= {phase for (phase, _), following in transitions.items() if following in leads_there}
    assert leads_there == {"start", *transitions.values()} - {"follow"}
    assert not any(("switch", step) in transitions for step in get_args(Step))


def test_an_illegal_step_is_an_error_and_changes_nothing():
    machine = MoveMachine("live")
    machine.take("asked")
    with pytest.raises(IllegalStepError, match="a live move has no step `resumed` in its phase `copy`"):
        machine.take("resumed")
    assert machine.phase == "copy"
