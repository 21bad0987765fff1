"""A fleet on loopback, made by `provision`, with real Mosquittos and daemons; and clients that try things on it."""

import contextlib
import json
import os
import random
import ssl
import subprocess
import threading

from paho.mqtt import client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

from broker.fleet.access import FleetTopics
from broker.fleet.bundle import Bundle
from broker.fleet.credential import Credential
from broker.fleet.mosquitto import FleetBroker
from fogtrail.site_file import load_site
from provisioning.bundles.provision import ProvisionOptions, provision
from provisioning.fleet.enrolment import enrol
from provisioning.fleet.folder import Fleet
from provisioning.fleet.operations import survey
from tests.needs import FOGTRAIL, program, until

NODES, LAPTOPS, PHONES = range(3)
LAT, LON = -37.8, 144.96
APP = """
name = "chain"
[sensor]
source = "counter"
interval_ms = 20
[modules.total]
run = "chain.py:total"
[[flows]]
from = "sensor"
to = "total"
[[flows]]
from = "total"
to = "actuator"
"""
MODULE = """\
def total(task, state):
    state["sum"] = state.get("sum", 0) + task.inputs["sensor"]
    return state["sum"]
"""


def node_entry(name, host=None, north_m=0, more=""):
    place = f"lat = {LAT + north_m / 111_195}\nlon = {LON}"
    return f'[[nodes]]\nid = "{name}"\nlevel = 1\n{place}\n{more}\n' + (f'host = "{host}"\n' if host else "")


def write_site(folder, entries, name="Pärk #1"):
    """With one walker, who stands at the first node."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "chain.toml").write_text(APP)
    (folder / "chain.py").write_text(MODULE)
    head = f'name = "{name}"\napps = ["chain.toml"]\nhub.host = "127.0.0.1"\n'
    # Patient, because the machine may be loaded; and with a rate that a test can overrun.
    head += "timing.silence_s = 3\nlimits.device_messages_per_s = 400\n"
    walker = f'[[walkers]]\nid = "w1"\napp = "chain.toml"\nlat = {LAT}\nlon = {LON}\n'
    (folder / "site.toml").write_text(head + "".join(entries) + walker, encoding="utf-8")
    return folder / "site.toml"


def loopback_host():
    """A loopback address of its own, so that no other test can take the ports of a node that is off."""
    return "127.{}.{}.{}:18883".format(*(random.SystemRandom().randrange(1, 255) for _ in range(3)))


class Rig:
    def __init__(self, folder, entries):
        self.folder, self.entries, self.path = folder, list(entries), folder / "fleet"
        self.brokers, self.daemons, self._stack = {}, {}, contextlib.ExitStack()
        self._probes = self._stack.enter_context(contextlib.ExitStack())
        self.provision()
        self.names = FleetTopics(self.fleet.site.name)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stack.close()

    @property
    def fleet(self):
        return Fleet.open(self.path)

    def provision(self, **options):
        site = load_site(write_site(self.folder / "site", self.entries))
        provision(site, self.path, ProvisionOptions(installable=False, **options))

    def enrol(self, *names):
        return [Credential(enrol(self.fleet, name).file).manifest for name in names]

    def start(self, node, bundle=None, prefix=(), env=None):
        """`bundle` is the node's own copy, where it must not follow the fleet folder."""
        bundle, state = bundle or self.path / "nodes" / node, self.folder / f"state-{node}"
        configuration = FleetBroker(Bundle.open(bundle), state).prepare()
        self.brokers[node] = self.spawn(
            f"{node}-broker", [*prefix, program("mosquitto"), "-c", configuration]
        )
        command = [*prefix, *FOGTRAIL, "node", bundle, "--state", state, "--runtime", "process"]
        self.daemons[node] = self.spawn(node, command, env=env and os.environ | env)

    def kill(self, node):
        for process in (self.daemons[node], self.brokers[node]):
            process.kill()
            process.wait()

    def wait(self, *nodes):
        """Until they are up and enforce the fleet's list, without bringing it to them."""

        def are_current():
            reports = survey(self.fleet, send=False)
            return {*nodes} <= {report.id for report in reports if report.state == "up" and report.confirmed}

        until(are_current)

    def spawn(self, name, command, **options):
        with (self.folder / f"{name}.log").open("ab") as log, (self.folder / f"{name}.out").open("ab") as out:
            process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=out, stderr=log, **options)
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)
        return process

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def walk(self, device="w1", prefix=()):
        return Walk(self, device, prefix)

    def probe(self, node, listener, **options):
        member = self.fleet.register.nodes[node].member
        probe = Probe((member.host, member.ports[listener]), listener == PHONES, **options)
        self._probes.callback(probe.close)
        return probe

    def close_probes(self):
        self._probes.close()

    def device(self, node, listener, manifest, **options):
        return self.probe(node, listener, login=(manifest.device, manifest.secret), **options)

    def machine(self, node, bundle, **options):
        """A client with the certificate of a node or of the hub; `bundle` is a path in the fleet folder."""
        keys = self.path / bundle / "keys"
        return self.probe(node, NODES, certificate=(keys / "identity.crt", keys / "identity.key"), **options)


