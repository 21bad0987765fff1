import asyncio
import contextlib

from broker import loop
from broker.link.layer import Link
from broker.mqtt.directory import Directory
from broker.server.private_broker import PrivateBroker
from fogtrail.protocol import topics
from fogtrail.protocol.control import Drain, Packet
from fogtrail.protocol.link_events import Received, Send
from fogtrail.site import Node, Site
from tests.needs import program


def test_a_node_that_had_telemetry_to_send_while_it_started_still_gets_its_mail(tmp_path):
    program("mosquitto")
    site, me, heard = Site(name="s", nodes=(Node("a", 1, 0.0, 0.0),)), topics.node("a"), []

    async def start(url):
        link = Link(site, Directory(site, url), me, heard.extend, print, emulate=False)
        with contextlib.closing(link):
            assert not link.send_telemetry("a", b"a warning from the runtime")
            assert await link.open_home(1).wait_until_up(30)
            link.carry_out(Send(me, Packet("a", "a", Drain())))
            link.flush()
            await loop.until(lambda: heard, 30)

    with PrivateBroker(tmp_path / "log") as broker:
        asyncio.run(start(broker.url))
    assert heard == [Received(me, Packet("a", "a", Drain()))]
