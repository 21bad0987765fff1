"""What `provision` writes for a site's own network, read by the programs that it is for.

Each of those runs in a network namespace with nothing in it.
"""

import hashlib
import os
import re
import subprocess

import pytest

from fogtrail.errors import InputError
from provisioning.fleet.hub import FleetHub
from provisioning.install.machines import find_machine
from provisioning.network.record import wifi_password
from tests.needs import need, program, until
from tests.provisioning.cards import boots
from tests.provisioning.network.sites import provisioned
from trials.cli import main

SSID = ' Café "du" Parc\'s #\\'
NETWORK = {"ssid": SSID, "backhaul": "mesh"}
CLOUD = {"level": 3, "tunnel": True, "host": "192.0.2.9"}


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    changes = {
        "cloud": CLOUD,
        "pond": {"host": "pond.example.org", "channel": 157},
        "mast": {"mesh_radio": "none"},
    }
    return provisioned(tmp_path_factory.mktemp("network"), NETWORK, installable=True, **changes)


def alone(name, *words):
    need(os.geteuid() == 0, "root, to make a network namespace")
    return [program("unshare"), "--net", program(name), *map(str, words)]


def said_by(name, *words):
    done = subprocess.run(alone(name, *words), capture_output=True, text=True, timeout=60)
    return done.returncode, done.stdout + done.stderr


def file_of(fleet, node, name):
    return fleet.bundle(node) / "network" / name


@pytest.mark.parametrize("node", ["gate", "pond"])
def test_hostapd_takes_its_file_and_has_the_name_intact(fleet, tmp_path, node):
    text = file_of(fleet, node, "hostapd.conf").read_text()
    assert "ctrl_interface=/run/hostapd\nctrl_interface_group=fogtrail\n" in text
    # The later of two settings holds. With no radio there is no list of channels to wait for.
    text = text.replace("group=fogtrail", "group=0") + f"driver=none\nctrl_interface={tmp_path}\n"
    (tmp_path / "conf").write_text(text)
    with subprocess.Popen(alone("hostapd", tmp_path / "conf"), stdout=subprocess.DEVNULL) as hostapd:
        try:
            until(lambda: (tmp_path / "wlan0").exists() or hostapd.poll() is not None)
            config = subprocess.check_output(
                [program("hostapd_cli"), "-p", tmp_path, "get_config"], text=True
            )
        finally:
            hostapd.terminate()
    [escaped] = re.findall(r"(?m)^ssid=(.*)", config)
    assert escaped.encode().decode("unicode_escape").encode("latin-1").decode() == SSID
    assert "key_mgmt=WPA-PSK" in config


def test_the_key_is_the_one_that_a_walker_makes_of_the_password(fleet):
    password = wifi_password(fleet.folder)
    [key] = re.findall(r"\tpsk=(\w+)", said_by("wpa_passphrase", SSID, password)[1])
    assert f"wpa_psk={key}\n" in file_of(fleet, "gate", "hostapd.conf").read_text()
    assert re.fullmatch(r"(\w{4}-){3}\w{4}", password)


def test_dnsmasq_and_nft_take_every_machines_files(fleet):
    folders = [*fleet.folder.glob("nodes/[!c]*/network"), fleet.hub_bundle / "network"]
    assert len(folders) == 5
    for folder in folders:
        assert said_by("dnsmasq", "--test", f"--conf-file={folder}/dnsmasq.conf")[0] == 0
        assert said_by("nft", "--check", "--file", folder / "rules.nft") == (0, "")


@pytest.mark.parametrize(("ending", "is_sound"), [("", True), ("mesh_fwd=0\n", False)])
def test_wpa_supplicant_takes_the_meshs_file(fleet, tmp_path, ending, is_sound):
    (tmp_path / "conf").write_text(file_of(fleet, "gate", "mesh.conf").read_text() + ending)
    # It reads the file, and then finds no such radio.
    _, said = said_by("wpa_supplicant", "-i", "wlan9", "-c", tmp_path / "conf")
    assert ("Line " not in said and "Failed to initialize driver" in said) == is_sound, said


def test_wireguard_takes_both_ends_and_their_keys_match(fleet):
    texts = {}
    for node in ("cloud", "gate", "mast"):
        path = file_of(fleet, node, "wireguard.conf")
        assert said_by("wg", "setconf", "absent", path)[1].startswith("Unable to modify interface")
        texts[node] = path.read_text()
    for node, peer in (("cloud", "gate"), ("cloud", "mast"), ("gate", "cloud")):
        [private] = re.findall(r"PrivateKey = (.*)", texts[node])
        assert subprocess.check_output([program("wg"), "pubkey"], input=private, text=True) in texts[peer]
    assert "Endpoint = 192.0.2.9:51820" in texts["gate"] and "Endpoint" not in texts["cloud"]


