"""A walker with no GPS roams across three access points, which run the files that `provision` wrote.

Over Ethernet the three are on a switch with the hub and a router, and one more cable makes a loop. Over the mesh
`gate` and `kiosk` hear only `pond`, the hub is on a cable to `kiosk`, and the router is the uplink of `gate`.
The router does NAT. Beyond it, and behind a NAT of its own with one port forwarded, is the node `cloud`.
"""

import contextlib
import json
import re
import subprocess
from itertools import pairwise

import pytest

from provisioning.network.record import wifi_password
from tests.needs import FOGTRAIL as OPERATOR
from tests.needs import need, program
from tests.rehearsal.field import disks, machines
from tests.rehearsal.field.guests import Guest
from tests.rehearsal.field.machines import FOGTRAIL, PYTHON, SOFTWARE, Machine

pytestmark = [pytest.mark.soak, pytest.mark.timeout(7200)]

SSID = 'Café "du" Parc\'s'
POINTS = ("gate", "pond", "kiosk")
ADDRESSES = {
    "hub": "10.77.0.2",
    "gate": "10.77.0.4",
    "pond": "10.77.0.5",
    "kiosk": "10.77.0.6",
    "cloud": "10.77.0.7",
}
INTERNET = "203.0.113.2"
_SITE = """\
name = "park"
apps = ["app.toml"]
network = {{ ssid = {ssid}, country = "AU", backhaul = "{backhaul}" }}
nodes = [
  {{ id = "gate", level = 1, lat = -37.8, lon = 144.960, uplink = "wan0" }},
  {{ id = "pond", level = 1, lat = -37.8, lon = 144.961 }},
  {{ id = "kiosk", level = 1, lat = -37.8, lon = 144.962 }},
  {{ id = "cloud", level = 2, lat = -37.8, lon = 144.961, tunnel = true, host = "cloud.example" }},
]
"""
_APPLICATION = """\
name = "totals"
sensor = { source = "counter", interval_ms = 500 }
modules.near = { run = "totals.py:total", pin = 1, state_mb = 0.01 }
modules.far = { run = "totals.py:count", pin = 2, state_mb = 0.01 }
flows = [
  { from = "sensor", to = "near", mi = 10, bytes = 500 },
  { from = "near", to = "far", mi = 10, bytes = 500 },
  { from = "near", to = "actuator", mi = 0, bytes = 100 },
  { from = "far", to = "actuator", mi = 0, bytes = 100 },
]
"""
_MODULE = """\
import os


def total(task, state):
    state["sum"] = state.get("sum", 0) + task.inputs["sensor"]
    return [state["sum"], os.uname().nodename]


def count(task, state):
    state["tasks"] = state.get("tasks", 0) + 1
    return [state["tasks"], os.uname().nodename]
"""
_SUPPLICANT = """\
ctrl_interface=/run/wpa_supplicant
freq_list=2412 2437 2462
network={{
    ssid={ssid}
    psk="{password}"
    bgscan="simple:2:-55:60"
}}
"""
_ON_LEASE = """\
#!/bin/sh
[ "$1" = bound ] || exit 0
ip address flush dev $interface; ip address add $ip/$mask dev $interface; ip route add default via $router
echo "nameserver $dns" >/run/resolv.conf
"""
# In place of systemd, which this guest has no use for.
_INIT = """\
#!/bin/sh
mount -t proc proc /proc; mount -t sysfs sysfs /sys; mount -t debugfs debugfs /sys/kernel/debug
mount -t tmpfs tmpfs /run; mkdir /dev/shm; ln -s /proc/self/fd /dev/fd
python3 -I /usr/local/lib/agent.py
"""
_GUEST = {"usr/local/bin/init": _INIT, "usr/local/bin/on-lease": _ON_LEASE}
# A router, as far as its inside can tell.
_NAT = """sysctl -qw net.ipv4.ip_forward=1; nft 'table ip nat {{
    chain out {{ type nat hook postrouting priority 100; oifname wan masquerade; }}
    chain in {{ type nat hook prerouting priority -100; {forwarded} }}
    chain through {{ type filter hook forward priority 0; iifname wan ct status & dnat == 0 ct state new drop; }}
}}'"""
_AS_DAEMON = "setpriv --reuid fogtrail --regid fogtrail --init-groups"


