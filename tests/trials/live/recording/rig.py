"""A small site, records for it, and real uplinks on a real broker."""

import asyncio
import contextlib
import socket
import time

from broker.mqtt.connection import Connection, Endpoint
from broker.server.private_broker import PrivateBroker
from broker.telemetry.uplink import Uplink
from fogtrail.modules import values
from fogtrail.protocol import topics
from fogtrail.protocol.records import DeviceStatus, TaskDone
from fogtrail.site_file import load_site
from tests import needs

SITE = """
name = "park <script>"
policy = "dapt"
[[nodes]]
id = "gate"
level = 1
lat = -37.7983
lon = 144.9610
[[nodes]]
id = "pond"
level = 1
lat = -37.7983
lon = 144.9640
[[nodes]]
id = "hall"
level = 2
lat = -37.7993
lon = 144.9625
[[walkers]]
id = "w1"
app = "code/chain.toml"
track = "w1.gpx"
"""
APP = """
name = "chain"
deadline_ms = 20
[modules.total]
run = "chain.py:total"
[[flows]]
from = "sensor"
to = "total"
[[flows]]
from = "total"
to = "actuator"
"""
TRACK = """<gpx version="1.1"><trk><trkseg><trkpt lat="-37.7983" lon="144.9611"/>
<trkpt lat="-37.7983" lon="144.9639"/></trkseg></trk></gpx>"""


def make_site(folder, more=""):
    (folder / "code").mkdir(parents=True)
    (folder / "code/chain.toml").write_text(APP)
    (folder / "code/chain.py").write_text("def total(task, state):\n    return task.seq\n")
    (folder / "w1.gpx").write_text(TRACK)
    (folder / "site.toml").write_text(SITE + more)
    return load_site(folder / "site.toml")


def task(t, seq, device="w1", latency_ms=12.0, value=None, session=1, controller="gate", interrupted=False):
    encoded = values.encode({"total": seq if value is None else value})
    return TaskDone(t, device, session, seq, latency_ms, 0.004, controller, interrupted, 1.0, 0.5, encoded)


def status(t, sent, completed=None, device="w1", lost=0, session=1, **more):
    done = sent - lost if completed is None else completed
    return DeviceStatus(t, device, session, "chain", "gate", sent, done, lost, **more)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def mosquitto(folder):
    needs.program("mosquitto")
    with PrivateBroker(folder / "broker.log") as broker:
        yield Endpoint("127.0.0.1", broker.port)


class Source:
    """A node's or a device's end of the lane."""

    def __init__(self, site, address, endpoint, folder, budget_mb=64):
        names = topics.Topics(site.name)
        self.outbox = names.mail(topics.HUB, "telemetry", address)
        self.uplink = Uplink(address, folder, budget_mb, lambda data: self.link.publish(self.outbox, data))
        inbox = {names.mail(address, "telemetry", topics.HUB): lambda _, data: self.uplink.receive(data)}
        self.link = Connection(lambda: endpoint, address, inbox)
        self.record = self.uplink.record

    async def close(self, timeout_s=30):
        delivered = await self.uplink.close(timeout_s)
        self.link.close()
        return delivered


async def eventually(condition, timeout=30):
    deadline = time.monotonic() + timeout
    while not (found := condition()):
        assert time.monotonic() < deadline, f"still not so after {timeout} s"
        await asyncio.sleep(0.02)
    return found
