"""How near the emulation comes to real TCP, between network namespaces that the kernel's `tbf` shapes."""

import asyncio
from collections.abc import AsyncIterator

from fogtrail.errors import InputError
from trials.live.local.namespaces import namespaces_problem
from trials.live.local.real_tcp import run_over_tcp
from trials.studies.bench import link_scenarios as scenarios
from trials.studies.bench.bench import Bench, walk
from trials.studies.bench.fidelity import latency_figures
from trials.studies.bench.figure import Figure

SCENARIOS = (
    scenarios.IDLE,
    scenarios.LOADED,
    scenarios.OVERFULL,
    scenarios.OVERFULL_BACKHAUL,
    scenarios.THIN_ACCESS,
)


async def tcp(bench: Bench) -> AsyncIterator[Figure]:
    if problem := namespaces_problem():
        raise InputError("fogtrail bench tcp", problem, "Run it with sudo, on a machine that has them.")
    for scenario in SCENARIOS:
        site = scenario.site(bench, scenario.seconds)
        async with bench.testbed(site, scenario.seconds) as emulated:
            await walk(emulated)
        settings = bench.settings(scenario.seconds)
        real = await asyncio.to_thread(run_over_tcp, site, settings, lambda testbed, _: walk(testbed))
        for figure in latency_figures(scenario.name, emulated.summary, real.summary, "real TCP", p50=15.0):
            yield figure
