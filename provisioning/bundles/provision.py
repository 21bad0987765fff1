"""`provision`: from a site to a fleet folder, changing only what must change."""

import hashlib
import shutil
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from cryptography import x509
from msgspec.structs import replace

from broker.fleet import bundle, mosquitto
from broker.fleet.access import Member, Ports
from broker.mqtt.directory import is_loopback
from fogtrail.errors import InputError
from fogtrail.files.stored import as_json, store
from fogtrail.files.toml import suggestion
from fogtrail.site import Node, Site
from provisioning import hosts
from provisioning.bundles import wheel
from provisioning.credentials.authority import PEM, Authority, read_certificate
from provisioning.credentials.keyring import Keyring
from provisioning.credentials.public_certificate import PublicCertificate
from provisioning.credentials.register import FORMAT, KeyHolder, Register
from provisioning.fleet.enrolment import refresh_credentials
from provisioning.fleet.folder import REGISTER, Fleet
from provisioning.fleet.site_files import mirror, site_for, whole_site
from provisioning.install import bundle_files, pins
from provisioning.network import record
from provisioning.network.configuration import NetworkFiles
from provisioning.network.plan import NetworkPlan

# Stands for the hub where a node's id would.
HUB = "@hub"
# They change with every enrolment, and reach the nodes over MQTT.
_LISTS = (bundle.ACCESS, "nodes.acl", "devices.acl", "passwords", "revoked.crl")
Addresses = Mapping[str, tuple[str, Ports]]


@dataclass(frozen=True)
class ProvisionOptions:
    # Fetch the dependencies' arm64 wheels. Later runs keep them.
    offline: bool = False
    # Issue every certificate again, not only those that are about to run out.
    renew: bool = False
    # Nodes, or HUB, whose key is to be revoked and replaced.
    rekey: tuple[str, ...] = ()
    public: PublicCertificate | None = None
    # The least serial for the access list, to overrule one that a lost copy of the folder made.
    serial: int = 0
    # False leaves out the wheels and the installer, for a fleet that runs from this installation.
    installable: bool = True
    # In place of the site file's hosts.
    addresses: Addresses | None = None
    # The versions of Python on the machines. Later runs keep them; with none, any of `pins.SYSTEMS` may be there.
    pythons: tuple[str, ...] = ()


@dataclass
class ProvisionOutcome:
    fleet: Fleet
    # For each node and HUB: the top-level parts of its bundle that changed, or None for a new bundle.
    changes: dict[str, list[str] | None] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    # If the site brings its own.
    network: NetworkPlan | None = None


def provision(site: Site, folder: Path, options: ProvisionOptions) -> ProvisionOutcome:
    addresses = options.addresses or hosts.node_addresses(site)
    hub_host, plan = hosts.hub_host(site, None), None
    if site.has_access_points and not options.addresses:
        plan = NetworkPlan(site, record.read_numbers(folder))
        addresses = {node_id: (place.host, place.ports) for node_id, place in plan.places.items()}
        hub_host = plan.hub_host
    _check(site, options, [hub_host, *(host for host, _ in addresses.values())])
    pinned = pins.module_pins(site) if options.installable else []
    notes = _check_pins(site, pinned, folder, options)
    fleet = _open_or_found(site, folder)
    bundles = {node.id: fleet.folder / "nodes" / node.id for node in site.nodes} | {HUB: fleet.hub_bundle}
    outcome = ProvisionOutcome(fleet, notes=notes + (plan.notes() if plan else []), network=plan)
    with fleet.changing():
        before = {name: _digests(path) for name, path in bundles.items()}
        _Provisioning(site, addresses, options, outcome, pinned).run()
    refresh_credentials(fleet)
    for name, path in bundles.items():
        if name == HUB or name in fleet.members:
            differing = before[name].items() ^ _digests(path).items()
            outcome.changes[name] = sorted({part for (part, _), _ in differing}) if before[name] else None
    return outcome


