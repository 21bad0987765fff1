"""A fleet that changes while it runs: nodes are off, join, move, drain and are revoked."""

import asyncio
import json
import shutil
import signal
import socket
import socketserver
import threading
from datetime import UTC, datetime

import pytest

from broker import loop
from provisioning.fleet.enrolment import revoke
from provisioning.fleet.hub import FleetHub
from provisioning.fleet.operations import drain, survey, wait_until_up
from tests.needs import fogtrail, until
from tests.provisioning.fleet.rig import LAPTOPS, LAT, LON, Rig, loopback_host, node_entry
from trials.live.recording.brokers import Brokers


def users(rig):
    return {report.id: report.users for report in survey(rig.fleet, send=False)}


@pytest.fixture
def pair(tmp_path):
    with Rig(tmp_path, [node_entry("gate", loopback_host()), node_entry("lake", loopback_host(), 80)]) as rig:
        rig.enrol("w1")
        yield rig


def test_a_node_that_was_off_learns_of_a_revocation_from_a_neighbour_and_keeps_it(pair):
    [lost] = pair.enrol("lost")
    card = shutil.copytree(pair.path / "nodes/lake", pair.folder / "card")
    pair.start("gate")
    revoke(pair.fleet, ["lost"])
    assert wait_until_up(pair.fleet, "gate", 60)
    assert [(report.state, report.confirmed) for report in survey(pair.fleet)] == [
        ("up", True),
        ("unreachable", False),
    ]

    pair.start("lake", card)
    pair.wait("lake")
    assert not pair.device("lake", LAPTOPS, lost).is_in

    pair.kill("gate")
    pair.kill("lake")
    pair.start("lake", card)
    pair.wait("lake")
    assert not pair.device("lake", LAPTOPS, lost).is_in


def test_a_node_added_later_is_learnt_of_by_nodes_laptops_and_the_hub(tmp_path):
    with Rig(tmp_path, [node_entry("gate", loopback_host())]) as rig:
        rig.enrol("w1")
        rig.start("gate", shutil.copytree(rig.path / "nodes/gate", tmp_path / "card"))
        hub = FleetHub.open(shutil.copytree(rig.path / "hub", tmp_path / "hub"))
        walk = rig.walk()
        walk.goes_on()

        rig.entries.append(node_entry("lake", loopback_host(), 80))
        rig.provision()
        rig.start("lake")
        rig.wait("gate", "lake")

        async def first_to_join():
            joined = asyncio.Queue()
            following = asyncio.create_task(hub.follow(joined.put_nowait))
            node = await asyncio.wait_for(joined.get(), 60)
            following.cancel()
            return node

        assert loop.run(first_to_join()) == "lake"
        assert [node["id"] for node in hub.phone_nodes()] == ["gate", "lake"]

        assert drain(rig.fleet, "gate", 60)
        assert users(rig) == {"gate": 0, "lake": 1}
        assert drain(rig.fleet, "gate", 60, on=False)
        walk.goes_on()
        walk.ends_with_exact_results()


@pytest.mark.parametrize("is_told", [True, False], ids=["honest", "stolen"])
def test_a_revoked_node_is_cut_off_and_its_user_loses_nothing(pair, is_told):
    card = shutil.copytree(pair.path / "nodes/gate", pair.folder / "card")
    pair.start("gate", card)
    pair.start("lake")
    pair.wait("gate", "lake")
    walk = pair.walk()
    walk.goes_on()
    assert users(pair) == {"gate": 1, "lake": 0}
    thief = pair.machine("lake", card)

    if is_told:
        assert "gate has sent its users away" in fogtrail("revoke", pair.path, "gate").stderr
    else:
        revoke(pair.fleet, ["gate"])
        assert survey(pair.fleet)[0].confirmed

    until(lambda: users(pair) == {"lake": 1})
    walk.goes_on()
    heard, home = len(thief.heard), pair.machine("lake", "nodes/lake")
    for topic in (pair.names.mail("node/lake", "control", "node/gate"), pair.names.offer):
        thief.say(topic, b"forged")
    home.say(pair.names.mail("node/lake", "control", "node/lake"), b"own")
    home.hears(b"own")
    assert b"forged" not in home.payloads() and len(thief.heard) == heard
    assert not pair.machine("lake", card).is_in

    # Its replacement has the same id, which the old key must not profit from.
    pair.provision(rekey=("gate",))
    assert survey(pair.fleet)[1].confirmed
    assert pair.machine("lake", "nodes/gate").is_in and not pair.machine("lake", card).is_in
    assert len(thief.heard) == heard
    walk.ends_with_exact_results()


