"""Two flashed cards, from cloud-init to a bad change of network. One story, in order.

Both nodes are access points, and are on a switch with the operator. A second cable between them makes a loop.
Each can hear a Wi-Fi with the Internet behind it, which is a network namespace in its own guest. `gate` has
NetworkManager, like Raspberry Pi OS, and a GPS receiver. `pond` has not, like Ubuntu.
"""

import contextlib
import json
import re
import shutil
import socket
import subprocess
import time
from pathlib import Path

import pytest

from tests.needs import program, until
from tests.provisioning.cards import boots
from tests.rehearsal import roots
from tests.rehearsal.field import disks
from tests.rehearsal.field.disks import MASKED, UNITS
from tests.rehearsal.field.guests import Guest
from tests.rehearsal.hosts import Network
from tests.rehearsal.park import Operator

pytestmark = [pytest.mark.soak, pytest.mark.timeout(7200)]

SSID = ' Café "du" Parc\'s\\'
PASSWORD, INTERNET = "the right one", "203.0.113.1"
_SITE = """\
name = "park"
network = {{ ssid = {ssid}, country = "AU" }}
# The walkers' clocks and the guests' run at very different rates.
timing = {{ heartbeat_s = 2, silence_s = 120, retry_s = 5, report_s = 2, checkpoint_s = 10, start_s = 600 }}
nodes = [
  {{ id = "gate", level = 1, lat = -37.8, lon = 144.960, uplink = "wlan0", gpsd = "localhost" }},
  {{ id = "pond", level = 1, lat = -37.8, lon = 144.966, uplink = "wlan0"{pond} }},
]
walkers = [
  {{ id = "at-gate", app = "chain.toml", lat = -37.8, lon = 144.960 }},
  {{ id = "at-pond", app = "chain.toml", lat = -37.8, lon = 144.966 }},
]
"""
_HOME = f"""\
#!/bin/sh -e
modprobe mac80211_hwsim radios=3
ip netns add home
iw phy phy2 set netns name home
at_home() {{ ip netns exec home "$@"; }}
at_home ip address add 192.168.50.1/24 dev wlan2
at_home ip address add {INTERNET}/32 dev lo
at_home ip link set lo up
printf '%s\\n' interface=wlan2 ctrl_interface=/run/home ssid=home channel=11 wpa=2 rsn_pairwise=CCMP \\
    'wpa_passphrase={PASSWORD}' >/run/home.conf
at_home hostapd -B /run/home.conf
at_home dnsmasq --no-resolv --no-ping --leasefile-ro --pid-file= --dhcp-range=192.168.50.10,192.168.50.99 \\
    --address=/far.example/{INTERNET}
"""
_HOME_UNIT = """\
[Unit]
DefaultDependencies=no
After=local-fs.target systemd-udevd.service
Before=network-pre.target cloud-init-local.service
[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=/usr/local/bin/home
"""
_PI = {
    "etc/fstab": "/dev/vda / ext4 defaults 0 0\n/dev/vdb /boot/firmware vfat defaults 0 0\n",
    "boot/firmware/.mount-point": "",
    f"{UNITS}/cloud-init-local.service.d/card.conf": "[Unit]\nRequiresMountsFor=/boot/firmware\n",
    "usr/local/bin/home": _HOME,
    f"{UNITS}/home.service": _HOME_UNIT,
    f"{UNITS}/sysinit.target.wants/home.service": Path("../home.service"),
}
_SYSTEMS = {
    "gate": {
        "usr/lib/netplan/00-network-manager-all.yaml": "network: {version: 2, renderer: NetworkManager}\n"
    },
    "pond": {
        f"{UNITS}/NetworkManager.service": MASKED,
        f"{UNITS}/NetworkManager-wait-online.service": MASKED,
    },
}
_WIFI_IS_UP = "ip -4 address show wlan0 | grep -q 192.168.50."
_REACHES_INTERNET = "ping -c 1 -W 5 far.example"