def write_fleet(folder, backhaul):
    folder.mkdir()
    (folder / "site.toml").write_text(_SITE.format(ssid=json.dumps(SSID), backhaul=backhaul))
    (folder / "app.toml").write_text(_APPLICATION)
    (folder / "totals.py").write_text(_MODULE)
    for words in (["provision", "site.toml", "--out", "fleet"], ["enrol", "fleet", "ada", "--no-send"]):
        subprocess.run([program("unshare"), "--net", *OPERATOR, *words], cwd=folder, check=True)
    supplicant = _SUPPLICANT.format(ssid=SSID.encode().hex(), password=wifi_password(folder / "fleet"))
    (folder / "walker.conf").write_text(supplicant)


def start_guest(stack, folder):
    software = folder / "software"
    software.mkdir()
    machines.install_software(software)
    for backhaul in ("ethernet", "mesh"):
        write_fleet(software / backhaul, backhaul)
    disks.folder_disk(folder / "software.ext4", software)
    guest = Guest(folder / "guest", _GUEST)
    stack.callback(guest.power_off)
    guest.power_on(folder / "software.ext4", "first_program=/usr/local/bin/init")
    guest.run(f"""mount /dev/vdb {SOFTWARE}; useradd --system --user-group fogtrail
        chown -R fogtrail: {SOFTWARE}/ethernet {SOFTWARE}/mesh
        # As Docker does, which sends bridged frames through the IP firewall.
        modprobe br_netfilter""")
    return guest