class _Provisioning:
    def __init__(
        self,
        site: Site,
        addresses: Addresses,
        options: ProvisionOptions,
        outcome: ProvisionOutcome,
        pinned: list[pins.Pin],
    ) -> None:
        self._site, self._addresses, self._options = site, addresses, options
        self._pinned, self._plan = pinned, outcome.network
        self._fleet, self._register, self._notes = outcome.fleet, outcome.fleet.register, outcome.notes
        # First whatever may fail on the user's input or network, so that a failure changes nothing.
        self._whole_site, self._shared_site = whole_site(site), site_for(site)
        self._own_wheel = {f"wheels/{wheel.NAME}": wheel.own_wheel()} if options.installable else {}
        self._register.pythons = options.pythons or self._register.pythons
        self._dependencies = self._offline_wheels()
        # The address that the hub had on a network of the site's own means nothing on another.
        had_own_network = (self._fleet.hub_bundle / "network").is_dir()
        before = None if had_own_network else self._register.hub_host
        self._register.hub_host = self._plan.hub_host if self._plan else hosts.hub_host(site, before)
        self._secrets = record.network_secrets(self._fleet.folder) if self._plan else None
        self._root = self._root_certificate()
        self._public = self._public_certificate()

    def run(self) -> None:
        register = self._register
        mirror(self._fleet.folder, self._whole_site, ("site",))
        holders = {node.id: holder for node in self._site.nodes if (holder := self._admit(node))}
        network = None
        if self._plan and self._secrets:
            record.keep_numbers(self._fleet.folder, self._plan.numbers)
            identities = {node_id: holder.identity for node_id, holder in holders.items()}
            network = NetworkFiles(self._plan, self._secrets, identities)
        for node_id, holder in holders.items():
            self._node(holder, network.of_node(self._site.node[node_id]) if network else {})
        for node_id, holder in register.nodes.items():
            if node_id not in self._site.node and holder.member and not holder.revoked:
                holder.member = None
                self._notes.append(
                    f"{node_id} has left the site. If it is lost: fogtrail revoke FLEET {node_id}"
                )
        self._hub(network.of_hub() if network else {})
        register.serial = max(register.serial, self._options.serial)

    def _admit(self, node: Node) -> KeyHolder | None:
        holder = self._register.nodes.get(node.id)
        if holder and holder.revoked and node.id not in self._options.rekey:
            self._notes.append(f"{node.id} is revoked and has no bundle. Replace it with --rekey {node.id}")
            return None
        if node.broker:
            self._notes.append(f"{node.id}'s `broker` is not used: in a fleet, every node runs its own")
        folder, (host, ports) = self._fleet.folder / "nodes" / node.id, self._addresses[node.id]
        keyring = self._keyring(folder)
        holder = self._register.nodes[node.id] = self._holder(node.id, holder, keyring)
        ip = str(self._plan.places[node.id].address) if self._plan and not is_loopback(host) else None
        holder.member = Member(replace(node, broker=None), holder.identity, host, ports, ip)
        return holder

    def _node(self, holder: KeyHolder, network: dict[str, bytes]) -> None:
        member = holder.member
        assert member is not None
        configuration = f"{mosquitto.FOLDER}/{mosquitto.CONFIGURATION}"
        files = {configuration: mosquitto.configuration(member), **self._dependencies, **network}
        self._fill(self._fleet.folder / "nodes" / member.node.id, member.node.id, holder, member.host, files)

    def _hub(self, network: dict[str, bytes]) -> None:
        keyring = self._keyring(self._fleet.hub_bundle)
        holder = self._register.hub = self._holder(HUB, self._register.hub, keyring)
        self._fill(self._fleet.hub_bundle, HUB, holder, self._register.hub_host, network)
        keyring.trust_root()

    def _holder(self, name: str, holder: KeyHolder | None, keyring: Keyring) -> KeyHolder:
        if holder and name not in self._options.rekey:
            return holder
        if holder:
            self._register.withdraw(holder)
        return keyring.new_holder()

    def _fill(self, folder: Path, name: str, holder: KeyHolder, host: str, own: dict[str, bytes]) -> None:
        keyring = self._keyring(folder)
        ends = min(keyring.certify_identity(holder, name), keyring.certify_host(host, self._public))
        signer = self._fleet.authority.signer
        manifest = bundle.Manifest(
            bundle.FORMAT, holder.member, self._register.hub_host, signer, ends.timestamp()
        )
        files = {bundle.MANIFEST: as_json(manifest), **self._shared_site, **self._own_wheel, **own}
        if self._options.installable:
            network = [path for path in own if path.startswith("network/")]
            files |= bundle_files(self._site, holder.member, self._pinned, network)
        mirror(folder, files, ("site", "wheels", "install", "network"))

    def _keyring(self, folder: Path) -> Keyring:
        return Keyring(folder / "keys", self._fleet.authority, self._root, self._options.renew)

    def _root_certificate(self) -> x509.Certificate:
        authority, path = self._fleet.authority, self._fleet.folder / "authority.crt"
        names = [self._register.hub_host, *(host for host, _ in self._addresses.values())]
        root, wanted = read_certificate(path), authority.constraints(names)
        if root is not None:
            allowed = root.extensions.get_extension_for_class(x509.NameConstraints).value.permitted_subtrees
            if set(wanted.permitted_subtrees or ()) <= set(allowed or ()):
                return root
            self._notes.append(
                f"the site has new host names, so phones must install {path} again to reach them"
            )
        root = authority.own_certificate(names)
        store(path, root.public_bytes(PEM))
        return root

    def _public_certificate(self) -> PublicCertificate | None:
        folder = self._fleet.folder / "authority"
        if self._options.public:
            self._options.public.keep_in(folder)
        public = PublicCertificate.kept_in(folder)
        if public and public.has_expired:
            self._notes.append(
                "the public certificate has run out, so the site's own are used. Give a new one"
            )
            return None
        names = [self._register.hub_host, *(host for host, _ in self._addresses.values())]
        if public and (others := sorted({name for name in names if not public.covers(name)})):
            self._notes.append(
                f"the public certificate does not cover {', '.join(others)}: phones need ours too"
            )
        return public

    def _offline_wheels(self) -> dict[str, bytes]:
        kept = self._fleet.folder / "wheels"
        if self._options.offline:
            with tempfile.TemporaryDirectory() as scratch:
                store(Path(scratch) / wheel.NAME, self._own_wheel[f"wheels/{wheel.NAME}"])
                pythons = self._register.pythons or tuple(pins.SYSTEMS)
                wheel.download_dependencies(
                    Path(scratch) / wheel.NAME, Path(scratch) / "wheels", kept, pythons
                )
                shutil.rmtree(kept, ignore_errors=True)
                shutil.move(Path(scratch) / "wheels", kept)
        elif kept.is_dir() and (lacking := wheel.lacking_in(kept)):
            self._notes.append(
                f"the wheels that were kept lack {', '.join(lacking)}. "
                "For nodes that have no Internet, run this again with --offline"
            )
        return {f"wheels/{path.name}": path.read_bytes() for path in sorted(kept.glob("*.whl"))}