class Park:
    def __init__(self, stack, folder):
        self.network, self.folder = Network(stack), folder
        self.ip("address", "replace", "10.77.0.2/16", "dev", "lan")
        self.ip("address", "delete", "10.77.0.1/24", "dev", "lan")
        self.ip("link", "add", "loop", "up", "type", "bridge")
        self.operator = Operator(self.network, folder)
        self.fleet, self.guests = self.operator.fleet, {}
        application = (folder / "chain.toml").read_text()
        (folder / "chain.toml").write_text(
            application.replace("= 50 ", "= 1000 ").replace('total" }', 'total", pin = 1 }', 1)
        )
        self.provision()
        # Where --offline leaves the arm64 wheels.
        shutil.copytree(roots.native_wheels(), self.fleet / "wheels")
        self.provision()
        for number, (name, system) in enumerate(_SYSTEMS.items()):
            options = self._cables(name, number) + (self._receiver() if name == "gate" else [])
            self.guests[name] = Guest(folder / name, _PI | system, options, self.network.as_operator)
            stack.callback(self.guests[name].power_off)
            boots.boot_folder(folder / name / "boot", boots.TRIXIE)
        self.gate, self.pond = self.guests.values()

    def ip(self, *words):
        subprocess.run([program("ip"), "-n", self.network.name, *words], check=True)

    def provision(self, pond=""):
        self.operator.site.write_text(_SITE.format(ssid=json.dumps(SSID), pond=pond))
        self.operator.run("provision", self.operator.site, "--out", self.fleet)

    def flash_and_start(self, name, password):
        boot, card = self.folder / name / "boot", self.folder / name / "boot.fat"
        (self.folder / "password").write_text(password)
        wifi = ["--wifi", "home", "--wifi-password-file", self.folder / "password"]
        self.operator.run("flash", self.fleet, name, "--boot-dir", boot, *wifi)
        disks.write_boot_partition(card, boot)
        self.guests[name].power_on(card, (boot / "cmdline.txt").read_text().strip())

    def wait_for_installation(self, name, times=1):
        guest, log = self.guests[name], "/boot/firmware/fogtrail-install.log"
        guest.wait_for(f"[ $(grep -cE 'Done. The keys|Not installed' {log}) -ge {times} ]", 2400)
        assert "Not installed" not in (said := guest.run(f"cat {log}")), said
        until(lambda: name in self.operator.versions(), 300)

    def _cables(self, name, number):
        options = []
        for port, bridge in enumerate(("lan", "loop")):
            self.ip("tuntap", "add", f"{name}{port}", "mode", "tap")
            # The loop is closed later: a busy guest's clock falls so far behind that the other would time it out.
            self.ip("link", "set", f"{name}{port}", *(("master", bridge) if bridge == "lan" else ()), "up")
            options += ["-netdev", f"tap,id=n{port},ifname={name}{port},script=no,downscript=no"]
            options += [
                "-device",
                f"virtio-net-pci,netdev=n{port},mac=52:54:00:00:0{number}:0{port},romfile=",
            ]
        return options

    def _receiver(self):
        """qemu's USB serial port is an FTDI chip, as in many receivers."""
        port = ["-chardev", f"socket,id=gps,path={self.folder}/gps,server=on,wait=off"]
        return [*port, "-device", "qemu-xhci", "-device", "usb-serial,chardev=gps,always-plugged=on"]


@pytest.fixture(scope="module")
def park(tmp_path_factory):
    with contextlib.ExitStack() as stack:
        yield Park(stack, tmp_path_factory.mktemp("cards"))


def test_the_cards_come_up_through_cloud_init(park):
    park.flash_and_start("gate", PASSWORD)
    park.flash_and_start("pond", "a wrong one")
    for name, guest in park.guests.items():
        park.wait_for_installation(name)
        assert guest.run("hostname") == name
        assert "DataSourceNoCloud" in guest.run("cat /var/lib/cloud/instance/datasource")
        assert not guest.succeeds("cd /boot/firmware; [ -e fogtrail ] || [ -e network-config ]")


