"""Who gets what from a provisioned Mosquitto. A refusal is silent there, so each test goes by what is delivered."""

import shutil
import socket
import ssl

import msgspec
import pytest

from broker.fleet.bundle import Bundle
from broker.fleet.credential import Credential
from broker.link.wire import MOST_MESSAGE_BYTES
from fogtrail.files.stored import as_json
from fogtrail.protocol import topics
from fogtrail.protocol.control import OPERATOR, Attach, Drain, Packet
from fogtrail.routes import DEVICE
from provisioning.fleet.operations import survey
from tests.needs import fogtrail, until
from tests.provisioning.fleet.rig import LAPTOPS, LAT, LON, NODES, PHONES, Rig, loopback_host, node_entry

GATE = topics.node("gate")
either_way = pytest.mark.parametrize("listener", [LAPTOPS, PHONES], ids=["tcp", "websockets"])


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    """Only `gate` runs. `lake` is there for its certificate."""
    entries = [node_entry("gate", loopback_host()), node_entry("lake", loopback_host(), 5000)]
    with Rig(tmp_path_factory.mktemp("ours"), entries) as rig:
        rig.enrol("w1", "ann", "eve")
        rig.start("gate")
        rig.wait("gate")
        yield rig


@pytest.fixture(scope="module")
def foreign(tmp_path_factory, rig):
    """Another operator's site, alike in every name and port."""
    return Rig(tmp_path_factory.mktemp("theirs"), rig.entries)


@pytest.fixture(scope="module")
def walk(rig):
    """A bystander, who must lose nothing whatever the others try."""
    walk = rig.walk()
    walk.goes_on()
    yield walk
    walk.ends_with_exact_results()


def gate(rig):
    return survey(rig.fleet, send=False)[0]


@pytest.mark.parametrize("listener", [NODES, LAPTOPS, PHONES])
@pytest.mark.parametrize(
    "options", [{}, {"tls": False}, {"login": ("ann", None)}, {"login": ("ann", "guess")}]
)
def test_no_credential_gets_nothing(rig, listener, options):
    probe = rig.probe("gate", listener, **options)
    assert not probe.is_in and probe.heard == []


def test_a_credential_is_good_only_at_its_own_listener(rig):
    [ann], keys = rig.enrol("ann"), rig.path / "nodes/lake/keys"
    assert not rig.device("gate", NODES, ann).is_in
    assert not rig.probe("gate", NODES, certificate=(keys / "web.crt", keys / "web.key")).is_in
    assert not rig.probe("gate", LAPTOPS, certificate=(keys / "identity.crt", keys / "identity.key")).is_in
    assert rig.machine("gate", "nodes/lake").is_in


def test_another_sites_certificates_and_secrets_get_nothing(rig, foreign):
    [ann] = foreign.enrol("ann")
    probes = [rig.machine("gate", foreign.path / bundle) for bundle in ("nodes/lake", "hub")]
    probes += [rig.device("gate", listener, ann) for listener in (LAPTOPS, PHONES)]
    assert [(probe.is_in, probe.heard) for probe in probes] == [(False, [])] * 4


def test_we_do_not_talk_to_another_sites_broker_or_to_the_wrong_node(rig, foreign):
    assert "outside this fleet" in survey(foreign.fleet)[0].findings[0].cause
    directory = Bundle.open(rig.path / "hub").directory()
    address = directory.endpoint("gate").host, directory.endpoint("gate").port
    with socket.create_connection(address) as plain, pytest.raises(OSError, match="Hostname mismatch"):
        directory.endpoint("lake").tls.wrap_socket(plain)


@either_way
def test_a_device_writes_only_as_itself(rig, listener):
    ann, eve = rig.enrol("ann", "eve")
    names, me, other = rig.names, topics.device("eve"), topics.device("ann")
    listeners = (
        rig.machine("gate", "nodes/gate"),
        rig.machine("gate", "hub"),
        rig.device("gate", LAPTOPS, ann),
    )
    intruder = rig.device("gate", listener, eve)
    for recipient in (GATE, topics.HUB, other):
        for lane in ("control", "tasks", "state", "telemetry"):
            for sender in (topics.node("lake"), GATE, topics.HUB, other):
                intruder.shout(names.mail(recipient, lane, sender), b"forged")
    for topic in (
        names.presence("gate"),
        names.offer,
        names.held,
        names.roster,
        names.mail(other, "tasks", me),
    ):
        intruder.shout(topic, b"forged")
    intruder.say(names.mail(GATE, "control", me), b"own")
    intruder.say(names.mail(topics.HUB, "telemetry", me), b"own")
    listeners[0].say(names.mail(other, "tasks", GATE), b"own")
    for probe in listeners:
        probe.hears(b"own")
        assert b"forged" not in probe.payloads()