def _check(site: Site, options: ProvisionOptions, names: list[str]) -> None:
    for name in options.rekey:
        if name != HUB and name not in site.node:
            raise InputError(
                f"--rekey {name}", "names no node of the site", suggestion(name, [*site.node, HUB])
            )
    if options.public and options.public.has_expired:
        raise InputError("--public-cert", "the certificate has run out", "Renew it, and give the new one.")
    if options.public and not any(map(options.public.covers, names)):
        fix = "Set `host` in [hub] and in each node to names that it covers."
        raise InputError(
            "--public-cert", f"the certificate is for none of {', '.join(sorted(set(names)))}", fix
        )


def _check_pins(site: Site, pinned: list[pins.Pin], folder: Path, options: ProvisionOptions) -> list[str]:
    """Refuses a package that a node could never install, and returns notes on those that it might not."""
    named = options.pythons or (Fleet.open(folder).register.pythons if (folder / REGISTER).exists() else ())
    pythons, notes = named or tuple(pins.SYSTEMS), []
    earlier = folder / "hub/install/requirements.txt"
    # A fleet that has had a pin all along may well run on a Python that allows it.
    accepted = earlier.read_text("utf-8").splitlines() if earlier.is_file() and not named else []
    for pin in pinned:
        if problem := pins.impossible(pin, pythons):
            fix = f"Install a version of {pin.name} here that allows it, and rehearse with that"
            if allowed := [python for python in pins.SYSTEMS if pin.allows(python)]:
                fix += (
                    f". Or put {pins.SYSTEMS[allowed[-1]]} on every machine, and add --python {allowed[-1]}"
                )
            if str(pin) not in accepted:
                raise InputError(site.path, problem, f"{fix}.")
            notes.append(f"{problem}. {fix}")
        notes += pins.doubts(pin, pythons)
    return notes


def _open_or_found(site: Site, folder: Path) -> Fleet:
    if (folder / REGISTER).exists():
        fleet = Fleet.open(folder)
        if fleet.register.site != site.name:
            cause = f"belongs to the site {fleet.register.site!r}, not to {site.name!r}"
            raise InputError(folder, cause, "Give --out a new folder, or change the site's `name` back.")
        return fleet
    # A first run that was cut short leaves nothing but the authority.
    if folder.exists() and (not folder.is_dir() or {path.name for path in folder.iterdir()} - {"authority"}):
        raise InputError(folder, "is neither empty nor a fleet folder", "Give --out a new folder.")
    fleet = Fleet(folder.absolute(), Register(FORMAT, site.name, hosts.hub_host(site, None)))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        folder.chmod(0o700)
        Authority.create(folder / "authority")
        fleet.save()
        store(folder / ".gitignore", b"# This folder holds private keys.\n*\n")
    except OSError as error:
        raise InputError(folder, f"cannot be made ({error.strerror})", "Give --out another folder.") from None
    return fleet


def _digests(folder: Path) -> dict[tuple[str, Path], bytes]:
    """Of each file, by the top-level part that it is in."""
    files = (path for path in folder.rglob("*") if path.is_file() and path.name not in _LISTS)
    return {
        (path.relative_to(folder).parts[0], path): hashlib.sha256(path.read_bytes()).digest()
        for path in files
    }
