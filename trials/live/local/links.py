"""The links of a local run: the table through which its processes share them, and the record of their use."""

import asyncio
import time
from collections.abc import Callable
from pathlib import Path

from broker.link.link_table import LinkTable
from broker.link.orders import ShareLinks
from fogtrail.link_traces.of_site import site_traces
from fogtrail.network.shared_link import SharedLink
from fogtrail.protocol.records import LinkStatus
from fogtrail.site import Site

_STATUS_EVERY_S = 1.0


class LocalLinks:
    """Every daemon and client is to be told `order`, before any other."""

    def __init__(self, site: Site, folder: Path) -> None:
        # A bad trace is reported here, once, and not by every process.
        site_traces(site)
        traces = {w.id: str(site.resolve(w.link_trace)) for w in site.walkers if w.link_trace}
        nodes, devices = tuple(site.node), tuple(walker.id for walker in site.walkers)
        self.order = ShareLinks(str(folder / "links"), nodes, devices, traces)
        table = LinkTable(Path(self.order.table), nodes, devices)
        self._links = [SharedLink(name, cells) for name in table.links if (cells := table.cells(name))]

    async def watch(self, record: Callable[[LinkStatus], None]) -> None:
        read_at = time.monotonic()
        for link in self._links:
            link.status(read_at, _STATUS_EVERY_S)
        while True:
            await asyncio.sleep(_STATUS_EVERY_S)
            before, read_at = read_at, time.monotonic()
            for link in self._links:
                if status := link.status(read_at, read_at - before):
                    record(status)
