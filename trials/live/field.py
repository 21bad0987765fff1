"""Records trials in the field, one after another, beside the dashboard and the phones' page."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable
from pathlib import Path

from broker import loop
from broker.mqtt.connection import Endpoint
from edge_node.watchdog import Watchdog
from fogtrail.errors import InputError
from fogtrail.files.toml import is_id
from fogtrail.site import Site
from provisioning.fleet.hub import FleetHub
from trials.live.dashboard.address import Address
from trials.live.dashboard.live import Controls, serve_dashboard
from trials.live.phone.server import serve_phones
from trials.live.phone.trust import fingerprint, guide_url
from trials.live.progress import comment, summary_lines
from trials.live.recording.influx import Influx
from trials.live.recording.recorder import Recorder, Setup

log = logging.getLogger(__name__)

# What arrives while no trial is open is kept too.
_BETWEEN = "between"
_LOOK_EVERY_S = 5.0


class Field:
    """A field recorder, with its dashboard and the phones' page.

    Made on a running loop. A trial that was open when the last recorder ended is resumed.
    """

    def __init__(
        self, site: Site, locate: Callable[[str], Endpoint], root: Path, influx: Influx | None
    ) -> None:
        self._root = root
        self._recorder = Recorder(site, locate, outside=root / _BETWEEN, influx=influx)
        self._recorder.listen(comment)

    async def serve(
        self, hub: FleetHub | None, trial: str | None, address: Address | None, phone_port: int
    ) -> int:
        """Returns the exit status. Without `trial`, an open trial stays open for the next recorder."""
        recorder, stopping = self._recorder, asyncio.Event()
        loop.on_stop_signal(stopping.set)
        try:
            async with contextlib.AsyncExitStack() as stack:
                controls = Controls(start=self.start, stop=self.stop, hub=hub, phone_port=phone_port)
                dashboard = await serve_dashboard(recorder, controls, address)
                stack.push_async_callback(dashboard.close)
                log.info("dashboard: %s", dashboard.url)
                if hub:
                    await self._serve_fleet(hub, phone_port, stack)
                await self._open_first(trial)
                Watchdog().ready()
                stack.callback(asyncio.create_task(self._report_problems()).cancel)
                await stopping.wait()
                if trial and recorder.folder:
                    await self.stop()
        finally:
            if recorder.folder:
                log.info("%s stays open; run this again to go on with it", recorder.folder)
            is_in_influx = await recorder.close()
        if not is_in_influx:
            log.error(
                "InfluxDB lacks some records. They follow when this runs again, or with `fogtrail trial load`."
            )
        return int(not is_in_influx)

    async def start(self, name: str, site: Site) -> None:
        name = name or time.strftime("%Y-%m-%d-%H%M%S")
        if not is_id(name) or name == _BETWEEN:
            raise InputError(
                repr(name), "cannot name a trial", "Use another, of letters, digits, `_`, `.` and `-`."
            )
        await self._recorder.start(self._root / name, Setup("field", broker="mosquitto"), site)
        log.info("recording %s", self._root / name)

    async def stop(self) -> None:
        folder = self._recorder.folder
        if folder is not None:
            print(*summary_lines(await self._recorder.stop()), sep="\n", flush=True)
            log.info("writing the report")
            print(
                f"{'report':<10}{(await asyncio.to_thread(_write_report, folder)).absolute().as_uri()}",
                flush=True,
            )

    async def _open_first(self, trial: str | None) -> None:
        resumed = self._recorder.folder
        if resumed and trial not in (None, resumed.name):
            fix = f"Go on with it by --trial {resumed.name}, and stop it with Ctrl-C or on the dashboard."
            raise InputError(resumed, "is still open", fix)
        if resumed:
            log.info("resuming %s", resumed)
        elif trial:
            await self.start(trial, self._recorder.site)
        else:
            log.info("start a trial on the dashboard; until then, records go to %s", self._root / _BETWEEN)

    async def _serve_fleet(self, hub: FleetHub, port: int, stack: contextlib.AsyncExitStack) -> None:
        stack.push_async_callback((await serve_phones(hub, port=port)).cleanup)
        for node in hub.nodes:
            self._recorder.brokers.add(node)
        brokers = self._recorder.brokers
        stack.callback(asyncio.create_task(hub.follow(brokers.add, brokers.remove)).cancel)
        log.info(
            "phones first open %s, and check this fingerprint: %s",
            guide_url(hub, port),
            fingerprint(hub.authority_der),
        )

    async def _report_problems(self) -> None:
        known: set[str] = set()
        while True:
            await asyncio.sleep(_LOOK_EVERY_S)
            unreachable = self._recorder.brokers.unreachable().items()
            problems = {
                *self._recorder.problems,
                *(f"{node}'s broker cannot be reached ({why}); still trying" for node, why in unreachable),
            }
            for problem in sorted(problems - known):
                log.warning("warning: %s", problem)
            known = problems


def _write_report(folder: Path) -> Path:
    from trials.results.reporting.report import write_report

    return write_report(folder)
