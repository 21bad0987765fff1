import contextlib
import http.server
import json
import shutil
import socket
import subprocess
import threading
import time
from types import SimpleNamespace

import pytest

from broker.fleet.bundle import Bundle
from broker.fleet.mosquitto import FleetBroker
from provisioning.doctor import machine, peers
from provisioning.doctor.certificates import check_certificates
from tests.device_client.positions.test_gpsd import gpsfake
from tests.needs import fogtrail, program, until
from tests.provisioning.install.fleets import free_ports, provisioned
from trials.cli import main
from trials.live.recording.influxd import PrivateInflux


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    return provisioned(tmp_path_factory.mktemp("doctor"), gate=f"127.0.0.1:{free_ports()}")


@pytest.fixture
def closed():
    """An address of ours where nothing listens."""
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{bound.getsockname()[1]}"


def put(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


@contextlib.contextmanager
def broker_of(bundle, state):
    configuration = FleetBroker(Bundle.open(bundle), state).prepare()
    with subprocess.Popen([program("mosquitto"), "-c", configuration]) as broker:
        try:
            yield
        finally:
            broker.terminate()


def test_brokers_as_a_node_the_hub_and_a_walker_see_them(fleet, tmp_path, closed, capsys):
    def brokers(path):
        capsys.readouterr()
        assert main(["doctor", str(path), "--json", "--gpsd", closed]) == 1
        findings = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
        assert all(bool(found["fix"]) == (found["state"] in ("warn", "fail")) for found in findings)
        return [(found["state"], found["text"]) for found in findings if found["check"] == "broker"]

    gate = fleet / "nodes/gate"
    assert main(["enrol", str(fleet), "early", "--no-send"]) == 0
    assert [state for state, _ in brokers(gate)] == ["fail", "warn"]
    with broker_of(gate, tmp_path):
        until(lambda: [state for state, _ in brokers(gate)] == ["ok", "warn"])
        assert [state for state, _ in brokers(fleet)] == ["ok", "fail"]
        assert [state for state, _ in brokers(fleet / "devices/early.fogtrail")] == ["ok"]
        assert main(["enrol", str(fleet), "late", "--no-send"]) == 0
        assert "refuses this credential" in brokers(fleet / "devices/late.fogtrail")[0][1]


def test_certificates(fleet, tmp_path):
    bundle = Bundle.open(shutil.copytree(fleet / "nodes/gate", tmp_path / "bundle"))
    assert check_certificates(bundle).state == "ok"
    assert check_certificates(bundle, bundle.expires - 86400).state == "warn"
    assert check_certificates(bundle, bundle.expires + 1).state == "fail"
    shutil.copy(provisioned(tmp_path) / "authority.crt", bundle.keys)
    assert "peers will refuse" in check_certificates(bundle).text
    shutil.copy(fleet / "nodes/mast/keys/identity.key", bundle.keys)
    assert "is damaged" in check_certificates(bundle).text


@pytest.mark.parametrize(("says", "state"), [("yes", "ok"), ("no", "warn"), (None, "skip")])
def test_clock(monkeypatch, says, state):
    monkeypatch.setattr(machine, "said_by", lambda *_: says)
    assert machine.check_clock(time.time() - 10).state == state
    assert machine.check_clock(time.time(), now=86400).state == "fail"


@pytest.mark.parametrize(
    ("shown", "state"),
    [("ActiveState=active\nNRestarts=0", "ok"), ("NRestarts=3\nActiveState=active", "warn"), (None, "fail")],
)
def test_services(monkeypatch, shown, state):
    monkeypatch.setattr(machine, "said_by", lambda *_: shown)
    assert machine.check_service("fogtrail-node.service").state == state


def test_cgroups(tmp_path):
    pi = put(
        tmp_path / "pi",
        {"sys/fs/cgroup/cgroup.controllers": "cpuset cpu io pids", "boot/firmware/cmdline.txt": ""},
    )
    found = machine.check_cgroups(needed=True, root=pi)
    assert found.state == "fail" and "cgroup_enable=memory to the single line" in found.fix
    put(pi, {"sys/fs/cgroup/cgroup.controllers": "cpuset cpu io memory pids"})
    assert machine.check_cgroups(needed=True, root=pi).state == "ok"
    old = put(tmp_path / "old", {"sys/fs/cgroup/cpu/tasks": "", "sys/fs/cgroup/memory/tasks": ""})
    assert machine.check_cgroups(needed=True, root=old).state == "ok"


@pytest.mark.parametrize(
    ("free_mb", "flags", "state"),
    [(5000, "rw", "ok"), (500, "rw", "warn"), (50, "rw", "fail"), (5000, "ro,noatime", "fail")],
)
def test_disk(tmp_path, monkeypatch, free_mb, flags, state):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=free_mb * 1e6))
    mounts = f"1 0 8:2 / / ro - ext4 /dev/a {flags}\n2 1 8:3 / /elsewhere ro - squashfs /dev/b ro\n"
    assert (
        machine.check_disk(tmp_path / "not/yet", put(tmp_path, {"proc/self/mountinfo": mounts})).state
        == state
    )


@pytest.mark.parametrize(("alarm", "state"), [("1", "fail"), ("0", "ok"), ("", "skip")])
def test_power(tmp_path, alarm, state):
    put(tmp_path / "sys/class/hwmon/hwmon0", {"name": "rpi_volt", "in0_lcrit_alarm": alarm})
    assert machine.check_power(tmp_path).state == state


def test_docker_that_does_not_answer(tmp_path, monkeypatch):
    monkeypatch.setenv("DOCKER_HOST", f"unix://{tmp_path}/none")
    found = peers.check_docker(needed=True)
    assert found.state == "fail" and "systemctl start docker" in found.fix
    assert peers.check_docker(needed=False).state == "warn"


def test_gpsd(closed):
    assert peers.check_gpsd(closed, needed=False).state == "skip"
    assert peers.check_gpsd(closed, needed=True).fix == "Start it."
    port = free_ports()
    with gpsfake("nmea-rtk", port):
        until(lambda: peers.check_gpsd(f"127.0.0.1:{port}", needed=True).state == "ok")


def test_influxdb(tmp_path, closed):
    with PrivateInflux(tmp_path, program("influxd")) as server:
        assert peers.check_influx(server.influx.url).state == "ok"
    found = peers.check_influx(f"http://me:hunter2@{closed}")
    assert found.state == "fail" and "hunter2" not in found.text
    assert peers.check_influx("ftp://[").state == "fail"
    with http.server.HTTPServer(("127.0.0.1", 0), http.server.BaseHTTPRequestHandler) as other:
        threading.Thread(target=other.handle_request, daemon=True).start()
        assert "does not look like" in peers.check_influx(f"127.0.0.1:{other.server_port}").text


def test_the_command_gives_each_failure_its_fix(tmp_path, closed):
    lines = fogtrail("doctor", "--gpsd", closed, "--influx", closed, status=1).stdout.splitlines()
    failures = [index for index, line in enumerate(lines) if line.startswith("FAIL")]
    assert {"gpsd", "influxdb"} <= {lines[index].split()[1] for index in failures}
    assert all(lines[index + 1].split()[0] == "Fix:" for index in failures)
    assert "is not a bundle" in fogtrail("doctor", tmp_path, status=2).stderr