def test_the_recorder_lets_go_of_a_revoked_node(pair):
    pair.start("gate", shutil.copytree(pair.path / "nodes/gate", pair.folder / "card"))
    hub, heard = FleetHub.open(pair.path), []

    async def record():
        brokers = Brokers(hub.locate, {pair.names.presence(): lambda node, *_: heard.append(node)})
        brokers.add("gate")
        following = asyncio.create_task(hub.follow(brokers.add, brokers.remove))
        assert await loop.until(lambda: heard, 60)
        revoke(pair.fleet, ["gate"])
        assert await loop.until(lambda: not brokers.publish("gate", "anything", b""), 60)
        following.cancel()
        assert brokers.unreachable() == {}
        brokers.close()

    loop.run(record())
    assert list(hub.nodes) == ["lake"] and pair.brokers["gate"].poll() is None


def test_status_says_what_is_wrong_with_each_node(pair):
    pair.start("gate")
    pair.wait("gate")
    shown = fogtrail("status", pair.path, status=1).stdout
    assert [line.split()[:2] for line in shown.splitlines()[1:3]] == [["gate", "up"], ["lake", "unreachable"]]
    assert "lake: the machine is on, but no broker listens" in shown

    pair.start("lake")
    pair.wait("lake")
    found = json.loads(fogtrail("status", pair.path, "--json").stdout)
    assert (found["serial"], found["devices"]) == (2, ["w1"])
    assert [(n["state"], n["serial"], n["users"], n["findings"]) for n in found["nodes"]] == [
        ("up", 2, 0, [])
    ] * 2

    backup = shutil.copytree(pair.path, pair.folder / "backup")
    pair.enrol("later")
    survey(pair.fleet)
    assert "--serial 4" in survey(FleetHub.open(backup))[0].findings[0].fix

    pair.daemons["gate"].send_signal(signal.SIGKILL)
    pair.daemons["lake"].terminate()
    until(lambda: [report.state for report in survey(pair.fleet)] == ["lost", "left"])
    assert not drain(pair.fleet, "gate", 30)


class Gpsd(socketserver.StreamRequestHandler):
    """Answers every line as gpsd answers a poll, from 300 m north of where the site file has the node."""

    def handle(self):
        for _ in self.rfile:
            now = datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
            fix = {"class": "TPV", "mode": 2, "time": now, "lat": LAT + 300 / 111_195, "lon": LON}
            self.wfile.write(
                json.dumps({"class": "POLL", "active": 1, "tpv": [fix], "sky": [{}]}).encode() + b"\n"
            )


def test_a_node_takes_its_position_from_gpsd_and_tells_systemd_that_it_lives(tmp_path):
    name = f"fogtrail-test-{tmp_path.parent.name}-{loopback_host()}"
    with (
        socketserver.ThreadingTCPServer(("127.0.0.1", 0), Gpsd) as gpsd,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd,
    ):
        threading.Thread(target=gpsd.serve_forever, daemon=True).start()
        systemd.bind(f"\0{name}")
        systemd.settimeout(60)
        entry = node_entry("gate", loopback_host(), more=f'gpsd = "127.0.0.1:{gpsd.server_address[1]}"')
        with Rig(tmp_path, [entry]) as rig:
            rig.start("gate", env={"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "300000"})
            assert [systemd.recv(100) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
            [finding] = until(lambda: survey(rig.fleet)[0].findings)
            assert "its gpsd puts it 300 m from its place" in finding.cause
        gpsd.shutdown()
