"""Both sessions pass the protocol cases. cases/README.md explains their notation."""

from pathlib import Path

import msgspec
import pytest
import yaml

from device_client.session.attachment import DeviceIdentity
from device_client.session.engine import Session
from device_client.session.events import Leave, Moved, Sampled
from fogtrail.application import ACTUATOR, SENSOR, Application, Flow, Module
from fogtrail.modules.values import decode, encode
from fogtrail.protocol import topics
from fogtrail.protocol.control import Beacon, ControlBody, Packet, Whereabouts
from fogtrail.protocol.link_events import Reachable, Received, Send, Unreachable, Unwatch, Watch
from fogtrail.protocol.tasks import Ack, Data
from fogtrail.routes import DEVICE
from fogtrail.site import Limits, Site
from tests.device_client.web.scripted_session import RELOAD, ScriptedSession

FILES = sorted(Path(__file__).with_name("cases").glob("*.yaml"))
CASES = {case["name"]: case for path in FILES for case in yaml.safe_load(path.read_text())}
SHARED = [name for name, case in CASES.items() if not any("reload" in step for step in case["steps"])]
# A session's number is the time in milliseconds, which takes more than 32 bits.
ADA = DeviceIdentity("ada", 1_800_000_000_123, "app", runs_modules=False)


@pytest.mark.parametrize("name", SHARED)
def test_python(name):
    play(CASES[name], lambda site: Session(ADA, site, {}, emulate_coverage=False))


@pytest.mark.parametrize("name", CASES)
def test_javascript(name, bench):
    play(CASES[name], lambda site: ScriptedSession(bench, ADA, site))


def play(case, new_session):
    names = ["m", "n"] if case.get("app") == "fork" else ["m"]
    flows = [flow for name in names for flow in (Flow(SENSOR, name), Flow(name, ACTUATOR))]
    app = Application(name="app", modules=dict.fromkeys(names, Module()), flows=flows)
    session = new_session(
        Site(name="cases", nodes=(), limits=Limits(**case.get("limits", {})), applications={"app": app})
    )
    for step in (running(names) if case.get("running") else []) + case["steps"]:
        effects = [described(effect) for effect in session.handle(step["at"], event_of(step))]
        if (expected := step.get("expect", [])) != "any":
            assert narrowed(effects, expected) == expected, step


def running(modules):
    plan = {"from": "a", "term": 1, "revision": 1, "modules": dict.fromkeys(modules, "a/1")}
    acks = [{"ack": {"target": name, "received": 0}} for name in modules]
    steps = [{"moved": ["a", "b"]}, {"up": "a"}, {"up": "b"}, {"propose": plan}, *acks]
    return [{"at": 0, "expect": "any", **step} for step in steps] + [{"at": 1}]


def event_of(step):
    (kind,) = step.keys() - {"at", "due", "expect"} or {None}
    given, now = step.get(kind), step["at"]
    match kind:
        case None | "leave" | "reload":
            return {"leave": Leave(), "reload": RELOAD}.get(kind)
        case "moved":
            return Moved(Whereabouts(now, 1.0, 2.0), tuple(Beacon(node, 1.0, 2.0, 100.0) for node in given))
        case "up" | "restarted":
            return Reachable(given, 1 if kind == "up" else 2)
        case "down":
            return Unreachable(given)
        case "sample":
            return Sampled(encode(given), step.get("due", now))
    node = given.get("from", "a")
    return Received(topics.node(node), Packet(node, DEVICE, body_of(kind, given)))


def body_of(kind, given):
    stamp, epoch = {"device": ADA.device, "session": ADA.session}, given.get("epoch", 1)
    if kind == "data":
        items = [(encode(value), 0, 0, False) for value in given["items"]]
        first, gap = given["first"], given.get("gap", 0)
        return Data(
            *stamp.values(), given["source"], ACTUATOR, epoch, first, gap, items, first + gap + len(items)
        )
    if kind == "ack":
        counts = given["received"], given["received"], given.get("durable", 0)
        return Ack(*stamp.values(), SENSOR, given["target"], epoch, *counts, given.get("resend", False))
    if kind == "propose":
        modules = {name: assignment(text) for name, text in given.get("modules", {}).items()}
        plan = {
            **stamp,
            "app": "app",
            "controller": given["from"],
            "deployed": True,
            **given,
            "modules": modules,
        }
        given = {"term": given["term"], "plan": plan}
    return msgspec.convert({"type": kind, **stamp, **given}, ControlBody)


def assignment(text):
    places = (place.split("/") for place in text.split(" > "))
    owner, *moving = ({"node": node, "incarnation": 1, "epoch": int(epoch)} for node, epoch in places)
    move = {"destination": moving[0], "mode": "live"} if moving else None
    return {"owner": owner, "backup": {"node": "b", "incarnation": 1, "epoch": 99}, "move": move}


def described(effect):
    if isinstance(effect, Watch | Unwatch):
        return {type(effect).__name__.lower(): effect.node}
    if not isinstance(effect, Send):
        fields = msgspec.structs.asdict(effect)
        return {
            type(effect).__name__: fields | ({"value": decode(effect.value)} if "value" in fields else {})
        }
    body = effect.packet.body
    fields = {"via": topics.id_of(effect.hop), "to": effect.packet.to, **msgspec.structs.asdict(body)}
    if isinstance(body, Data):
        fields["items"] = [decode(item[0]) for item in body.items]
    return {type(body).__name__.lower(): msgspec.to_builtins(fields)}


def narrowed(found, expected):
    """`found` with only the fields that `expected` names, and floats without their rounding noise."""
    if isinstance(found, dict) and isinstance(expected, dict) and expected.keys() <= found.keys():
        return {key: narrowed(found[key], expected[key]) for key in expected}
    if isinstance(found, list) and isinstance(expected, list) and len(found) == len(expected):
        return [narrowed(*pair) for pair in zip(found, expected, strict=True)]
    return round(found, 6) if isinstance(found, float) else found
