"""The dashboard beside a running recorder."""

import asyncio
import contextlib
import hmac
import shutil
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, cast

import msgspec
from aiohttp import web

from fogtrail.errors import InputError
from fogtrail.protocol.records import Event
from fogtrail.site import MODES, Mode
from trials.live.dashboard import frames, server
from trials.live.dashboard.address import Address
from trials.live.dashboard.alerts import Alert
from trials.live.dashboard.controls import Controls, OrderHandler, read_order
from trials.live.dashboard.frames import Focus, PageFrame
from trials.live.dashboard.node_orders import Choice, NodeOrders
from trials.live.dashboard.scene import STANDING
from trials.live.dashboard.scene_updates import SceneUpdater
from trials.live.recording.recorder import Recorder
from trials.results.store.schema import TrialFacts

if TYPE_CHECKING:
    from provisioning.fleet.hub import FleetHub

__all__ = ["Controls", "Dashboard", "serve_dashboard"]

# Positions go out at each tick, and the rest at every third.
_TICK_S, _TICKS_FOR_FIGURES = 1 / 3, 3
_LOW_DISK_MB = 500


async def serve_dashboard(
    recorder: Recorder, controls: Controls | None = None, address: Address | None = None
) -> "Dashboard":
    """Call it before the recorder has had time to store anything new, and `close` it before the recorder."""
    dashboard = Dashboard(recorder, controls or Controls())
    await dashboard.open(address or Address())
    return dashboard


class Dashboard:
    """The live dashboard of one recorder."""

    def __init__(self, recorder: Recorder, controls: Controls) -> None:
        self.url = ""
        self._recorder, self._controls = recorder, controls
        self._watch = SceneUpdater(recorder)
        self._node_orders = NodeOrders(recorder, self._is_speaker, self._watch.hear_presence)
        self._order_handler = OrderHandler(recorder, controls, self._watch, self._node_orders)
        self._closing = asyncio.Event()
        self._free_mb = float("inf")
        if controls.start:
            self._node_orders.wanted = Choice(recorder.site.policy, recorder.site.migration)
            self._watch.on_trial = self._open_trial

    async def open(self, address: Address) -> None:
        await self._watch.begin()
        routes = [web.get("/api/stream", self._stream, allow_head=False), web.post("/api/order", self._order)]
        identity = _identity(self._controls.hub) if self._controls.hub else None
        self._server = await server.serve(routes, address, is_live=True, identity=identity)
        self.url = self._server.url
        self._plan_repair = asyncio.create_task(self._keep_up())

    async def close(self) -> None:
        """Those who are watching get a last frame, which says that it is the last."""
        self._closing.set()
        self._plan_repair.cancel()
        await self._server.close()

    def frame(self, focus: Focus, *, with_figures: bool = True) -> PageFrame:
        moment = self._watch.moment()
        frame = {"trial": self._trial(), **frames.positions(moment, focus)}
        if with_figures:
            site = self._recorder.site
            frame |= frames.figures(moment, focus)
            frame["alerts"] = [*self._own_alerts(), *frame["alerts"]]
            frame["site"] = frames.site_section(site)
            frame["controls"] = [] if self._closing.is_set() else self._order_handler.offered
            frame["choices"] = {
                "policy": self._order_handler.policies,
                "migration": MODES,
                "app": list(site.catalogue),
            }
        return frame

    def _trial(self) -> PageFrame:
        watch, site = self._watch, self._recorder.site
        facts, wanted = watch.facts, self._node_orders.wanted
        running = wanted or facts or site
        return {
            "state": "idle" if facts is None else "recording" if watch.stopped_at is None else "stopped",
            "name": facts and facts.name,
            "mode": facts and facts.setup.mode,
            "seconds": facts and facts.setup.seconds,
            "policy": running.policy,
            "migration": running.migration,
            "closed": self._closing.is_set(),
        }

    def _own_alerts(self) -> Iterator[Alert]:
        for problem in self._recorder.problems:
            title = "The disk is full" if "cannot write" in problem else "InfluxDB is unavailable"
            yield Alert(title, "error", title, "", problem)
        if self._free_mb < _LOW_DISK_MB:
            fix = "Free some space on the recorder’s disk. Once it is full, records wait in their spools."
            yield Alert(
                "disk-low", "warning", "The disk is nearly full", f"{self._free_mb:,.0f} MB left", fix
            )
        if differing := ", ".join(self._node_orders.differing):
            fix = f"It is being told to use {self._node_orders.wanted}. If this stays, deploy the site again."
            yield Alert(f"policy/{differing}", "warning", "Node on another policy", differing, fix)

    def _is_speaker(self, via: str, node: str) -> bool:
        """In a fleet each node has a broker of its own, which speaks for no other."""
        return node in self._watch.scene.nodes and (via == node or self._controls.hub is None)

    def _open_trial(self, facts: TrialFacts) -> None:
        """Writes down what the trial inherits, since the records that said so went to an earlier folder."""
        now, choice = time.monotonic(), Choice(facts.policy, cast(Mode, facts.migration))
        self._node_orders.choose(choice)
        if confirmed := sorted({*self._node_orders.present} - {*self._node_orders.differing}):
            text = f"{len(confirmed)} of {len(self._watch.scene.nodes)} nodes have confirmed {choice}"
            self._recorder.record(
                Event(now, "policy", text, data={**choice._asdict(), "confirmed": confirmed})
            )
        for name, walker in self._watch.scene.walkers.items():
            if placed := {module: node for module, (node, _) in walker.modules.items() if node}:
                text = f"{name} begins with " + ", ".join(
                    f"{module} on {node}" for module, node in placed.items()
                )
                self._recorder.record(Event(now, STANDING, text, device=name, data=placed))

    async def _keep_up(self) -> None:
        """All that is done while nobody watches."""
        while True:
            with contextlib.suppress(OSError, InputError):
                scene = self._watch.moment().scene
                if hub := self._controls.hub:
                    for node in hub.nodes.values():
                        scene.admit(node)
                    for revoked in scene.nodes.keys() - hub.nodes.keys():
                        del scene.nodes[revoked]
                if folder := self._watch.folder:
                    self._free_mb = shutil.disk_usage(folder).free / 1e6
            await asyncio.sleep(1)

    async def _stream(self, request: web.Request) -> web.StreamResponse:
        """A line of JSON for each tick, with the sections that have changed. A slow viewer just gets fewer."""
        response = web.StreamResponse(headers={"Content-Type": "application/x-ndjson"})
        focus, sent, tick = server.focus_of(request), dict[str, bytes](), 0
        with contextlib.suppress(ConnectionError):
            await response.prepare(request)
            while True:
                is_last = self._closing.is_set()
                frame = self.frame(focus, with_figures=is_last or tick % _TICKS_FOR_FIGURES == 0)
                encoded = {name: msgspec.json.encode(section) for name, section in frame.items()}
                changed = {
                    name: msgspec.Raw(text) for name, text in encoded.items() if sent.get(name) != text
                }
                await response.write(msgspec.json.encode(changed) + b"\n")
                if is_last:
                    break
                sent, tick = sent | encoded, tick + 1
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._closing.wait(), _TICK_S)
        return response

    async def _order(self, request: web.Request) -> web.Response:
        return server.answer(await self._order_handler.obey(read_order(await request.read())))


def _identity(hub: "FleetHub") -> server.ServerIdentity:
    key = (hub.bundle.keys / "web.key").read_bytes()
    return server.ServerIdentity(
        hub.host, hub.web_context(), hmac.digest(key, b"dashboard", "sha256").hex()[:32]
    )