def test_a_machine_has_only_the_files_and_packages_of_its_jobs(fleet):
    def names(node):
        return {path.stem for path in (fleet.bundle(node) / "network").iterdir()} - {"settings"}

    assert names("cloud") == {"wireguard"}
    assert names("mast") == {"wireguard", "dnsmasq", "rules"}
    assert names("gate") == {"wireguard", "dnsmasq", "rules", "hostapd", "mesh"}
    assert (
        "packages='mosquitto iproute2 wireguard-tools'"
        in (fleet.bundle("cloud") / "install/settings").read_text()
    )
    assert {path.stat().st_mode & 0o777 for path in fleet.folder.rglob("network/*")} == {0o600}


def test_no_walker_or_trial_gets_a_secret_with_the_site(fleet):
    secrets = [path.read_bytes().strip() for path in (fleet.folder / "network").glob("*-*")]
    others = [path for path in fleet.folder.rglob("*") if path.is_file() and path.parent.name != "network"]
    assert len(secrets) == 3
    assert not [path for path in others if any(secret in path.read_bytes() for secret in secrets)]


def test_only_phones_need_a_name_and_every_node_answers_it(fleet):
    hub = FleetHub.open(fleet.folder)
    assert [hub.directory.endpoint(node).host for node in ("pond", "cloud")] == ["10.77.0.5", "10.77.0.8"]
    assert (fleet.hub_host, fleet.members["gate"].host) == ("10.77.0.2", "10.77.0.4")
    assert "host-record=pond.example.org,10.77.0.5" in file_of(fleet, "kiosk", "dnsmasq.conf").read_text()
    assert [find_machine(fleet, node).host for node in ("pond", "cloud")] == ["10.77.0.5", "192.0.2.9"]


def test_a_card_gets_the_sites_country_and_no_other(fleet, tmp_path, capsys):
    boot = boots.boot_folder(tmp_path, boots.TRIXIE)
    flash = ["flash", str(fleet.folder), "gate", "--boot-dir", str(boot)]
    assert main([*flash, "--country", "DE"]) == 2 and "the site is in AU" in capsys.readouterr().err
    assert main(flash) == 0 and "regdom=AU" in (boot / "cmdline.txt").read_text()


def test_changes_to_the_site_leave_the_other_nodes_their_addresses_and_secrets(tmp_path):
    def digest(node, name):
        return hashlib.sha256((tmp_path / "fleet/nodes" / node / "network" / name).read_bytes()).digest()

    provisioned(tmp_path, NETWORK, cloud=CLOUD)
    before = (
        digest("kiosk", "mesh.conf"),
        digest("cloud", "wireguard.conf"),
        wifi_password(tmp_path / "fleet"),
    )
    fleet = provisioned(
        tmp_path, NETWORK, cloud=CLOUD, gate=None, new={"level": 1}, pond={"host": "10.77.0.9"}
    )
    assert {name: member.ip[8:] for name, member in fleet.members.items()} == {
        "pond": "9",
        "kiosk": "6",
        "mast": "7",
        "cloud": "8",
        "new": "5",
    }
    fleet = provisioned(tmp_path, NETWORK, cloud=CLOUD, rekey=("gate",))
    assert fleet.members["gate"].ip == "10.77.0.4"
    assert (digest("kiosk", "mesh.conf"), wifi_password(fleet.folder)) == before[::2]
    assert digest("cloud", "wireguard.conf") != before[1]
    fleet = provisioned(tmp_path, {"access_points": False})
    assert not (fleet.bundle("gate") / "network").exists() and fleet.hub_host.endswith(".local")
    assert (fleet.members["gate"].host, fleet.members["gate"].ip) == ("gate.local", None)


def test_a_password_of_ones_own_is_used_if_wpa_can_take_it(tmp_path):
    path = provisioned(tmp_path).folder / "network/wifi-password"
    path.write_bytes(b"\xef\xbb\xbfmy own words\r\n")
    assert wifi_password(provisioned(tmp_path).folder) == "my own words"
    path.write_text("short\n")
    with pytest.raises(InputError, match="8 to 63"):
        provisioned(tmp_path)
