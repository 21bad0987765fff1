"""The JavaScript session in the seeded fault simulation: beside the Python one, and alone through reloads."""

import dataclasses
import random

import pytest
from msgspec.structs import force_setattr, replace

from device_client.session.engine import Session
from fogtrail.modules.values import encode
from fogtrail.protocol.link_events import Unwatch, Watch
from tests.device_client.web.scripted_session import RELOAD, ScriptedSession
from trials.simulation.faults import rig
from trials.simulation.faults.run import FaultRun
from trials.simulation.faults.scenario import FAULTS_S, pattern_of


def seeds(quick, every):
    # A client that restarts would be a Python one again.
    kept = (seed for seed in range(every) if pattern_of(seed) != "client-restart")
    return [pytest.param(seed, marks=() if seed in quick else pytest.mark.soak) for seed in kept]


def as_phone(device):
    return dataclasses.replace(device.session.identity, runs_modules=False)


class Noted(Session):
    def __init__(self, identity, site):
        super().__init__(identity, site, {}, emulate_coverage=False)
        self.steps, self.outcomes = [], []

    def handle(self, now, event):
        effects = super().handle(now, event)
        self.steps.append((now, event))
        self.outcomes.append(([*map(repr, effects)], self.deadline))
        return effects


@pytest.mark.parametrize("seed", seeds(range(8), 200))
def test_the_same_events_have_the_same_effects(seed, bench):
    assert_same_among_mixed_faults(seed, bench)


@pytest.mark.parametrize("seed", [0, 8], ids=["in a fault_run", "on a thin link"])
def test_large_values_are_cut_and_joined_alike(seed, bench, monkeypatch):
    monkeypatch.setattr(rig, "encode", lambda seq: encode(seq if seq % 25 else bytes(100_000)))
    assert_same_among_mixed_faults(seed, bench)


def assert_same_among_mixed_faults(seed, bench):
    fault_run = FaultRun(seed)
    for app in fault_run.rig.site.catalogue.values() if seed % 2 else ():
        force_setattr(app, "sensor", replace(app.sensor, max_in_flight=1 + seed % 3))
    for device in fault_run.rig.devices.values():
        device.session = Noted(as_phone(device), fault_run.rig.site)
    fault_run.play()
    for device in fault_run.rig.devices.values():
        assert_same_effects(bench, device.session, fault_run.rig.site)


def assert_same_effects(bench, python, site):
    assert python.dataflow.completed
    outcomes = ScriptedSession(bench, python.identity, site).play(python.steps)
    for step, (effects, deadline), expected in zip(python.steps, outcomes, python.outcomes, strict=True):
        assert ([*map(repr, effects)], deadline) == expected, step


class Reloaded(ScriptedSession):
    """A page's connections go with it."""

    watched = frozenset()

    def handle(self, now, event):
        effects = [Unwatch(node) for node in sorted(self.watched)] if event is RELOAD else []
        effects += super().handle(now, event)
        for effect in effects:
            if isinstance(effect, Watch | Unwatch):
                self.watched ^= {effect.node}
        return effects


@pytest.mark.parametrize("seed", seeds([1], 40))
def test_results_are_exact_through_reloads_among_mixed_faults(seed, bench):
    fault_run, chance = FaultRun(seed), random.Random(seed)
    for device in fault_run.rig.devices.values():
        device.session = Reloaded(bench, as_phone(device), fault_run.rig.site)
        for _ in range(8):
            fault_run.rig.timeline.at(chance.uniform(0, 2 + FAULTS_S), device.hear, RELOAD)
    assert fault_run.play().problems == []
    assert fault_run.rig.events("gap")
