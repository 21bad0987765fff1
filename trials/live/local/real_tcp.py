"""A local run whose rates and queues are the kernel's, to hold the emulation against."""

import contextlib
from collections.abc import Awaitable, Callable
from dataclasses import replace as replace_field
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from broker import loop
from broker.mqtt.directory import Directory
from broker.server.private_broker import TUNING, PrivateBroker
from fogtrail.site import Site
from fogtrail.site_copy import save_site
from trials.live.local.addressing import Addressing
from trials.live.local.namespaces import HUB, KernelLinks
from trials.live.local.testbed import RunSettings, Testbed, open_testbed

_PORT = 1883
_ENDLESS_MBPS = 1e9


def run_over_tcp(
    site: Site, settings: RunSettings, script: Callable[[Testbed, KernelLinks], Awaitable[None]]
) -> Testbed:
    """Starts the nodes, awaits `script`, and gives the closed testbed. It blocks, and needs a thread with no loop.

    Not every kernel has netem, so the receivers still add the site's delays, on top of the kernel's time.
    """

    async def run() -> Testbed:
        async with open_testbed(site, replace_field(settings, wire=partial(_wire, links))) as testbed:
            await testbed.start_nodes()
            await script(testbed, links)
        return testbed

    with contextlib.ExitStack() as stack:
        links = KernelLinks(site, stack)
        # Every thread of the run begins in here, and ends with its loop.
        stack.enter_context(links.entered(HUB))
        return loop.run(run())


class _BrokerInNamespace(PrivateBroker):
    def __init__(self, links: KernelLinks, node: str, log_file: Path, settings: Path) -> None:
        super().__init__(log_file, _PORT, lambda: settings)
        self._links, self._node = links, node

    def start(self) -> None:
        with self._links.entered(self._node):
            super().start()


def _wire(links: KernelLinks, site: Site, private: Path, logs: Path) -> Addressing:
    settings = private / "mosquitto.conf"
    settings.write_text(f"listener {_PORT}\nallow_anonymous true\nconnection_messages false\n{TUNING}")
    rates = dict.fromkeys(("device_up_mbps", "device_down_mbps", "node_mbps"), _ENDLESS_MBPS)
    delays_only = replace(
        site,
        links=replace(site.links, emulate_from_level=1, **rates),
        nodes=tuple(replace(node, broker=f"mqtt://{links.address(node.id)}:{_PORT}") for node in site.nodes),
    )
    file = str(save_site(delays_only, private / "site"))
    names = [*site.node, *(walker.id for walker in site.walkers)]
    return Addressing(
        {name: _BrokerInNamespace(links, name, logs / f"broker-{name}.log", settings) for name in site.node},
        {name: [file, f"--id={name}", "--insecure"] for name in names},
        Directory(delays_only).endpoint,
        links.entered,
    )
