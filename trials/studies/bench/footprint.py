"""What the testbed takes when it has little to do: memory, CPU, and the wait for a first result."""

import asyncio
import sys
import time
from collections.abc import AsyncIterator

import psutil

from edge_node.runtimes.selection import containers_of
from fogtrail.errors import RunError
from trials.live.local.addressing import state_folder
from trials.live.local.testbed import Testbed
from trials.studies.bench.bench import ONE_NODE, Bench, roomy_node, standing
from trials.studies.bench.figure import Figure

MIB = 2**20


def daemon_processes(testbed: Testbed) -> dict[str, psutil.Process]:
    daemons = {name: node.daemon for name, node in testbed.nodes.items()}
    return {name: psutil.Process(daemon.process.pid) for name, daemon in daemons.items() if daemon}


def module_processes(testbed: Testbed, node: str) -> list[psutil.Process]:
    pids = (container.pid for container in containers_of(testbed.nodes[node].state))
    return [psutil.Process(pid) for pid in pids if pid]


def _cpu_s(process: psutil.Process) -> float:
    times = process.cpu_times()
    return float(times.user + times.system)


async def idle_daemon(bench: Bench) -> AsyncIterator[Figure]:
    """Four nodes with TLS that each watch the other three, and report to a recorder."""
    nodes = (*ONE_NODE, roomy_node("b", 1, 100), roomy_node("c", 1, 200))
    async with bench.testbed(bench.site([], nodes, apps=("ecg",)), None, secure=True) as testbed:
        daemons = list(daemon_processes(testbed).values())
        await asyncio.sleep(2)
        began_at, before_s = time.monotonic(), [_cpu_s(daemon) for daemon in daemons]
        await asyncio.sleep(2 * bench.rounds * bench.seconds)
        spent_s = [_cpu_s(daemon) - before for daemon, before in zip(daemons, before_s, strict=True)]
        percent = [100 * spent / (time.monotonic() - began_at) for spent in spent_s]
        resident_mib = [daemon.memory_info().rss / MIB for daemon in daemons]
    yield Figure.of("idle daemon, resident memory", "MiB", resident_mib, at_most=50)
    yield Figure.of("idle daemon, CPU", "% of a core", percent, at_most=1)


async def first_result(bench: Bench) -> AsyncIterator[Figure]:
    """The first client starts the containers, which then stay up for the later ones."""
    async with bench.testbed(bench.site([standing("w", "ecg")]), None) as testbed:
        cold_s, *warm_s = [await _start_client(testbed) for _ in range(1 + 2 * bench.rounds)]
        processes = await asyncio.to_thread(module_processes, testbed, "a")
        resident_mib = [process.memory_info().rss / MIB for process in processes]
    yield Figure.of("an ecg module's container, resident memory", "MiB", resident_mib, at_most=20)
    note = f"{cold_s:.2f} s where its four containers have to start"
    yield Figure.of("from starting a client to its first result", "s", warm_s, note, at_most=1)


async def _start_client(testbed: Testbed) -> float:
    arguments = [
        *testbed.addressing.arguments["w"],
        f"--state={state_folder(testbed.private, 'w')}",
        "--seconds=0.5",
    ]
    began_at, pipe = time.monotonic(), asyncio.subprocess.PIPE
    client = await asyncio.create_subprocess_exec(
        sys.executable, "-P", "-m", "trials", "device", *arguments, stdout=pipe, stderr=pipe
    )
    assert client.stdout is not None
    has_result, took_s = await client.stdout.readline(), time.monotonic() - began_at
    _, said = await client.communicate()
    if not has_result:
        raise RunError(
            "the client", f"gave no result: {said.decode(errors='replace').strip()}", "Run it again."
        )
    return took_s