class Field:
    """Radios 0 to 2 are the access points', 3 to 5 the mesh's, and 6 and 7 the walkers'."""

    def __init__(self, stack, guest, backhaul):
        self.guest, self.backhaul, self.folder = guest, backhaul, f"{SOFTWARE}/{backhaul}"
        guest.run("modprobe mac80211_hwsim radios=8")
        self.first = min(int(phy[3:]) for phy in guest.run("ls /sys/class/ieee80211").split())
        stack.callback(guest.wait_for, "modprobe -r mac80211_hwsim")
        self.at = {}
        for name in (*ADDRESSES, "switch", "router", "provider", "ada", "bob"):
            self.at[name] = Machine(guest, name)
            stack.callback(self.at[name].die)
        self.ada, self.bob, self.hub = self.at["ada"], self.at["bob"], self.at["hub"]
        for number, name in enumerate(POINTS):
            self.at[name].take_radio(self.first + number, 1)
            if backhaul == "mesh":
                self.at[name].take_radio(self.first + 3 + number, (0b010, 0b110, 0b100)[number])
        self.ada.take_radio(self.first + 6, 1)
        self.bob.take_radio(self.first + 7, 1)
        self.stand_at("gate")
        self._lay_cables()
        self._build_internet()

    def start_networks(self):
        for name in (*POINTS, "cloud"):
            self.at[name].start("network", self._service(name))
        for name in (*POINTS, "cloud"):
            self.at[name].run(f"{self._service(name)} --wait 90")
        self.lower_power()

    def lower_power(self):
        """At full power the weakest signal that can be simulated is one that wpa_supplicant will not leave."""
        for name in POINTS:
            self.at[name].run("iw dev $(ls /run/hostapd) set txpower fixed 2000")

    def start_nodes(self):
        for name in ("cloud", *POINTS):
            node = f"{_AS_DAEMON} {FOGTRAIL} node {self.folder}/fleet/nodes/{name} --state /var/lib/fogtrail"
            configuration = self.at[name].run(
                f"install -d -o fogtrail /var/lib/fogtrail; {node} --prepare-broker"
            )
            self.at[name].start("broker", f"{_AS_DAEMON} mosquitto -c {configuration}")
            self.at[name].start("daemon", f"{node} --runtime process")

    def join(self, walker):
        """Returns the address that it is given."""
        radio = walker.run("ls /sys/class/net | grep wlan")
        walker.run("touch /run/resolv.conf; mount --bind /run/resolv.conf /etc/resolv.conf")
        walker.start("wifi", f"wpa_supplicant -t -i {radio} -c {self.folder}/walker.conf")
        walker.wait_for("wpa_cli status | grep -q wpa_state=COMPLETED")
        walker.start("dhcp", f"busybox udhcpc -f -t 20 -i {radio} -s /usr/local/bin/on-lease")
        walker.wait_for("ip route | grep -q default")
        return self.address_of(walker)

    def address_of(self, walker):
        return re.search(r"inet (10\S+)/16", walker.run("ip -4 address"))[1]

    def stand_at(self, place):
        signals = {self.first + number: -40 if name == place else -78 for number, name in enumerate(POINTS)}
        machines.set_signal(self.guest, signals)

    def associations(self, walker):
        """When and where it was let in, by its own supplicant's account. A radio's address holds its number."""
        found = (
            re.match(r"([\d.]+): .*CTRL-EVENT-CONNECTED.* to 02:00:00:00:0(\d):00", text)
            for _, text in walker.log("wifi")
        )
        return [(float(match[1]), POINTS[int(match[2])]) for match in found if match]

    def results(self):
        return [
            (at, json.loads(text))
            for at, text in self.ada.log("device")
            if re.fullmatch(r'\{"seq.*\}\}', text)
        ]

    def wait_for_module_at(self, place):
        def is_there():
            self.guest.run("sleep 2")
            return [result["value"]["near"][1] for _, result in self.results()[-6:]] == [place] * 6

        assert any(is_there() for _ in range(20)), self.ada.log("device")[-20:]

    def follow_to(self, place, cause):
        """Returns how long after the association the walker knew that the controller had followed."""
        since = float(self.guest.run("date +%s.%N"))
        cause()
        self.wait_for_module_at(place)
        associated = next(at for at, where in self.associations(self.ada) if at > since and where == place)
        handed, text = next(
            (at, text) for at, text in self.ada.log("device") if at > since and f"-> {place} (" in text
        )
        moved = next(
            at for at, result in self.results() if at > since and result["value"]["near"][1] == place
        )
        print(f"{text} after {handed - associated:.2f} s, and the module after {moved - associated:.2f} s")
        return handed - associated, text

    def _service(self, name):
        return f"{PYTHON} -I -m provisioning.network.node {self.folder}/fleet/nodes/{name}/network"

    def _lay_cables(self):
        at = self.at
        if self.backhaul == "ethernet":
            at["switch"].run("ip link add switch up type bridge")
            for name in (*POINTS, "hub", "router"):
                at[name].cable("eth0", at["switch"], name)
                at["switch"].run(f"ip link set {name} master switch up")
            at["gate"].cable("eth1", at["pond"], "eth1")
        else:
            at["hub"].cable("eth0", at["kiosk"], "eth0")
            at["router"].cable("eth0", at["gate"], "wan0")
            # What NetworkManager would have done.
            at["gate"].run("""ip address add 192.168.8.2/24 dev wan0; ip link set wan0 up
                ip route add default via 192.168.8.1
                mkdir /run/NetworkManager; echo nameserver 192.168.8.1 >/run/NetworkManager/resolv.conf""")
        at["hub"].run(f"ip address add {ADDRESSES['hub']}/16 dev eth0; ip link set eth0 up")

    def _build_internet(self):
        router, provider, cloud = (self.at[name] for name in ("router", "provider", "cloud"))
        router.cable("wan", provider, "wan")
        provider.cable("eth0", cloud, "eth0")
        for machine, port, address in (
            (router, "eth0", "192.168.8.1"),
            (router, "wan", "203.0.113.1"),
            (provider, "wan", INTERNET),
            (provider, "eth0", "172.31.0.1"),
            (cloud, "eth0", "172.31.0.2"),
        ):
            machine.run(f"ip address add {address}/24 dev {port}; ip link set {port} up")
        cloud.run("ip route add default via 172.31.0.1")
        provider.run(_NAT.format(forwarded="iifname wan udp dport 51820 dnat to 172.31.0.2;"))
        router.run(_NAT.format(forwarded=""))
        options = f"--no-resolv --no-ping --leasefile-ro --pid-file= --host-record=cloud.example,{INTERNET}"
        router.start("dhcp", f"dnsmasq -d {options} --local=/example/ --dhcp-range=192.168.8.10,192.168.8.99")


@pytest.fixture(scope="module")
def guest(tmp_path_factory):
    need(subprocess.run(["unshare", "--net", "true"]).returncode == 0, "root, to make namespaces")
    with contextlib.ExitStack() as stack:
        yield start_guest(stack, tmp_path_factory.mktemp("roaming"))


@pytest.fixture(scope="module", params=["ethernet", "mesh"])
def field(request, guest):
    with contextlib.ExitStack() as stack:
        yield Field(stack, guest, request.param)


def reaches(machine, host):
    return machine.succeeds(f"ping -c 2 -W 3 {host}")


