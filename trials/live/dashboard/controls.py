"""What the operator can do from the page."""

import asyncio
import inspect
import math
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import msgspec
from msgspec import Meta

from broker.loop import until
from edge_node.policies.loading import BUILT_IN, load_policy
from fogtrail.errors import InputError
from fogtrail.files.toml import is_id, suggestion
from fogtrail.protocol.control import Latitude, Longitude
from fogtrail.protocol.records import Event
from fogtrail.site import Mode, Site
from trials.live.dashboard.node_orders import Choice, NodeOrders
from trials.live.dashboard.scene_updates import SceneUpdater
from trials.live.recording.recorder import Recorder

if TYPE_CHECKING:
    from provisioning.fleet.hub import FleetHub

MOST_NOTE_CHARACTERS = 2000
OrderText = Annotated[str, Meta(max_length=200)]


@dataclass(frozen=True)
class Controls:
    """What the caller supports. Each may be async, and may raise an `InputError` for the operator to read."""

    # A walker's id, and where it is to stand.
    drag: Callable[[str, float, float], object] | None = None
    kill: Callable[[str], object] | None = None
    restart: Callable[[str], object] | None = None
    # A name for the trial's folder, which may be empty, and the site with the policy that the nodes confirmed.
    start: Callable[[str, Site], object] | None = None
    stop: Callable[[], object] | None = None
    hub: "FleetHub | None" = None
    phone_port: int = 8443


class _Order(msgspec.Struct, tag_field="do", forbid_unknown_fields=True):
    pass


class Note(_Order, tag="note"):
    text: Annotated[str, Meta(max_length=MOST_NOTE_CHARACTERS)]


class DrainNode(_Order, tag="drain"):
    node: OrderText
    on: bool = True


class Kill(_Order, tag="kill"):
    node: OrderText


class Restart(_Order, tag="restart"):
    node: OrderText


class DragWalker(_Order, tag="drag"):
    walker: OrderText
    lat: Latitude
    lon: Longitude


class StartTrial(_Order, tag="start"):
    policy: OrderText
    migration: Mode
    name: OrderText = ""


class StopTrial(_Order, tag="stop"):
    pass


class Trust(_Order, tag="trust"):
    pass


class Enrol(_Order, tag="enrol"):
    name: OrderText = ""
    app: OrderText = ""


OperatorOrder = Note | DrainNode | Kill | Restart | DragWalker | StartTrial | StopTrial | Trust | Enrol
_decode = msgspec.json.Decoder(OperatorOrder).decode


def read_order(body: bytes) -> OperatorOrder:
    try:
        order: OperatorOrder = _decode(body)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InputError(
            "the order", f"cannot be read ({error})", "Correct it, or reload the page."
        ) from None
    return order


class OrderHandler:
    """Carries out the operator's orders."""

    def __init__(
        self, recorder: Recorder, controls: Controls, watch: SceneUpdater, node_orders: NodeOrders
    ) -> None:
        self._recorder, self._controls, self._watch, self._node_orders = (
            recorder,
            controls,
            watch,
            node_orders,
        )
        self.policies = list(dict.fromkeys((*BUILT_IN, recorder.site.policy)))
        self.offered = ["note", "drain"]
        self.offered += [
            name for name in ("drag", "kill", "restart", "start", "stop") if getattr(controls, name)
        ]
        if controls.hub:
            self.offered += ["trust", "enrol"] if controls.hub.can_enrol else ["trust"]
        # Two operators may press at once.
        self._switching = asyncio.Lock()

    async def obey(self, order: OperatorOrder) -> dict[str, Any]:
        controls, name = self._controls, str(order.__struct_config__.tag)
        if name not in self.offered:
            raise InputError(
                name, "is not offered here", f"This dashboard offers: {', '.join(self.offered)}."
            )
        match order:
            case Note():
                if not order.text.strip():
                    raise InputError("the note", "is empty", "Write something first.")
                self._recorder.note(order.text)
            case DrainNode():
                await self._node_orders.drain(self._node(order.node), order.on)
            case Kill() | Restart():
                await _call(getattr(controls, name), self._node(order.node))
            case DragWalker():
                await self._drag(order)
            case StartTrial():
                async with self._switching:
                    await self._start(order)
            case StopTrial():
                await self._stop()
            case Trust() | Enrol():
                return await self._code(order)
        return {}

    def _node(self, node: str) -> str:
        if node not in (known := self._watch.scene.nodes):
            raise InputError(node, "is not a node of this site", suggestion(node, list(known)))
        return node

    async def _drag(self, order: DragWalker) -> None:
        if order.walker not in (known := [walker.id for walker in self._recorder.site.walkers]):
            raise InputError(order.walker, "is not a walker of this site", suggestion(order.walker, known))
        await _call(self._controls.drag, order.walker, order.lat, order.lon)
        text = f"{order.walker} was dragged off its track, and stands still"
        self._recorder.record(Event(time.monotonic(), "dragged", text, device=order.walker))

    async def _start(self, order: StartTrial) -> None:
        recorder, node_orders, name = self._recorder, self._node_orders, order.name.strip()
        if recorder.folder:
            raise InputError(recorder.folder.name, "is still being recorded", "Stop that trial first.")
        if name and not is_id(name):
            fix = "Use up to 63 letters, digits, dots, dashes and underscores, beginning with a letter or a digit."
            raise InputError(name, "cannot name a trial’s folder", fix)
        if order.policy not in self.policies:
            raise InputError(
                order.policy, "is not a policy of this site", suggestion(order.policy, self.policies)
            )
        load_policy(order.policy, recorder.site.path.parent)
        before = node_orders.wanted
        node_orders.choose(Choice(order.policy, order.migration))
        try:
            await node_orders.confirm()
            site = msgspec.structs.replace(recorder.site, policy=order.policy, migration=order.migration)
            await _call(self._controls.start, name, site)
        except InputError:
            if before:
                node_orders.choose(before)
            raise
        self._watch.follow_trial()

    async def _stop(self) -> None:
        """The next trial may start while this one's report is still being written."""
        async with self._switching:
            if self._recorder.folder is None:
                raise InputError("stop", "no trial is being recorded", "Start one first.")
            stopping = asyncio.create_task(_call(self._controls.stop))
            await until(lambda: stopping.done() or self._recorder.folder is None, math.inf)
        await stopping

    async def _code(self, order: Trust | Enrol) -> dict[str, Any]:
        """An enrolment's secret goes into this one answer, and nowhere else."""
        from provisioning.fleet.qr_code import QrCode, WifiAccess
        from trials.live.phone import trust

        hub, port = self._controls.hub, self._controls.phone_port
        assert hub is not None
        if isinstance(order, Trust):
            link = trust.guide_url(hub, port)
            facts = {"link": link, "fingerprint": trust.fingerprint(hub.authority_der)}
        else:
            enrolment = await asyncio.to_thread(
                hub.enrol, order.name.strip() or None, order.app or None, port=port
            )
            link, facts = enrolment.link, {"device": enrolment.device, "app": enrolment.app}
        wifi = hub.fleet and WifiAccess.of(hub.fleet)
        joining = {"qr": wifi.code.data_uri(), "ssid": wifi.ssid, "password": wifi.password} if wifi else None
        return {**facts, "qr": QrCode(link).data_uri(), "wifi": joining}


async def _call(control: Callable[..., object] | None, *arguments: object) -> None:
    assert control is not None
    outcome: Awaitable[object] | object = control(*arguments)
    if inspect.isawaitable(outcome):
        await outcome
