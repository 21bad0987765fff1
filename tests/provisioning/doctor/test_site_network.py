"""The checks of a site's own network, the Wi-Fi's QR code, and the self-test."""

import contextlib
import json
import subprocess

import msgspec
import pytest

from broker import loop
from broker.fleet.access import FleetTopics
from broker.fleet.throughput import measure_mbps
from broker.mqtt.connection import Connection, Endpoint
from edge_node.engines.events import StationsSeen
from fogtrail.protocol.control import Station
from fogtrail.site import Node, Site
from provisioning.fleet.network_health import judge_network, judge_rate, parse_state
from provisioning.fleet.qr_code import WifiAccess
from provisioning.network.node.radio_facts import parse_radio_facts
from provisioning.network.node.settings import NetworkState, RadioFacts
from provisioning.selftest import system
from provisioning.selftest.redaction import redacted
from provisioning.selftest.walkers import WalkSeen, judge_walk
from tests.needs import FOGTRAIL, fogtrail, need, program
from tests.provisioning.doctor.test_doctor import put
from tests.provisioning.fleet.rig import Rig, loopback_host, node_entry
from tests.provisioning.network.sites import provisioned, site
from trials.live.local.namespaces import HUB, KernelLinks, namespaces_problem

RULES = (
    "global\ncountry AU: DFS-ETSI\n\t(2400 - 2483 @ 40), (N/A, 36)\n\n"
    "phy#0\ncountry 99: DFS-UNSET\n\nphy#1 (self-managed)\ncountry US: DFS-FCC\n"
)
INFO = "Interface wlan0\n\ttype AP\n\tchannel 6 (2437 MHz), width: 20 MHz\n"
STATIONS = "Station 02:00:00:00:00:01 (on wlan0)\n\tsignal: -50\nStation 02:00:00:00:00:02 (on wlan0)\n"


@pytest.mark.parametrize(
    ("phy", "driver", "firmware", "abilities", "country", "most"),
    [
        ("phy0", "brcmfmac", "cyfmac43455-sdio-standard.bin", "", "AU", 8),
        ("phy0", "brcmfmac", "cyfmac43455-sdio-minimal.bin", "", "AU", 19),
        ("phy1", "wl18xx", "", "\tMaximum associated stations in AP mode: 10\n", "US", 10),
        ("phy2", "mt76x2u", "", "", "AU", None),
    ],
)
def test_a_radios_country_and_room_are_read_from_iw(phy, driver, firmware, abilities, country, most):
    facts = parse_radio_facts(phy, driver, firmware, RULES, abilities, INFO, STATIONS)
    assert facts == RadioFacts(driver, country, 6, 2, most)


def test_each_fault_of_a_nodes_network_is_named_with_its_fix(tmp_path):
    park = site(tmp_path)
    country = park.network.country

    def troubles(state, devices=3):
        state = state and parse_state(msgspec.json.encode(state).decode())
        findings = list(judge_network(park, park.node["gate"], state, devices))
        assert all(finding.fix for finding in findings if finding.state in ("warn", "fail"))
        return [(finding.check, finding.state) for finding in findings if finding.state != "ok"]

    assert troubles(NetworkState(radio=RadioFacts("brcmfmac", country, 6, 2, 8))) == []
    assert (
        troubles(None)
        == troubles(NetworkState(problems=["dnsmasq is not running."]))
        == [("site network", "fail")]
    )
    assert troubles(NetworkState(radio=RadioFacts("brcmfmac", "00", 6, 2, 8))) == [("country", "fail")]
    assert troubles(NetworkState(radio=RadioFacts("brcmfmac", country, None, 0, 8))) == [("radio", "fail")]
    assert troubles(NetworkState(radio=RadioFacts("brcmfmac", country, 6, 8, 8))) == [("clients", "warn")]
    assert troubles(NetworkState(radio=RadioFacts("brcmfmac", country, 6, 2, 8)), 9) == [("clients", "warn")]
    assert troubles(NetworkState(radio=RadioFacts("mt76x2u", country, 6, 2, None))) == [("clients", "skip")]


def test_a_scanner_reads_an_awkward_ssid_and_the_password_from_the_code_that_enrol_saves(tmp_path):
    fleet = provisioned(tmp_path, {"ssid": 'Café; "a:b"\\'})
    said = fogtrail("enrol", fleet.folder, "ada", "--no-send").stderr
    password = WifiAccess.of(fleet).password
    assert "network/wifi.png" in said and password not in said
    command = [
        program("zbarimg"),
        "--quiet",
        "--nodbus",
        "--raw",
        "--oneshot",
        "-Sbinary",
        fleet.folder / "network/wifi.png",
    ]
    scanned = subprocess.check_output(command).decode()
    assert scanned == 'WIFI:T:WPA;S:Café\\; \\"a\\:b\\"\\\\;P:' + password + ";;"