def test_each_is_an_access_point_with_the_name_intact(park):
    for guest, channel in ((park.gate, 1), (park.pond, 6)):
        scan = "ip netns exec home iw dev wlan2 scan ap-force freq 2412 2437"
        heard = until(
            lambda guest=guest, scan=scan: re.search(
                r"(?s)SSID: ([^\n]*).*?channel (\d+)", guest.run(scan, False)
            )
        )
        name = re.sub(rb"\\x(..)", lambda escape: bytes.fromhex(escape[1].decode()), heard[1].encode())
        assert (name.decode(), int(heard[2])) == (SSID, channel)
        assert guest.succeeds("runuser -u fogtrail -- test -w /run/hostapd/wlan1")
        assert not guest.succeeds(
            "runuser -u fogtrail -- cat /opt/fogtrail/current/bundle/network/hostapd.conf"
        )


def test_both_run_modules_in_docker_on_cgroup_v2(park):
    for name, guest in park.guests.items():
        credential = park.operator.run("enrol", park.fleet, f"at-{name}").stdout.strip()
        results = park.folder / f"{name}.jsonl"
        with results.open("w") as out:
            walker = park.operator.start("device", credential, "--patience-s=0", stdout=out)
        try:
            until(lambda results=results: len(results.read_text().splitlines()) > 20, 1800)
            [container, *_] = guest.run("docker ps --quiet --no-trunc --filter label=fogtrail.node").split()
            assert guest.run("stat -f -c %T /sys/fs/cgroup") == "cgroup2fs"
            assert guest.run(f"cat /sys/fs/cgroup/system.slice/docker-{container}.scope/memory.max").isdigit()
        finally:
            walker.terminate()
            status = walker.wait(120)
        found = [json.loads(line) for line in results.read_text().splitlines()]
        assert found == [{"seq": seq, "value": {"total": seq * (seq + 1) // 2}} for seq in range(len(found))]
        assert status == 0


def test_the_loop_is_blocked_and_is_a_spare_cable(park):
    for name in park.guests:
        park.ip("link", "set", f"{name}1", "master", "loop")
    park.pond.wait_for("grep -x 4 /sys/class/net/fog0/brif/eth1/state")
    states = [guest.run("cat /sys/class/net/fog0/brif/eth?/state").split() for guest in park.guests.values()]
    assert sorted(states[0] + states[1]) == ["3", "3", "3", "4"]
    # The operator's way to `pond` is now through the bridge of `gate`, where Docker filters what is forwarded.
    park.ip("link", "set", "pond0", "nomaster")
    try:
        ping = [*park.network.as_operator, "bash", "-c", "exec 3<>/dev/tcp/10.77.0.5/22"]
        until(lambda: subprocess.run(["timeout", "5", *ping], capture_output=True).returncode == 0, 120)
    finally:
        park.ip("link", "set", "pond1", "nomaster")
        park.ip("link", "set", "pond0", "master", "lan")
    until(lambda: len(park.operator.versions()) == 2, 120)


def test_one_nodes_uplink_serves_the_other(park):
    assert not park.pond.succeeds(_WIFI_IS_UP)
    park.pond.wait_for(_REACHES_INTERNET)
    assert "via 10.77.0.4" in park.pond.run(f"ip route get {INTERNET}")
    assert park.pond.run("getent hosts gate.park.internal").split()[0] == "10.77.0.4"


def test_a_receiver_behind_a_serial_chip_reaches_gpsd(park):
    ask = r"""{ echo '?WATCH={"enable":true,"json":true}'; sleep 6; } | busybox nc localhost 2947 >/run/heard &"""
    with socket.socket(socket.AF_UNIX) as receiver:
        receiver.connect(str(park.folder / "gps"))

        def has_fix():
            park.gate.run(f"( {ask} ) >/dev/null 2>&1")
            for _ in range(6):
                now = time.gmtime()
                body = time.strftime("GPRMC,%H%M%S.00,A,3748.0000,S,14457.6000,E,0.0,0.0,%d%m%y,,,A", now)
                checksum = 0
                for byte in body.encode():
                    checksum ^= byte
                receiver.sendall(f"${body}*{checksum:02X}\r\n".encode())
                time.sleep(1)
            return park.gate.succeeds("""grep '"device":"/dev/ttyUSB0".*"lat":-37.8' /run/heard""")

        until(has_fix, 120)


def test_a_node_rejoins_after_a_failed_handshake(park):
    gate, home = park.gate, "ip netns exec home hostapd_cli -p /run/home"
    gate.wait_for(_WIFI_IS_UP)
    gate.run("systemctl stop fogtrail-wifi")
    since = gate.run("date +%s")
    gate.run(f"{home} set wpa_passphrase somebody-elses; {home} disable; {home} enable")
    gate.wait_for(f"journalctl -u NetworkManager --since @{since} | grep -q no-secrets", 600)
    # Each of the card's profiles may have a turn.
    gate.wait_for("sleep 20; [ $(nmcli -g GENERAL.STATE device show wlan0 | cut -c 1-2) = 30 ]")
    gate.wait_for(
        "for _ in 1 2 3 4 5 6; do sleep 5; nmcli -t device | grep -q ^wlan0:wifi:disconnected || exit; done",
        600,
    )
    gate.run(f"{home} set wpa_passphrase '{PASSWORD}'; {home} disable; {home} enable")
    # NetworkManager alone has given up.
    gate.run("sleep 45")
    assert not gate.succeeds(_WIFI_IS_UP)
    gate.run("systemctl start fogtrail-wifi")
    gate.wait_for(_REACHES_INTERNET)


def test_flashing_again_corrects_the_password(park):
    pond = park.pond
    pond.run("sync")
    pond.power_off()
    disks.read_boot_partition(pond.folder / "boot.fat", pond.folder / "boot")
    park.flash_and_start("pond", PASSWORD)
    park.wait_for_installation("pond", times=2)
    pond.wait_for(_WIFI_IS_UP)
    assert "dev wlan0" in pond.run(f"ip route get {INTERNET}")


def release_of(guest):
    return guest.run("readlink /opt/fogtrail/current")


def test_a_radio_that_is_not_there_is_refused_and_rolled_back(park):
    before = release_of(park.pond)
    park.provision(pond=', access_radio = "usb"')
    said = park.operator.run("deploy", park.fleet, "pond", status=1).stderr
    assert 'no radio fits access_radio = "usb"' in said and "so it is back on" in said
    assert release_of(park.pond) == before and "pond" in park.operator.versions()


def test_a_change_that_cuts_a_node_off_is_undone_even_after_a_power_cut(park):
    """Its new address is one that the operator's machine cannot reach."""
    pond, before = park.pond, release_of(park.pond)
    park.provision(pond=', host = "10.77.0.99"')
    park.ip("route", "add", "unreachable", "10.77.0.99")
    with park.operator.start("deploy", park.fleet, "pond", "--at=10.77.0.5", "--confirm-s=60") as deploy:
        pond.wait_for("[ -e /run/fogtrail-confirmable ] && ip address show fog0 | grep -q 10.77.0.99", 1200)
        deploy.terminate()
    pond.run("sync")
    pond.power_off()
    pond.power_on(pond.folder / "boot.fat")
    pond.wait_for("[ ! -e /opt/fogtrail/unconfirmed ]", 1800)
    assert "Nobody reached this machine" in pond.run("cat /opt/fogtrail/network-change.log")
    assert release_of(pond) == before and "10.77.0.5/16" in pond.run("ip address show fog0")


def test_the_same_change_stays_once_the_node_is_reached(park):
    park.ip("route", "delete", "unreachable", "10.77.0.99")
    done = park.operator.run("deploy", park.fleet, "pond", "--at=10.77.0.5", "--confirm-s=300")
    assert done.stdout.split()[:2] == ["pond", "installed"]
    assert not park.pond.succeeds("[ -e /opt/fogtrail/unconfirmed ]")
    assert "10.77.0.99/16" in park.pond.run("ip address show fog0")


def test_without_access_points_networkmanager_has_its_interfaces_back(park):
    site = park.operator.site
    site.write_text(site.read_text().replace('"AU"', '"AU", access_points = false'))
    park.operator.run("provision", site, "--out", park.fleet)
    assert not (park.fleet / "nodes/gate/network").exists()
    park.gate.run("systemctl stop fogtrail-network")
    park.gate.wait_for("! nmcli -t device | grep -E '^(eth0|wlan1):.*:unmanaged'")
    assert not park.gate.succeeds("ip link show fog0 || findmnt /etc/resolv.conf")
