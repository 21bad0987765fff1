"""Gives devices their credentials, and takes credentials back."""

import secrets
import shutil
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlencode

from msgspec.structs import replace

from broker.fleet import credential
from broker.fleet.access import Member, Roster
from fogtrail.errors import InputError
from fogtrail.files.stored import store
from fogtrail.files.toml import is_id, suggestion
from fogtrail.site import Site, Walker
from provisioning.credentials.register import Device, Register
from provisioning.fleet.folder import Fleet
from provisioning.fleet.qr_code import QrCode
from provisioning.fleet.site_files import site_for
from provisioning.network.record import random_letters

HUB_PORT = 8443
LINK_VERSION = 1
# The access list must fit in one MQTT message.
MOST_DEVICES = 3000
_PHONES_SENSORS = ("steps", "counter")


@dataclass(frozen=True)
class Enrolment:
    device: str
    app: str
    # For a laptop.
    file: Path
    # For a phone. The secret is in the fragment, which a browser sends to no server.
    link: str = field(repr=False)

    def qr_svg(self) -> str:
        return QrCode(self.link).svg()

    def qr_text(self) -> str:
        return QrCode(self.link).for_terminal()

    def save_qr(self) -> Path:
        return QrCode(self.link).save(self.file.with_suffix(".png"))


def enrol(
    fleet: Fleet, name: str | None = None, app: str | None = None, *, port: int = HUB_PORT
) -> Enrolment:
    """A device that is enrolled already gets the same secret again; a revoked one gets a new secret."""
    with fleet.changing() as register:
        name = _pseudonym(register) if name is None else name
        _check_name(fleet, name)
        known = register.devices.get(name)
        chosen = _application(fleet.site, name, app, known)
        salt = known.salt if known and not known.revoked else secrets.token_bytes(12)
        register.devices[name] = Device(salt, chosen)
        if len(register.admitted) > MOST_DEVICES:
            raise InputError(
                fleet.folder, f"has {MOST_DEVICES} devices already", "Revoke those that have left."
            )
    return _hand_over(fleet, name, port)


def refresh_credentials(fleet: Fleet) -> None:
    """Brings the files that are still in the fleet folder up to date with the site."""
    for name, device in fleet.register.devices.items():
        if not device.revoked and _file(fleet, name).exists() and device.app in fleet.site.catalogue:
            _hand_over(fleet, name, HUB_PORT)


def revoke(fleet: Fleet, names: list[str]) -> list[Member]:
    """Devices or nodes, all or none. Returns the nodes among them."""
    with fleet.changing() as register:
        known = [*register.devices, *register.nodes]
        for name in names:
            if name not in known:
                raise InputError(fleet.folder, f"has no device or node `{name}`", suggestion(name, known))
        if not any(m.node.level == 1 and name not in names for name, m in register.members.items()):
            fix = "Replace the last one's key instead: fogtrail provision SITE --out FLEET --rekey NODE"
            raise InputError(fleet.folder, "no node at level 1 would be left", fix)
        nodes = [register.nodes[name] for name in names if name in register.nodes]
        for holder in nodes:
            register.withdraw(holder)
        for name in set(names) & register.devices.keys():
            register.devices[name].revoked = True
    for name in names:
        for path in (_file(fleet, name), _file(fleet, name).with_suffix(".png")):
            path.unlink(missing_ok=True)
        shutil.rmtree(fleet.folder / "nodes" / name, ignore_errors=True)
    if nodes:
        refresh_credentials(fleet)
    return [holder.member for holder in nodes if holder.member]


def _hand_over(fleet: Fleet, name: str, port: int) -> Enrolment:
    register, authority, site = fleet.register, fleet.authority, fleet.site
    app, secret = register.devices[name].app, authority.device_secret(name, register.devices[name].salt)
    roster = authority.sign(Roster(register.serial, tuple(fleet.members.values())))
    root = (fleet.folder / "authority.crt").read_text()
    manifest = credential.CredentialManifest(
        credential.FORMAT, site.name, name, secret, root, authority.signer, roster
    )
    store(_file(fleet, name), credential.pack(manifest, site_for(site, _walker(site, name, app))), 0o600)
    host = f"[{fleet.hub_host}]" if ":" in fleet.hub_host else fleet.hub_host
    fragment = urlencode({"v": LINK_VERSION, "site": site.name, "device": name, "secret": secret, "app": app})
    return Enrolment(name, app, _file(fleet, name), f"https://{host}:{port}/phone#{fragment}")


def _file(fleet: Fleet, name: str) -> Path:
    return fleet.folder / "devices" / f"{name}{credential.SUFFIX}"


def _walker(site: Site, name: str, app: str) -> Walker:
    """Someone who is not in the site file is out walking, so gpsd is the likely source of position."""
    reference = next(reference for reference, known in site.applications.items() if known.name == app)
    walker = next((walker for walker in site.walkers if walker.id == name), None)
    if walker is None:
        return Walker(name, reference, gpsd="127.0.0.1:2947")
    return walker if site.applications[walker.app].name == app else replace(walker, app=reference, input=None)


def _application(site: Site, name: str, wanted: str | None, known: Device | None) -> str:
    offered = list(site.catalogue)
    if not offered:
        fix = 'Add, say, apps = ["steps"] to the site file, and provision and deploy again.'
        raise InputError(site.path, "the site offers no application", fix)
    if wanted is not None and wanted not in offered:
        raise InputError(f"--app {wanted}", "the site does not offer it", suggestion(wanted, offered))
    if wanted is not None:
        return wanted
    before = [known.app] if known else []
    own = [site.applications[walker.app].name for walker in site.walkers if walker.id == name]
    # We cannot tell a laptop from a phone, so the default is one that both can run.
    either = [app.name for app in site.catalogue.values() if app.sensor.source in _PHONES_SENSORS]
    return next(app for app in (*before, *own, *either, *offered) if app in offered)


def _check_name(fleet: Fleet, name: str) -> None:
    if not is_id(name):
        fix = "Use up to 63 letters, digits, `_`, `.` and `-`; or give none, for a pseudonym."
        raise InputError(repr(name[:80]), "cannot name a device", fix)
    # Names become file names, which some systems compare without case.
    for other in (*fleet.register.nodes, *(device for device in fleet.register.devices if device != name)):
        if other.casefold() == name.casefold():
            kind = "node" if other in fleet.register.nodes else "device"
            raise InputError(name, f"is too like the name of the {kind} `{other}`", "Choose another.")


def _pseudonym(register: Register) -> str:
    while (name := "walker-" + random_letters(5)) in register.devices:
        pass
    return name
