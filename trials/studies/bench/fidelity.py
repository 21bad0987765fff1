"""How near the simulator comes to a live run: from the site file alone, and replaying the trial."""

import math
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from fogtrail.protocol.records import Handover
from fogtrail.site import Links, Model, Walker
from trials.results.store.reader import Trial
from trials.simulation.simulator.output import simulate_into
from trials.simulation.simulator.replay import open_replay
from trials.simulation.simulator.simulation import Simulation
from trials.studies.bench.bench import Bench, roomy_node, standing, walk
from trials.studies.bench.figure import Figure, brief

_SECONDS, _SPACING_M = 20, 300


async def fidelity(bench: Bench) -> AsyncIterator[Figure]:
    """One walker passes four nodes of two slots each, on the default emulated links."""
    street = [roomy_node(name, 1, _SPACING_M * index, slots=2) for index, name in enumerate("abcd")]
    model = Model(overhead_ms=await _overhead_ms(bench))
    yield Figure.of("`model.overhead_ms` of this machine", "ms", [model.overhead_ms])
    ends = ((0, street[0]), (_SECONDS, street[-1]))
    rows = (f"2000-01-01T00:00:{second:02}Z,{node.lat:.6f},{node.lon:.6f}\n" for second, node in ends)
    (bench.folder / "street.csv").write_text("time,lat,lon\n" + "".join(rows))
    for length, name in ((1, "one module"), (3, "three modules")):
        walker = Walker("w", bench.chain(length), "street.csv")
        site = bench.site([walker], (*street, roomy_node("parent", 2)), links=Links())
        async with bench.testbed(site, _SECONDS) as testbed:
            await walk(testbed)
        live = testbed.settings.out
        replay = open_replay(live, bench.folder)
        for how, simulation, target in (
            ("no overhead", Simulation(site, _SECONDS), {}),
            ("simulated", Simulation(replace(site, model=model), _SECONDS), {"at_most": 10.0}),
            ("replayed", Simulation(replay.site, replay.seconds, replay.measured), {"at_most": 5.0}),
        ):
            out = live.with_name(f"{live.name}-{how}")
            ours_ms, live_ms = _median_ms(simulate_into(out, simulation, {})), _median_ms(testbed.summary)
            note = f"{brief(ours_ms)} ms; live {brief(live_ms)} ms"
            error = 100 * abs(ours_ms / live_ms - 1)
            yield Figure.of(f"{name}, {how}: median off by", "%", [error], note, **target)
            differing, note = _handovers(out) ^ _handovers(live), f"of {testbed.summary['handovers']}"
            yield Figure.of(f"{name}, {how}: other handovers", "", [len(differing)], note, at_most=0)


async def _overhead_ms(bench: Bench) -> float:
    """What each further empty module adds to a task, on one node and with no emulated delay."""
    medians_ms = []
    for length in (1, 4):
        async with bench.testbed(bench.site([standing("w", bench.chain(length))]), bench.seconds) as testbed:
            await walk(testbed)
        medians_ms.append(_median_ms(testbed.summary))
    return max(0.0, (medians_ms[1] - medians_ms[0]) / 3)


def _median_ms(summary: dict[str, Any]) -> float:
    return float(summary["latency_with_lost_ms"]["p50"] or math.inf)


def _handovers(folder: Path) -> set[tuple[int, str | None, str]]:
    with Trial(folder) as trial:
        return {(n, each.source, each.destination) for n, each in enumerate(trial.records(Handover))}
