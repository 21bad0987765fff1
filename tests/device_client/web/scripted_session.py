"""The JavaScript session, behind the Python session's calls and types."""

import json
from types import SimpleNamespace

import msgspec

from broker.link import wire
from device_client.session.events import Leave, Moved, Sampled
from fogtrail.protocol import topics
from fogtrail.protocol.link_events import Reachable, Received, Send, Unreachable, Unwatch, Watch
from fogtrail.protocol.plan import Plan
from fogtrail.protocol.records import AnyRecord
from trials.live.phone.settings import phone_settings

RELOAD = "reload"


class ScriptedSession:
    def __init__(self, bench, identity, site):
        self._bench = bench
        settings = phone_settings(site, site.catalogue[identity.app], [])
        who = {"device": identity.device, "session": identity.session, "app": identity.app}
        self._number = bench.evaluate("given => bench.open(...given)", [who, settings])
        self.deadline = None
        self.play([])

    def handle(self, now, event):
        ((effects, self.deadline),) = self.play([(now, event)])
        return effects

    def play(self, steps):
        """The effects of each step, and the deadline after it."""
        given = msgspec.json.encode([self._number, [(now, _for_script(event)) for now, event in steps]])
        script = "given => JSON.stringify(bench.play(...JSON.parse(given)))"
        answer = json.loads(self._bench.evaluate(script, given.decode()))
        plan = msgspec.convert(answer["plan"], Plan | None)
        self.attachment = SimpleNamespace(plan=plan, is_closed=answer["is_closed"], controller=None)
        self.dataflow = SimpleNamespace(**answer["flow"])
        return [([*map(_from_script, each["effects"])], each["deadline"]) for each in answer["outcomes"]]


def _for_script(event):
    match event:
        case Sampled():
            return {"type": "sampled", "value": event.value.hex(), "due": event.due, "more": event.more}
        case Moved():
            return {"type": "moved", **msgspec.structs.asdict(event)}
        case Received():
            lane = wire.lane_of(event.packet.body)
            (payload,) = wire.encode(lane, [event.packet])
            sender = topics.id_of(event.sender)
            return {"type": "received", "sender": sender, "lane": lane, "payload": payload.hex()}
        case Reachable() | Unreachable():
            return {
                "type": "liveness",
                "node": event.node,
                "incarnation": getattr(event, "incarnation", None),
            }
        case Leave():
            return {"type": "leave"}
    return event


def _from_script(effect):
    if effect["type"] == "send":
        (packet,) = wire.decode(effect["lane"], bytes.fromhex(effect["payload"]))
        return Send(topics.node(effect["hop"]), packet)
    if effect["type"] == "record":
        return msgspec.msgpack.decode(bytes.fromhex(effect["payload"]), type=AnyRecord)
    return {"watch": Watch, "unwatch": Unwatch}[effect["type"]](effect["node"])