def test_a_device_cannot_forge_by_its_will(rig):
    [eve], hub = rig.enrol("eve"), rig.machine("gate", "hub")
    first = rig.device("gate", LAPTOPS, eve, will=(rig.names.presence("gate"), b"forged"))
    # Taking over one's own connection fires its will.
    rig.device("gate", LAPTOPS, eve).say(rig.names.mail(topics.HUB, "telemetry", "device/eve"), b"own")
    hub.hears(b"own")
    assert first.closed.wait(30) and b"forged" not in hub.payloads()


def test_a_node_writes_only_as_itself_and_reads_no_mail_at_a_peer(rig):
    home, peer, names = rig.machine("gate", "nodes/gate"), rig.machine("gate", "nodes/lake"), rig.names
    for topic in (
        names.mail(GATE, "control", topics.HUB),
        names.mail(GATE, "tasks", "device/w1"),
        names.held,
    ):
        peer.say(topic, b"forged")
    peer.say(names.mail(GATE, "control", "node/lake"), b"own")
    home.hears(b"own")
    assert b"forged" not in home.payloads()
    beats = len(peer.heard)
    until(lambda: len(peer.heard) > beats)
    assert b"own" not in peer.payloads()


@either_way
def test_a_device_reads_only_its_own_mail(rig, walk, listener):
    [eve], names = rig.enrol("eve"), rig.names
    snooper = rig.device("gate", listener, eve)
    walk.goes_on()
    own = names.mail("device/eve", "tasks", GATE)
    rig.machine("gate", "nodes/gate").say(own, b"own")
    snooper.hears(b"own")
    assert {topic for topic, _ in snooper.heard} == {
        own,
        names.presence("gate"),
        names.roster,
        names.positions,
    }


@either_way
def test_a_device_cannot_take_anothers_client_id(rig, listener):
    ann, eve = rig.enrol("ann", "eve")
    victims = {"ann": rig.device("gate", LAPTOPS, ann), "n": rig.machine("gate", "nodes/gate", client_id="n")}
    for client_id in victims:
        assert rig.device("gate", listener, eve, client_id=client_id).is_in
    assert not rig.probe("gate", listener, login=("ann", eve.secret), client_id="ann").is_in
    victims["n"].say(rig.names.mail("device/ann", "tasks", GATE), b"still here")
    victims["ann"].hears(b"still here")
    assert not any(victim.closed.is_set() for victim in victims.values())


def test_a_device_can_neither_command_a_node_nor_start_what_the_site_does_not_offer(rig):
    [eve] = rig.enrol("eve")
    device, control = rig.device("gate", LAPTOPS, eve), rig.names.mail(GATE, "control", "device/eve")
    presence = until(lambda: dict(device.heard).get(rig.names.presence("gate")))
    attach = Attach("eve", 1, 1, msgspec.json.decode(presence)["incarnation"], "ecg")
    for packet in (Packet(OPERATOR, "gate", Drain()), Packet(DEVICE, "gate", attach)):
        device.say(control, msgspec.json.encode(packet))
    until(lambda: any(b'"refused"' in payload for payload in device.payloads()))
    assert gate(rig).state == "up"


def test_an_oversized_message_ends_the_connection(rig):
    [eve], home = rig.enrol("eve"), rig.machine("gate", "nodes/gate")
    device, topic = rig.device("gate", LAPTOPS, eve), rig.names.mail(GATE, "tasks", "device/eve")
    device.say(topic, bytes(2 * MOST_MESSAGE_BYTES))
    assert device.closed.is_set()
    rig.device("gate", LAPTOPS, eve).say(topic, b"small")
    home.hears(b"small")
    assert max(map(len, home.payloads())) < MOST_MESSAGE_BYTES