def test_rates_are_measured_only_with_no_walkers_and_the_selftest_tells_no_secret(tmp_path):
    with Rig(tmp_path, [node_entry("gate", loopback_host()), node_entry("lake", loopback_host(), 80)]) as rig:
        rig.enrol("w1")
        rig.start("gate")
        rig.wait("gate")

        def backhauls():
            nodes = json.loads(fogtrail("status", rig.path, "--rates", "--json", status=1).stdout)["nodes"]
            return {node["id"]: [finding["text"] for finding in node["network"]] for node in nodes}

        found = backhauls()
        assert found["lake"] == [] and "Mbit/s from this machine to gate" in found["gate"][0]
        rig.walk().goes_on()
        assert "not measured" in backhauls()["gate"][0]

        out = tmp_path / "report.txt"
        shown = subprocess.run(
            [*FOGTRAIL, "selftest", rig.path / "nodes/gate", "--out", out], capture_output=True, text=True
        )
        report = out.read_text()
        assert "are exact in containers" in report and "mips = " in report, shown.stderr
        assert "lake at 127." in shown.stdout and "<node 2> at <address>" in report
        for secret in ("gate", "lake", "Pärk", str(tmp_path)):
            assert secret not in report
        assert (
            "Give --out a new file"
            in fogtrail("selftest", rig.path / "nodes/gate", "--out", out, status=2).stderr
        )


def test_the_measured_rate_is_that_of_a_link_which_the_kernel_shapes(tmp_path):
    need(not namespaces_problem(), "root, `ip` and `tc`")
    shaped = Site(name="s", nodes=(Node("a", 1, 0.0, 0.0, backhaul_mbps=2),))
    (tmp_path / "conf").write_text("listener 1883\nallow_anonymous true\n")

    async def measure():
        with contextlib.closing(Connection(lambda: Endpoint(links.address("a"), 1883), "hub")) as connection:
            assert await connection.wait_until_up(60)
            return await measure_mbps(connection, FleetTopics("s"), "a", "hub/hub")

    with contextlib.ExitStack() as stack:
        links = KernelLinks(shaped, stack)
        with links.entered("a"):
            broker = stack.enter_context(subprocess.Popen([program("mosquitto"), "-c", tmp_path / "conf"]))
        stack.callback(broker.kill)
        with links.entered(HUB):
            mbps = loop.run(measure())
    # A busy machine can only make it slower, or its idle round trip longer.
    assert 0.5 < mbps < 2.5
    assert judge_rate(shaped, shaped.node["a"], "to a", 1.9).state == "ok"
    assert "backhaul_mbps = 0.8," in judge_rate(shaped, shaped.node["a"], "to a", 0.8).fix


def test_redaction_keeps_what_helps_and_drops_what_identifies():
    text = "Gate at 10.77.0.4 (fe80::1c2:ff, 2001:db8:0:1::7), dc:a6:32:01:02:03, wlx00c0ca123456, "
    text += "-37.79831 in /home/ada/x"
    assert redacted(text, {"gate": "<node 1>"}) == (
        "<node 1> at <address> (<address>, <address>), <hardware address>, <hardware address>, <position> in <home>/x"
    )
    kept = "gateway; kernel 6.12.25+rpt-rpi-v8, Python 3.13.5; 2026-01-05 10:42 UTC; 35.2 Mbit/s"
    assert redacted(kept, {"gate": "<node 1>"}) == kept


def test_a_walk_shows_what_the_radios_driver_tells():
    def states(*signals, station_at):
        walk = WalkSeen()
        for stations in (*({"phone": Station(0.0, dbm)} for dbm in signals), {}):
            walk.add(StationsSeen(stations, station_at, ()))
        return [finding.state for finding in judge_walk(walk)]

    assert states(-40, -70, station_at={"10.77.4.1": "phone"}) == ["ok"] * 4
    assert states(None, None, station_at={}) == ["ok", "fail", "warn", "ok"]
    assert states(station_at={}) == ["warn"]


def test_the_machines_own_faults_are_found(tmp_path):
    dog = "sys/class/watchdog/watchdog0"
    put(tmp_path, {f"{dog}/state": "inactive", "var/lib/cloud/data/result.json": '{"v1": {"errors": ["x"]}}'})
    assert (system.check_watchdog(tmp_path).state, system.check_first_boot(tmp_path).state) == (
        "warn",
        "warn",
    )
    put(tmp_path, {f"{dog}/state": "active", "var/lib/cloud/data/result.json": '{"v1": {"errors": []}}'})
    assert (system.check_watchdog(tmp_path).state, system.check_first_boot(tmp_path).state) == ("ok", "ok")
    hidden = system.compare_sensors({"temperature_c": 51.0, "watts": 3.1}, {"temperature_c": 51.5})
    assert hidden.state == "fail" and hidden.text.endswith("hides watts")
