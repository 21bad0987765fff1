"""A node's Mosquitto in a fleet: its configuration, who may do what on it, and how a change takes hold.

Nodes and the hub show certificates. Devices show passwords, because Mosquitto checks those again on a reload,
on WebSockets too, which it does not do for a revocation list.
"""

import os
import re
import signal
from collections.abc import Collection
from pathlib import Path

from broker.fleet.access import AccessList, FleetTopics, Member, roster_of
from broker.fleet.bundle import Bundle
from broker.server.private_broker import TUNING
from fogtrail.errors import InputError
from fogtrail.files.stored import store
from fogtrail.protocol import topics

FOLDER, CONFIGURATION = "mosquitto", "mosquitto.conf"
# The newest access list that the daemon has heard, in its state folder.
KEPT = "access.json"

_CONFIGURATION = """\
# Written by `fogtrail provision`. `fogtrail node --prepare-broker` makes the paths absolute.
per_listener_settings true
pid_file ./pid
log_dest stderr
log_type error
log_type information
# They would say who passed by when, and wear the card.
connection_messages false
{tuning}
# Nodes and the hub
listener {ports[0]}{bind}
allow_anonymous false
cafile ../keys/authority.crt
certfile ../keys/identity.crt
keyfile ../keys/identity.key
crlfile ./revoked.crl
require_certificate true
use_identity_as_username true
acl_file ./nodes.acl

# Laptops
listener {ports[1]}{bind}
certfile ../keys/identity.crt
keyfile ../keys/identity.key
{devices}
# Phones
listener {ports[2]}{bind}
protocol websockets
{domain}certfile ../keys/web.crt
keyfile ../keys/web.key
{devices}"""
_DEVICES = """\
allow_anonymous false
password_file ./passwords
use_username_as_clientid true
max_connections 500
max_qos 1
acl_file ./devices.acl
"""


def configuration(member: Member) -> bytes:
    address = "127.0.0.1" if member.host == "localhost" else member.host
    return _CONFIGURATION.format(
        tuning=TUNING,
        ports=member.ports,
        bind=f" {address}" if member.is_on_loopback else "",
        # libwebsockets would otherwise take an IPv4 address for "any".
        domain="socket_domain ipv4\n" if member.is_on_loopback and ":" not in address else "",
        devices=_DEVICES,
    ).encode()


def rules(
    site_name: str, member: Member, access: AccessList, barred: Collection[str] = ()
) -> dict[str, bytes]:
    """The files that follow from an access list. Devices in `barred` are left out for the while."""
    names = FleetTopics(site_name)
    passwords = (f"{name}:{hashed}" for name, hashed in access.devices.items() if name not in barred)
    files = {
        "nodes.acl": _node_rules(names, member, access),
        "devices.acl": _device_rules(names, member.node.id),
        "passwords": list(passwords),
        "revoked.crl": access.crl.splitlines(),
    }
    return {name: "".join(f"{line}\n" for line in lines).encode() for name, lines in files.items()}


def _device_rules(names: FleetTopics, node_id: str) -> list[str]:
    here, device = topics.node(node_id), topics.device("%u")
    # A site's name is percent-encoded in capitals, so it never holds Mosquitto's `%u` or `%c`.
    return [
        f"pattern write {names.mail(here, 'control', device)}",
        f"pattern write {names.mail(here, 'tasks', device)}",
        f"pattern write {names.mail(topics.HUB, 'telemetry', device)}",
        f"pattern read {names.root}/{device}/#",
        *(f"pattern read {topic}" for topic in (names.presence(node_id), names.roster, names.positions)),
    ]


def _node_rules(names: FleetTopics, member: Member, access: AccessList) -> list[str]:
    root, here = names.root, topics.node(member.node.id)
    news = (names.presence(member.node.id), names.held, names.standing, names.roster, names.positions)
    lines = [
        "# Even a node that we have not heard of may bring a newer list: the operator's signature decides.",
        f"pattern write {names.offer}",
        f"user {member.identity}",
        f"topic read {root}/{here}/#",
        f"topic read {names.offer}",
        f"topic read {names.mail(topics.HUB, 'telemetry', topics.device('+'))}",
        f"topic write {root}/+/+/+/{here}",
        *(f"topic readwrite {topic}" for topic in news),
        f"user {access.hub}",
        f"topic read {root}/{topics.HUB}/#",
        f"topic write {root}/+/+/+/{topics.HUB}",
        *(f"topic read {topic}" for topic in news),
    ]
    for peer in roster_of(access).members:
        if peer.node.id != member.node.id:
            lines += [f"user {peer.identity}", f"topic write {root}/{here}/+/{topics.node(peer.node.id)}"]
            lines += [f"topic read {topic}" for topic in news]
    # The revocation list stops only new connections.
    for identity in access.revoked:
        lines += [f"user {identity}", "topic deny #"]
    return lines


class FleetBroker:
    """The files of the Mosquitto that serves `bundle`, in a node's state folder."""

    def __init__(self, bundle: Bundle, state: Path) -> None:
        if bundle.manifest.member is None:
            raise InputError(bundle.folder, "is the hub's bundle", "Give a node's: FLEET/nodes/NODE.")
        self.member = bundle.manifest.member
        self.kept = state / KEPT
        self._bundle, self._folder = bundle, state.absolute() / FOLDER

    def prepare(self) -> Path:
        """Writes everything that Mosquitto needs to start, and returns its configuration file."""
        places = {"../keys/": self._bundle.keys, "./": self._folder}
        text = self._bundle.read(f"{FOLDER}/{CONFIGURATION}").decode()
        text = re.sub(r"(?m)^(\w+) (\.\./keys/|\./)", lambda at: f"{at[1]} {places[at[2]]}/", text)
        if os.geteuid() == 0:
            # It would change to the user `mosquitto`, who cannot read the keys.
            text = f"user root\n{text}"
        try:
            self._write(self._bundle.access(self.kept)[0], ())
            store(self._folder / CONFIGURATION, text.encode())
        except OSError as error:
            fix = "Give --state a folder that this user may write."
            raise InputError(self._folder, f"cannot be written ({error.strerror})", fix) from None
        return self._folder / CONFIGURATION

    def enforce(self, access: AccessList, barred: Collection[str] = ()) -> None:
        """Has the running broker apply the list, to live connections too. Raises OSError."""
        self._write(access, barred)
        os.kill(self._pid(), signal.SIGHUP)

    def _write(self, access: AccessList, barred: Collection[str]) -> None:
        for name, content in rules(self._bundle.site.name, self.member, access, barred).items():
            store(self._folder / name, content, 0o600)

    def _pid(self) -> int:
        import psutil

        try:
            pid = int((self._folder / "pid").read_text())
            # A pid file outlives a crash, and SIGHUP would end whatever has that number now.
            if psutil.Process(pid).name() == "mosquitto":
                return pid
        except (ValueError, FileNotFoundError, psutil.Error):
            pass
        raise OSError(f"no Mosquitto runs from {self._folder / CONFIGURATION}")