def test_revoking_a_device_ends_its_live_connections_and_nobody_elses(rig, walk):
    ann, laptop, phone = rig.enrol("ann", "laptop", "phone")
    assert gate(rig).confirmed is False and not rig.device("gate", LAPTOPS, laptop).is_in
    assert survey(rig.fleet)[0].confirmed
    file = shutil.copy(rig.path / "devices/laptop.fogtrail", rig.folder / "stolen")
    live = [rig.device("gate", LAPTOPS, laptop), rig.device("gate", PHONES, phone)]
    bystander = rig.device("gate", PHONES, ann)
    assert all(probe.is_in for probe in live)

    said = fogtrail("revoke", rig.path, "laptop", "phone", status=1).stderr
    assert "1 of 2 nodes have confirmed" in said and "lake has yet to" in said

    home = rig.machine("gate", "nodes/gate")
    for name in ("laptop", "phone", "ann"):
        home.say(rig.names.mail(topics.device(name), "tasks", GATE), b"afterwards")
    bystander.hears(b"afterwards")
    for probe in live:
        assert probe.closed.wait(30) and b"afterwards" not in probe.payloads()
    for manifest in (laptop, phone):
        assert not any(rig.device("gate", listener, manifest).is_in for listener in (LAPTOPS, PHONES))
    walk.goes_on()
    (track := rig.folder / "track.csv").write_text(f"lat,lon\n{LAT},{LON}\n{LAT},{LON + 1e-4}\n")
    options = "--track", track, "--state", rig.folder / "thief", "--patience-s", 2
    told = fogtrail("device", file, *options, status=2).stderr
    assert "does not accept this device's credential" in told and laptop.secret not in told


def test_a_name_that_is_enrolled_again_does_not_bring_back_the_old_secret(rig):
    [old] = rig.enrol("again")
    fogtrail("revoke", rig.path, "again", "--no-send")
    [new] = rig.enrol("again")
    survey(rig.fleet)
    assert rig.device("gate", LAPTOPS, new).is_in and not rig.device("gate", LAPTOPS, old).is_in


def test_a_node_takes_no_list_that_is_old_altered_foreign_or_meant_for_another(rig, foreign):
    old = (rig.path / "hub/access.json").read_bytes()
    rig.enrol("newer")
    serial = survey(rig.fleet)[0].serial
    ours, theirs = rig.fleet, foreign.fleet
    ours.register.serial = theirs.register.serial = 10_000
    offers = [
        old,
        old.replace(b'serial\\":', b'serial\\":9'),
        as_json(theirs.authority.sign(theirs.access_list())),
        as_json(ours.authority.sign(ours.access_list(only_for=ours.members["lake"]))),
        b"\xff last",
    ]
    peer = rig.machine("gate", "nodes/lake")
    for offer in offers:
        peer.say(rig.names.offer, offer)
    until(lambda: "refused an access list: it is malformed" in rig.log("gate"))
    assert rig.log("gate").count("does not bear this fleet's signature") == 2
    assert (gate(rig).serial, gate(rig).confirmed) == (serial, True)


def packet(kind, *fields, head=b""):
    """MQTT by hand, because on a loaded machine paho is too slow to flood. It must be under 128 bytes."""
    body = head + b"".join(len(field.encode()).to_bytes(2) + field.encode() for field in fields)
    return bytes([kind, len(body)]) + body


def test_a_device_that_floods_its_node_is_shut_out_and_stops_nobody(rig, walk):
    # Each holds a subscription to `#` that Mosquitto checks for every message. On a busy machine it would then
    # pass on less than the rate at which a device is shut out.
    rig.close_probes()
    [noisy] = rig.enrol("noisy")
    survey(rig.fleet)
    endpoint = Credential(rig.path / "devices/noisy.fogtrail").directory(rig.fleet.site).endpoint("gate")
    burst = 1000 * packet(0x30, rig.names.mail(GATE, "tasks", "device/noisy"), "noise")
    with endpoint.tls.wrap_socket(socket.create_connection((endpoint.host, endpoint.port), 60)) as flooder:
        flooder.sendall(packet(0x10, "noisy", "noisy", noisy.secret, head=b"\0\4MQTT\4\xc2\0\x3c"))
        assert flooder.recv(4) == b"\x20\2\0\0"
        with pytest.raises((ConnectionError, ssl.SSLError)):
            until(lambda: flooder.sendall(burst))
    assert "noisy floods this node" in rig.log("gate")
    assert not rig.device("gate", LAPTOPS, noisy).is_in
    walk.goes_on()


def test_a_hub_with_a_new_key_shuts_out_the_old_one(rig):
    old = shutil.copytree(rig.path / "hub", rig.folder / "old-hub")
    rig.provision(rekey=("@hub",))
    report = survey(rig.fleet)[0]
    assert (report.state, report.confirmed) == ("up", True)
    assert not rig.machine("gate", old).is_in


def test_no_secret_is_in_a_log_or_left_on_a_node(rig, walk):
    secrets = [manifest.secret.encode() for manifest in rig.enrol("w1", "ann", "eve")]
    files = [*rig.folder.glob("*.log"), *rig.folder.glob("state-*/**/*"), *rig.path.glob("nodes/**/*")]
    contents = [path.read_bytes() for path in files if path.is_file()]
    assert len(contents) > 20 and not any(secret in content for secret in secrets for content in contents)
