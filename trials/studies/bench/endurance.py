"""Many nodes at once, and a few for a long time."""

import asyncio
import itertools
import logging
import re
import statistics
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Iterator
from typing import Any

import psutil
from msgspec.structs import replace
from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from edge_node.runtimes.selection import containers_of
from fogtrail.application import load_application
from fogtrail.modules.loading import copy_application
from fogtrail.site import Fault, Links, Timing, Walker
from trials.live.local.testbed import Testbed
from trials.planning.paper import paper_site
from trials.studies.bench.bench import Bench, roomy_node, walk, wrong_results
from trials.studies.bench.figure import Figure, brief
from trials.studies.bench.footprint import MIB, daemon_processes

log = logging.getLogger(__name__)

_FAULT_EVERY_S = 20.0
# What each may grow by between the soak's second quarter and its last, for the whole site. Containers and
# connections come and go with the walkers, and Python keeps some of the memory that it frees.
_SLACK = {"memory": 10.0, "descriptors": 12.0, "containers": 3.0, "retained messages": 0.0}


async def scale(bench: Bench, seconds: float, rate_hz: float) -> AsyncIterator[Figure]:
    """The paper's 37 nodes and 80 walkers, with `ecg` slowed down, and heartbeats to match."""
    app = copy_application(load_application("ecg"), bench.folder / "slow-ecg")
    app.write_text(re.sub(r"interval_ms = \S+", f"interval_ms = {1000 / rate_hz}", app.read_text()))
    timing = Timing(
        heartbeat_s=3, silence_s=15, retry_s=2, checkpoint_s=10, report_s=2, handover_lead_s=8, start_s=120
    )
    site = replace(paper_site(app=str(app)), timing=timing, migration="live")
    # Every node would otherwise offer a share of the one machine's free memory, as it was at that node's start.
    site = replace(site, nodes=tuple(replace(node, ram_mb=1e6) for node in site.nodes))
    async with bench.testbed(site, seconds) as testbed:
        await walk(testbed)
    summary = testbed.summary
    note = _through(summary)
    yield Figure.of(
        f"37 nodes, 80 walkers at {rate_hz:g} Hz: wrong or lost",
        "",
        [wrong_results(testbed)],
        note,
        at_most=0,
    )
    latency = summary["latency_ms"]
    overload = "; this machine was the bottleneck, so lower --rate-hz" if summary["overloaded"] else ""
    yield Figure.of(
        "their median latency", "ms", [latency["p50"]], f"p99 {brief(latency['p99'])} ms{overload}"
    )


async def soak(bench: Bench, minutes: float) -> AsyncIterator[Figure]:
    """Two walkers run up and down a street of four nodes, with a fault every 20 s."""
    street = [roomy_node(name, 1, 250 * index, slots=3) for index, name in enumerate("abcd")]
    app = bench.chain(2, 50, "ballast", params={"state_mb": 0.5, "interval_ms": 50})
    walkers = [Walker(name, app, speed_mps=(20, 40)) for name in ("w1", "w2")]
    first, last = street[0], street[-1]
    area = (first.lat - 0.0005, first.lon, first.lat + 0.0005, last.lon)
    site = bench.site(walkers, (*street, roomy_node("parent", 2, 375)), links=Links(), area=area)
    samples: dict[str, list[float]] = defaultdict(list)
    async with bench.testbed(site, minutes * 60) as testbed:
        await testbed.start_walkers()
        began_at, faults = await testbed.begin(), _faults()
        while (elapsed_s := time.monotonic() - began_at) < minutes * 60 - _FAULT_EVERY_S:
            testbed.inflict(next(faults))
            await asyncio.sleep(_FAULT_EVERY_S - 1)
            for name, value in (await _take_stock(testbed)).items():
                samples[name].append(value)
            log.info(
                "%.0f s: %s",
                max(0.0, elapsed_s),
                ", ".join(f"{brief(values[-1])} {name}" for name, values in samples.items()),
            )
        await testbed.wait()
    for name, values in samples.items():
        quarter = max(1, len(values) // 4)
        early, late = (
            statistics.median(values[quarter : 2 * quarter] or values),
            statistics.median(values[-quarter:]),
        )
        unit, note = "MiB" if name == "memory" else "", f"from {brief(early)} to {brief(late)}"
        yield Figure.of(f"soak: growth in {name}", unit, [late - early], note, at_most=_SLACK[name])
    note = f"{_through(testbed.summary)}, with {len(samples['memory'])} faults"
    yield Figure.of("soak: results wrong or lost", "", [wrong_results(testbed)], note, at_most=0)


def _through(summary: dict[str, Any]) -> str:
    moves = f"{summary['handovers']} handovers and {summary['migrations']} migrations"
    return f"of {summary['tasks']['sent']:,}, through {moves}"


def _faults() -> Iterator[Fault]:
    """Only `b` is restarted, since a restart would hide what the other daemons had leaked."""
    for node in itertools.cycle(("a", "c", "parent", "d")):
        yield Fault("restart-node", target="b")
        yield Fault("pause-node", target=node, for_s=4)
        yield Fault("kill-container", target=node)
        yield Fault("kill-broker", target=node, for_s=3)
        yield Fault("cut-link", target=node, for_s=4)
        yield Fault("degrade-link", target=node, for_s=8, loss=0.05, delay_ms=20)
        yield Fault("fail-migrations", for_s=15, share=0.3)


async def _take_stock(testbed: Testbed) -> dict[str, float]:
    daemons, retained = daemon_processes(testbed), set[tuple[str, str]]()
    clients = (psutil.Process(client.process.pid) for client in testbed.clients.values())
    processes = [*(daemon for name, daemon in daemons.items() if name != "b"), *clients]
    containers = [await asyncio.to_thread(containers_of, node.state) for node in testbed.nodes.values()]
    for name in testbed.nodes:
        retained |= {
            (name, topic)
            for topic in await asyncio.to_thread(_retained, testbed.addressing.brokers[name].port)
        }
    return {
        "memory": sum(process.memory_info().rss for process in processes) / MIB,
        "descriptors": sum(process.num_fds() for process in processes),
        "containers": sum(map(len, containers)),
        "retained messages": len(retained),
    }


def _retained(port: int) -> set[str]:
    """A broker sends what it has retained before anything newer, so the first newer message ends the list."""
    found: set[str] = set()

    def on_message(client: Client, _: object, message: MQTTMessage) -> None:
        if message.retain:
            found.add(message.topic)
        elif client.is_connected():
            client.disconnect()

    # paho's `subscribe.callback` would log an error for each disconnection that we ask for.
    listener = Client(CallbackAPIVersion.VERSION2)
    listener.on_message = on_message
    listener.connect("127.0.0.1", port)
    listener.subscribe("#")
    listener.loop_forever()
    return found
