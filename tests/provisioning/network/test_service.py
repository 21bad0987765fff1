"""Two nodes' network services on this kernel, in namespaces with no way out. Cables stand in for the radios."""

import contextlib
import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from provisioning.network.node.settings import WALKERS_GROUP
from tests.needs import need, program
from tests.provisioning.network.sites import provisioned
from tests.rehearsal.field.guests import Console
from tests.rehearsal.field.machines import Machine


class ThisMachine(Console):
    def __init__(self, folder):
        self.folder = self.logs = folder

    def run(self, script, check=True):
        environment = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin"}
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        done = subprocess.run(["sh", "-ec", script], text=True, env=environment, **streams)
        assert not (check and done.returncode), f"{script}\n{done.stdout}"
        return done.stdout.strip()


def lease(walker, *options):
    return walker.run(
        f"busybox udhcpc -f -n -q -t 4 -T 2 -i air -s /bin/true {' '.join(options)}", check=False
    )


def reaches(machine, address):
    return machine.succeeds(f"busybox ping -c 1 -W 1 {address}")


@pytest.fixture(scope="module")
def park(tmp_path_factory):
    """`gate` and `pond` have two cables between them. The hub is on a third, and each has a walker."""
    need(os.geteuid() == 0, "root, to make namespaces")
    for name in ("nft", "dnsmasq", "busybox"):
        program(name)
    folder = tmp_path_factory.mktemp("service")
    fleet, here = provisioned(folder, kiosk=None, mast=None), ThisMachine(folder)
    with contextlib.ExitStack() as stack:
        at = {}
        for name in ("gate", "pond", "hub", "ada", "bob"):
            at[name] = Machine(here, name)
            stack.callback(here.run, f"kill -9 {at[name].pid}")
        park = SimpleNamespace(**at)
        for port in ("eth0", "eth1"):
            park.gate.cable(port, park.pond, port)
        park.pond.cable("eth2", park.hub, "air")
        for node, walker in ((park.gate, park.ada), (park.pond, park.bob)):
            node.cable("air", walker, "air")
            node.start(
                "network", f"{sys.executable} -m provisioning.network.node {fleet.bundle(node.name)}/network"
            )
        for machine, address in ((park.hub, "0.2"), (park.ada, "4.9"), (park.bob, "5.9")):
            machine.run(f"ip address add 10.77.{address}/16 dev air; ip link set air up")
        for node in (park.gate, park.pond):
            node.wait_for(f"ip link set air group {WALKERS_GROUP} master fog0 up", 60)
        for machine in (park.ada, park.bob, park.hub):
            machine.wait_for("busybox ping -c 1 -W 1 10.77.0.4 && busybox ping -c 1 -W 1 10.77.0.5", 60)
        yield park


def test_two_cables_walkers_the_gateway_and_dhcp(park):
    """In one test, since the spanning tree makes each start take 8 s."""
    states = [node.run("cat /sys/class/net/fog0/brif/eth[01]/state") for node in (park.gate, park.pond)]
    assert sorted(" ".join(states).split()) == ["3", "3", "3", "4"]

    for walker, other in ((park.ada, "10.77.5.9"), (park.bob, "10.77.4.9")):
        assert reaches(walker, "10.77.0.2") and reaches(walker, "10.77.0.1")
        assert "02:46:00:00:00:01" in walker.run("ip neighbour show 10.77.0.1")
        assert "10.77.0.5" in walker.run("busybox nslookup -type=a pond.park.internal 10.77.0.1")
        # With the other's hardware address known, since dropping ARP alone would not keep them apart.
        mac = (park.bob if walker is park.ada else park.ada).run("cat /sys/class/net/air/address")
        walker.run(f"ip neighbour replace {other} lladdr {mac} dev air")
    assert not reaches(park.ada, "10.77.5.9")
    for walker, other in ((park.ada, "10.77.5.9"), (park.bob, "10.77.4.9")):
        walker.run(f"ip route add {other} via 10.77.0.1")
    assert not reaches(park.ada, "10.77.5.9")

    assert not reaches(park.hub, "10.77.0.1") and "no lease" in lease(park.hub, "-t 1 -T 1")
    assert "lease of 10.77.5." in lease(park.bob)
    assert "no radio fits" in park.gate.run("cat /run/fogtrail-network/state.json")