class Walk:
    """A real laptop client, running on its credential alone."""

    def __init__(self, rig, device, prefix):
        file, state = rig.path / "devices" / f"{device}.fogtrail", rig.folder / f"state-{device}"
        self._rig, self._device, self._out = rig, device, rig.folder / f"{device}.out"
        self._out.write_text("")
        self.process = rig.spawn(device, [*prefix, *FOGTRAIL, "device", file, "--state", state])

    def results(self):
        return [json.loads(line) for line in self._out.read_text().split("\n")[:-1]]

    def goes_on(self, count=10):
        wanted = len(self.results()) + count
        until(lambda: len(self.results()) >= wanted or self.process.poll() is not None)
        assert self.process.poll() is None, self._rig.log(self._device)

    def ends_with_exact_results(self):
        self.process.terminate()
        assert self.process.wait(30) == 0, self._rig.log(self._device)
        totals = [(result["seq"], result["value"]["total"]) for result in self.results()]
        assert totals and totals == [(seq, seq * (seq + 1) // 2) for seq in range(len(totals))]


class Probe:
    """Tries to connect, once, and subscribes to everything."""

    def __init__(self, address, websockets, login=None, certificate=None, client_id="", tls=True, will=None):
        self.heard, self.is_in = [], False
        self.closed, answered = threading.Event(), threading.Event()
        transport = "websockets" if websockets else "tcp"
        client = mqtt.Client(
            CallbackAPIVersion.VERSION2, client_id, transport=transport, reconnect_on_failure=False
        )
        self._client = client
        if tls:
            # What is on trial is the broker's check of us, so ours of it must not be what fails.
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
            if certificate:
                context.load_cert_chain(*certificate)
            client.tls_set_context(context)
        if login:
            client.username_pw_set(*login)
        if will:
            client.will_set(*will, retain=True)

        def subscribed(*_):
            self.is_in = True
            answered.set()

        client.on_connect = lambda *_: client.subscribe([("#", 1), ("$SYS/#", 1)])
        client.on_subscribe = subscribed
        client.on_message = lambda _c, _d, message: self.heard.append((message.topic, message.payload))
        client.on_disconnect = lambda *_: (self.closed.set(), answered.set())
        try:
            client.connect(*address)
        except (ssl.SSLError, ConnectionResetError, mqtt.WebsocketConnectionError):
            self.closed.set()
            return
        client.loop_start()
        assert answered.wait(30)

    def say(self, topic, payload):
        """Returns once the broker has dealt with it, which it acknowledges whether it allows it or not."""
        sent = self._client.publish(topic, payload, 1)
        until(lambda: self.closed.is_set() or sent.is_published())

    def shout(self, topic, payload):
        self._client.publish(topic, payload)

    def payloads(self):
        return [payload for _, payload in list(self.heard)]

    def hears(self, payload):
        until(lambda: payload in self.payloads())

    def close(self):
        self._client.disconnect()
