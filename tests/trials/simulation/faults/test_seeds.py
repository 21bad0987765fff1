from collections import Counter
from functools import partial

import pytest

from edge_node.engines.control.copies import CopyAllocator
from edge_node.engines.control.plan_replication import PlanReplication
from edge_node.engines.control.sessions import SessionNews
from edge_node.engines.hosting.host import Host
from edge_node.engines.migration import backup, checkpoints, source
from edge_node.engines.migration.transfer import TransferSender
from fogtrail.flapping import FlapHistory
from fogtrail.flows import outlet
from fogtrail.flows.intake import Intake
from fogtrail.flows.window import FlowWindow
from fogtrail.protocol.tasks import BATCH_BYTES
from fogtrail.site import Timing
from trials.simulation.faults import scenario
from trials.simulation.faults.run import play
from trials.simulation.faults.transcript import transcript


@pytest.mark.parametrize("first", range(0, 240, 40))
def test_no_seed_breaks_an_invariant(first):
    outcomes = [play(seed) for seed in range(first, first + 40)]
    assert {outcome.seed: outcome.problems for outcome in outcomes if outcome.problems} == {}
    happened = sum((outcome.happened for outcome in outcomes), Counter())
    assert all(
        happened[kind]
        for kind in ("Handover", "Migration", "migration-failed", "node-lost", "container-died")
    )


@pytest.mark.parametrize(
    ("owner", "check", "without"),
    [
        pytest.param(Intake, "_is_fenced", lambda inbox, data: False, id="the epoch check"),
        pytest.param(
            Intake, "_first_unseen", lambda inbox, data: data.first + data.gap, id="the check for repeats"
        ),
        pytest.param(Host, "_is_stale", lambda plan, hosted: False, id="the revision check"),
    ],
)
def test_it_fails_without(monkeypatch, owner, check, without):
    monkeypatch.setattr(owner, check, staticmethod(without))
    problems = next(filter(None, (play(seed).problems for seed in range(300))), [])
    assert problems and "raised" not in problems[0]


class OpenWindow(FlowWindow):
    """A backlog leaves at once, in messages that heartbeats wait behind."""

    size_bytes = property(lambda _: 2 << 20, lambda *_: None)
    message_bytes = property(lambda _: BATCH_BYTES, lambda *_: None)


class UnpacedSender(TransferSender):
    """It keeps a megabyte under way, and sends all of that again after 0.6 s."""

    @property
    def has_chunk(self):
        self._fill()
        return False

    def got(self, got):
        super().got(got)
        self._fill()

    def _fill(self):
        while self._is_open and self._has_more and self._sent < self._complete + 16:
            self._send_next(64 << 10)

    def _wait(self):
        self._alarm.reset(0.6)

    def _heard_nothing(self):
        for waiting in list(self._unacknowledged.values()):
            self._send_again(waiting.chunk)
        self._wait()

    def _note_losses(self, before):
        pass


def first_failure(pattern):
    seeds = (seed for seed in range(2000) if scenario.pattern_of(seed) == pattern)
    return next((seed, problems[0]) for seed in seeds if (problems := play(seed).problems))


@pytest.mark.soak
def test_it_fails_when_transfers_are_not_paced(monkeypatch):
    for module in (backup, checkpoints, source):
        monkeypatch.setattr(module, "TransferSender", UnpacedSender)
    seed, problem = first_failure("slow-links")
    print(seed, problem[:200])
    assert "no progress" in problem or "has not ended" in problem
    monkeypatch.undo()
    assert play(seed).problems == []


@pytest.mark.parametrize(
    ("pattern", "owner", "name", "fault", "complaint"),
    [
        ("long-outage", scenario, "Timing", partial(Timing, give_up_s=20.0), "they are wrong"),
        ("thin-link", outlet, "FlowWindow", OpenWindow, "no progress"),
        ("flapping", FlapHistory, "flapping", lambda *_: set(), "handovers, moves and restores"),
        ("site-restart", PlanReplication, "_unheld", lambda *_: [], "no progress"),
        ("client-restart", SessionNews, "began", lambda *_: None, "w0"),
        pytest.param(
            "slow-links",
            CopyAllocator,
            "failures_expire_at",
            property(lambda _: 0, lambda *_: None),
            "had room",
            marks=pytest.mark.soak,
        ),
    ],
    ids=[
        "giving up",
        "slow passes for dead",
        "no damping",
        "a restarted former owner",
        "old slots",
        "a failure called no room",
    ],
)
def test_it_fails_when_a_fault_of_recovery_is_put_back(monkeypatch, pattern, owner, name, fault, complaint):
    monkeypatch.setattr(owner, name, fault, raising=owner is not CopyAllocator)
    seed, problem = first_failure(pattern)
    print(seed, problem[:200])
    assert complaint in problem
    monkeypatch.undo()
    assert play(seed).problems == []


def test_a_seed_replays_the_same_every_time():
    lines = list(transcript(3, with_data=True))
    assert lines == list(transcript(3, with_data=True))
    assert any("Adopt w0 r2: m0 " in line for line in lines)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(1466, id="the only controller in range keeps restarting"),
        pytest.param(2249, id="a container dies on a paused node"),
        pytest.param(9363, id="a node that holds nothing stops draining"),
    ],
)
def test_a_seed_with_rare_faults(seed):
    assert play(seed).problems == []
