import json
import socket
import subprocess
from ipaddress import ip_address

import pytest

from broker.fleet.access import Member
from fogtrail.site import Node
from provisioning.doctor.network import check_network
from tests.needs import FOGTRAIL, need, program
from tests.provisioning.install.fleets import provisioned

NAMES = {"gate.park": "10.0.0.7", "listed": "127.0.1.1"}


@pytest.mark.parametrize(
    ("host", "own", "state"),
    [
        ("10.0.0.7", ["10.0.0.7"], "ok"),
        ("10.0.0.7", ["10.0.0.8"], "fail"),
        ("10.0.0.7", [], "fail"),
        ("169.254.0.7", ["169.254.0.7"], "ok"),
        ("gate.local", ["169.254.3.4", "fe80::1"], "fail"),
        ("gate.local", ["10.0.0.8"], "ok"),
        ("gate.park", ["10.0.0.7"], "ok"),
        ("gate.park", ["10.0.0.8"], "fail"),
        ("unknown.park", ["10.0.0.7"], "fail"),
        ("listed", ["10.0.0.7"], "skip"),
        ("listed", [], "fail"),
        ("11.0.0.7", ["10.0.0.7"], "warn"),
        ("127.0.0.1", [], "skip"),
    ],
)
def test_a_node_must_be_where_the_site_looks_for_it(monkeypatch, host, own, state):
    def resolve(name, _port):
        if name == "unknown.park":
            raise socket.gaierror
        return [(0, 0, 0, "", (NAMES.get(name, name), 0))]

    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    found = check_network(Member(Node("gate", 1, 0, 0), "key", host), set(map(ip_address, own)))
    assert (found.state, bool(found.fix)) == (state, state in ("warn", "fail"))


def test_a_node_with_a_sound_broker_fails_until_its_cable_has_a_link(tmp_path):
    """In a network namespace, which also has the bridge that Docker leaves on every node."""
    unshare = [program("unshare"), "--net"]
    need(subprocess.run([*unshare, "true"]).returncode == 0, "the right to make network namespaces")
    bundle = provisioned(tmp_path, gate="10.0.0.7") / "nodes/gate"
    script = f"""
        ip link set lo up
        ip link add docker0 up type veth peer name container; ip link set container up
        ip address add 172.17.0.1/16 dev docker0
        ip link add eth0 up type veth peer name switch; ip address add 10.0.0.7/24 dev eth0
        {program("mosquitto")} -c "$("$@" node "$0" --state state --prepare-broker)" & trap "kill $!" EXIT
        until ss -Htln | grep -q :8885; do kill -0 $!; sleep 0.05; done
        "$@" doctor "$0" --json > unplugged || true
        ip link set switch up
        until ip link show eth0 | grep -q 'state UP'; do sleep 0.05; done
        "$@" doctor "$0" --json > plugged || true
    """
    subprocess.run([*unshare, "sh", "-ec", script, bundle, *FOGTRAIL], cwd=tmp_path, check=True)
    for name, state, words in (("unplugged", "fail", "has no network"), ("plugged", "ok", "is at 10.0.0.7")):
        network, broker, *_ = map(json.loads, (tmp_path / name).read_text().splitlines())
        assert (network["state"], words in network["text"]) == (state, True)
        assert (broker["state"], broker["text"]) == ("ok", "gate at 127.0.0.1 lets us in, over TLS")
