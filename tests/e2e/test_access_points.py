"""Nodes as access points, with real hostapd, brokers and address tables. hostapd has no radio here."""

import contextlib
import json
import signal
import subprocess

import tomli_w

from broker.server.private_broker import TUNING
from fogtrail.protocol.records import DeviceStatus, Handover, Migration, RadioStatus
from fogtrail.site_file import load_site
from tests.e2e.sites import PATIENT, SINGLE, node
from tests.needs import FOGTRAIL, need, program, until
from trials.live.local.namespaces import HUB, KernelLinks, namespaces_problem
from trials.results.store.reader import Trial

NODES = ["a", "b", "c"]


class Site:
    """Three nodes, a recorder and a walker whose GPS never answers, each in a namespace with no way out."""

    def __init__(self, folder, stack):
        self.folder, self.stack, self.file = folder, stack, folder / "site.toml"
        self.settings = {
            "name": "park",
            "policy": "dapt",
            "timing": PATIENT,
            "nodes": [node(name, 100 * number) for number, name in enumerate(NODES)],
            "walkers": [{"id": "w", "app": SINGLE, "gpsd": "127.0.0.1:9"}],
        }
        self.file.write_text(tomli_w.dumps(self.settings))
        self.links = KernelLinks(load_site(self.file), stack)
        for each in self.settings["nodes"]:
            each["broker"] = f"mqtt://{self.links.address(each['id'])}"
        self.file.write_text(tomli_w.dumps(self.settings))
        (folder / "mosquitto.conf").write_text(f"listener 1883\nallow_anonymous true\n{TUNING}")
        with self.links.entered("w"):
            listed = subprocess.check_output([program("ip"), "-json", "link", "show", "access"])
        self.mac = json.loads(listed)[0]["address"]

    def start(self, party, name, *command):
        log = self.stack.enter_context((self.folder / f"{name}.log").open("w"))
        with self.links.entered(party):
            process = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log)
        self.stack.callback(process.wait)
        self.stack.callback(process.kill)
        return process

    def start_fogtrail(self, party, command, *options):
        return self.start(party, party, *FOGTRAIL, command, self.file, "--insecure", *options)

    def start_hostapd(self, name):
        settings = self.folder / f"{name}.conf"
        settings.write_text(f"interface=wlan0\ndriver=none\nssid=park\nctrl_interface={self.folder / name}\n")
        process = self.start(name, f"hostapd-{name}", program("hostapd"), settings)
        until(lambda: "AP-ENABLED" in self.log(f"hostapd-{name}"))
        return process

    def associate(self, name):
        command = [program("hostapd_cli"), "-p", self.folder / name, "-i", "wlan0", "new_sta", self.mac]
        assert subprocess.check_output(command, text=True).strip() == "OK"

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()


def test_a_walker_with_no_gps_is_followed_from_one_access_point_to_the_next(tmp_path_factory):
    need(not namespaces_problem(), "root, `ip` and `tc`")
    # A socket's path must be short.
    folder = tmp_path_factory.mktemp("ap")
    with contextlib.ExitStack() as stack:
        site, hostapds = Site(folder, stack), {}
        for name in NODES:
            site.start(name, f"broker-{name}", program("mosquitto"), "-c", folder / "mosquitto.conf")
            hostapds[name] = site.start_hostapd(name)
            options = f"--id={name}", f"--state={folder}/state-{name}", f"--hostapd={folder / name}"
            site.start_fogtrail(name, "node", "--runtime=process", *options)
        until(lambda: all("is up" in site.log(name) for name in NODES))
        recorder = site.start_fogtrail(HUB, "record", f"--out={folder}/trials", "--trial=walk")
        trial_folder = folder / "trials" / "walk"
        until((trial_folder / "summary.json").exists)

        def recorded(kind):
            with Trial(trial_folder) as trial:
                return list(trial.records(kind))

        site.associate("a")
        walker = site.start_fogtrail("w", "device", f"--state={folder}/state-w", "--patience-s=0")
        until(lambda: recorded(RadioStatus))
        site.associate("b")
        until(lambda: [move for move in recorded(Migration) if move.destination == "b"])
        # The daemon finds a hostapd that has started again, and the station that came meanwhile.
        hostapds["c"].terminate()
        hostapds["c"].wait()
        site.start_hostapd("c")
        site.associate("c")
        until(lambda: [move for move in recorded(Migration) if move.destination == "c"])
        walker.send_signal(signal.SIGINT)
        assert walker.wait(60) == 0, site.log("w")
        recorder.send_signal(signal.SIGINT)
        recorder.wait(60)
    assert [(h.destination, h.reason) for h in recorded(Handover)] == [("b", "radio"), ("c", "radio")]
    assert {(s.access_point, s.rssi_dbm) for s in recorded(RadioStatus)} == {(name, None) for name in NODES}
    statuses = recorded(DeviceStatus)
    assert statuses[-1].completed == statuses[-1].sent > 0
    assert set(NODES) in [set(status.node_rtt_ms or ()) for status in statuses]
    stored = b"".join(path.read_bytes() for path in trial_folder.rglob("*") if path.is_file())
    for secret in (site.mac.encode(), bytes.fromhex(site.mac.replace(":", ""))):
        assert secret not in stored
