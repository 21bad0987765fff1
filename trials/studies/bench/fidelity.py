"""How near the simulator comes to a live run: from the site file alone, and replaying the trial."""

import math
from collections.abc import AsyncIterator, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from fogtrail.protocol.records import Handover
from fogtrail.site import Links, Model, Walker
from trials.results.store.reader import Trial
from trials.simulation.simulator.output import simulate_into
from trials.simulation.simulator.replay import open_replay
from trials.simulation.simulator.simulation import Simulation
from trials.studies.bench import link_scenarios as scenarios
from trials.studies.bench.bench import Bench, roomy_node, standing, walk
from trials.studies.bench.figure import Figure, brief

_SECONDS, _SPACING_M = 20, 300


async def fidelity(bench: Bench, trace: Path | None = None) -> AsyncIterator[Figure]:
    """Five sites whose links decide the latency. `trace` stands in for the made-up cellular trace."""
    model = await _measured_model(bench)
    yield Figure.of("`model.overhead_ms` of this machine", "ms", [model.overhead_ms])
    cellular = scenarios.CELLULAR._replace(
        site=partial(scenarios.cellular, trace=str(trace.absolute()) if trace else None)
    )
    for scenario in (scenarios.IDLE, scenarios.LOADED, scenarios.OVERFULL, cellular, scenarios.RADIO_WALK):
        site = scenario.site(bench, scenario.seconds)
        async with bench.testbed(site, scenario.seconds) as testbed:
            await walk(testbed)
        out = testbed.settings.out.with_name(f"{testbed.settings.out.name}-simulated")
        simulated = simulate_into(out, Simulation(replace(site, model=model), scenario.seconds), {})
        for figure in latency_figures(scenario.name, simulated, testbed.summary, "live", p50=10.0, p99=25.0):
            yield figure


def latency_figures(
    name: str, ours: dict[str, Any], reference: dict[str, Any], called: str, **targets: float
) -> Iterator[Figure]:
    """How far one summary's median and p99 are from another's. A lost task counts as endless."""
    for key, label in (("p50", "median"), ("p99", "p99")):
        ours_ms, their_ms = _quantile_ms(ours, key), _quantile_ms(reference, key)
        error = 100 * abs(ours_ms / their_ms - 1) if max(ours_ms, their_ms) < math.inf else math.inf
        note = f"{brief(ours_ms)} ms; {called} {brief(their_ms)} ms"
        note += "; this machine was overloaded" * (ours["overloaded"] or reference["overloaded"])
        target = {"at_most": targets[key]} if key in targets else {}
        yield Figure.of(f"{name}: {label} off by", "%", [error], note, **target)


async def replay(bench: Bench) -> AsyncIterator[Figure]:
    """One walker passes four nodes of two slots each, on the default emulated links."""
    street = [roomy_node(name, 1, _SPACING_M * index, slots=2) for index, name in enumerate("abcd")]
    model = await _measured_model(bench)
    yield Figure.of("`model.overhead_ms` of this machine", "ms", [model.overhead_ms])
    track = scenarios.write_track(bench, street[0], street[-1], _SECONDS)
    for length, name in ((1, "one module"), (3, "three modules")):
        walker = Walker("w", bench.chain(length), track)
        site = bench.site([walker], (*street, roomy_node("parent", 2)), links=Links())
        async with bench.testbed(site, _SECONDS) as testbed:
            await walk(testbed)
        live = testbed.settings.out
        again = open_replay(live, bench.folder)
        for how, simulation, target in (
            ("no overhead", Simulation(site, _SECONDS), {}),
            ("simulated", Simulation(replace(site, model=model), _SECONDS), {"at_most": 10.0}),
            ("replayed", Simulation(again.site, again.seconds, again.measured), {"at_most": 5.0}),
        ):
            out = live.with_name(f"{live.name}-{how}")
            ours_ms, live_ms = _quantile_ms(simulate_into(out, simulation, {})), _quantile_ms(testbed.summary)
            note = f"{brief(ours_ms)} ms; live {brief(live_ms)} ms"
            error = 100 * abs(ours_ms / live_ms - 1)
            yield Figure.of(f"{name}, {how}: median off by", "%", [error], note, **target)
            differing, note = _handovers(out) ^ _handovers(live), f"of {testbed.summary['handovers']}"
            yield Figure.of(f"{name}, {how}: other handovers", "", [len(differing)], note, at_most=0)


async def _measured_model(bench: Bench) -> Model:
    """What each further empty module adds to a task, on one node and with no emulated delay."""
    medians_ms = []
    for length in (1, 4):
        async with bench.testbed(bench.site([standing("w", bench.chain(length))]), bench.seconds) as testbed:
            await walk(testbed)
        medians_ms.append(_quantile_ms(testbed.summary))
    return Model(overhead_ms=max(0.0, (medians_ms[1] - medians_ms[0]) / 3))


def _quantile_ms(summary: dict[str, Any], key: str = "p50") -> float:
    return float(summary["latency_with_lost_ms"][key] or math.inf)


def _handovers(folder: Path) -> set[tuple[int, str | None, str]]:
    with Trial(folder) as trial:
        return {(n, each.source, each.destination) for n, each in enumerate(trial.records(Handover))}