def test_the_network_joins_the_nodes_the_hub_and_the_far_node(field):
    field.start_networks()
    for name in (*POINTS, "hub"):
        for address in ADDRESSES.values():
            # As large as Ethernet's frames, which neither the mesh nor the tunnel may lose.
            field.at[name].wait_for(f"ping -c 1 -W 3 -s 1472 {address}")
    assert not reaches(field.at["provider"], "192.168.8.1")
    if field.backhaul == "mesh":
        assert len(field.at["gate"].run("batctl meshif fog-mesh neighbors -H").splitlines()) == 1


def test_walkers_get_names_and_the_internet_but_not_each_other(field):
    ada, bob = field.ada, field.bob
    field.addresses = {walker.name: field.join(walker) for walker in (ada, bob)}
    assert all(address.startswith("10.77.4.") for address in field.addresses.values())
    for name, address in ADDRESSES.items():
        assert ada.run(f"getent ahostsv4 {name}.park.internal").split()[0] == address
        assert reaches(ada, address)
    assert reaches(ada, "cloud.example")
    assert not reaches(ada, field.addresses["bob"])
    # Nor from another access point, nor by way of the gateway.
    elsewhere = "02:00:00:00:02:00"
    bob.wait_for(
        f"wpa_cli set_network 0 bssid {elsewhere}; wpa_cli reassociate; sleep 5; wpa_cli status | grep {elsewhere}"
    )
    bob.wait_for(f"ping -c 1 -W 3 {INTERNET}")
    assert not reaches(ada, field.addresses["bob"])
    for walker, other in ((ada, "bob"), (bob, "ada")):
        walker.run(f"ip route add {field.addresses[other]} via 10.77.0.1")
    assert not reaches(ada, field.addresses["bob"]) and reaches(field.hub, field.addresses["bob"])
    field.at["gate"].wait_for("[ $(hostapd_cli list_sta | grep -c :) = 1 ]", 15)
    bob.die()


def test_the_sites_dhcp_does_not_answer_on_the_cable(field):
    said = field.hub.run("busybox udhcpc -f -n -q -t 3 -i eth0 -s /bin/true", check=False)
    assert (
        "lease of 192.168.8." if field.backhaul == "ethernet" else "no lease"
    ) in said and "10.77." not in said


def test_the_controller_and_the_module_follow_each_roam(field):
    field.start_nodes()
    field.ada.start("device", f"{FOGTRAIL} device {field.folder}/fleet/devices/ada.fogtrail --patience-s 0")
    field.wait_for_module_at("gate")
    route = ("pond", "kiosk", "pond", "gate", "pond", "kiosk")
    roams = [field.follow_to(place, lambda place=place: field.stand_at(place)) for place in route]
    assert all(text.endswith("(radio)") for _, text in roams)
    assert max(delay_s for delay_s, _ in roams) < 1


def test_they_follow_when_the_access_point_dies(field):
    def cause():
        field.at["kiosk"].die()
        field.stand_at("pond")

    delay_s, _ = field.follow_to("pond", cause)
    assert delay_s < 1


def test_the_results_are_exact(field):
    field.ada.run("kill $(cat /run/device.pid)")
    field.guest.wait_for("grep -q 'tasks completed' /var/tmp/ada.device")
    found = [result for _, result in field.results()]
    sums = [(result["seq"], result["value"]["near"][0], result["value"]["far"]) for result in found]
    totals = [seq * (seq + 1) // 2 for seq in range(len(found))]
    assert sums == [(seq, total, [seq + 1, "cloud"]) for seq, total in enumerate(totals)]
    assert field.ada.log("device")[-1][1].endswith(f"{len(found)} of {len(found)} tasks completed, 0 lost")
    times = [at for at, _ in field.results()]
    print(
        f"{field.backhaul}: {len(found)} results; the longest gap was {max(b - a for a, b in pairwise(times)):.1f} s"
    )


def test_an_address_and_the_names_outlive_the_node_that_gave_them(field):
    field.at["gate"].die()
    ada, since = field.ada, len(field.ada.log("dhcp"))
    ada.run("kill -USR1 $(cat /run/dhcp.pid)")
    ada.wait_for(f"tail -n +{since + 1} /var/tmp/ada.dhcp | grep obtained")
    assert field.address_of(ada) == field.addresses["ada"]
    assert not any("discover" in text for _, text in ada.log("dhcp")[since:])
    assert reaches(ada, "pond.park.internal")
