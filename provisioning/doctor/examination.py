"""Which checks a machine gets: a node's, the hub's, a walker's laptop's, or those for local runs."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

import fogtrail
from broker.fleet.bundle import Bundle
from broker.fleet.credential import Credential, is_credential
from broker.fleet.mosquitto import KEPT
from fogtrail.errors import InputError
from fogtrail.files.state_folder import default_state_folder
from fogtrail.system import can_run_nodes
from provisioning.doctor import machine, peers
from provisioning.doctor.certificates import check_certificates
from provisioning.doctor.local_broker import check_local_broker
from provisioning.doctor.network import check_network, live_addresses
from provisioning.doctor.site_network import check_site_network
from provisioning.finding import Finding
from provisioning.fleet.folder import REGISTER
from provisioning.install.contents import HUB_INFLUX, INSTALLED_BUNDLE

INSTALLED_STATE = Path("/var/lib/fogtrail")
_LOCAL_GPSD = "127.0.0.1:2947"


@dataclass(frozen=True)
class GivenAddresses:
    """Addresses that the user has named. They must answer."""

    gpsd: str | None = None
    influx: str | None = None


def examine(path: Path | None, asked: GivenAddresses) -> Iterator[Finding]:
    """`path` is a fleet folder, a bundle or a credential. Without one: what is installed here, if anything."""
    if path is None and os.path.lexists(INSTALLED_BUNDLE):
        if not os.access(INSTALLED_BUNDLE, os.X_OK):
            raise InputError(INSTALLED_BUNDLE, "cannot be read by this user", "Run: sudo fogtrail doctor")
        return _of_bundle(Bundle.open(INSTALLED_BUNDLE), asked, installed=True)
    if path is None:
        return _of_laptop(asked)
    if is_credential(path):
        return _of_walker(Credential(path), asked)
    if not path.is_dir():
        fix = (
            "Give a fleet folder, a bundle or a .fogtrail credential. For a site file, use `fogtrail check`."
        )
        raise InputError(path, "is not a folder or a credential", fix)
    bundle = Bundle.open(path / "hub" if (path / REGISTER).exists() else path)
    return _of_bundle(bundle, asked, installed=path.resolve() == INSTALLED_BUNDLE.resolve())


def _of_laptop(asked: GivenAddresses) -> Iterator[Finding]:
    yield check_local_broker()
    yield Finding("certificates", "skip", "name a fleet folder, a bundle or a credential to check them")
    yield from _of_any(asked, state=Path.cwd(), wants_docker=can_run_nodes())


def _of_walker(credential: Credential, asked: GivenAddresses) -> Iterator[Finding]:
    with tempfile.TemporaryDirectory() as scratch:
        site = credential.unpack_site(Path(scratch))
    directory = credential.directory(site)
    edge = [member for member in directory.members.values() if member.node.level == 1]
    findings = peers.check_brokers(site.name, directory, edge)
    if any(finding.state == "ok" for finding in findings):
        yield from map(_softened, findings)
        yield Finding("certificates", "ok", "a node proved itself against the site's authority")
    else:
        yield from findings
        yield Finding("certificates", "skip", "no node let us in")
    yield from _of_any(asked, state=default_state_folder(site.name, credential.manifest.device))


def _of_bundle(bundle: Bundle, asked: GivenAddresses, *, installed: bool) -> Iterator[Finding]:
    member, site = bundle.manifest.member, bundle.site
    state = INSTALLED_STATE if installed else Path.cwd()
    if installed:
        yield from (
            machine.check_service(unit.name) for unit in sorted(bundle.folder.glob("install/units/*.service"))
        )
    if member:
        yield check_network(member, live_addresses())
    try:
        certificates = check_certificates(bundle)
    except InputError as error:
        certificates = Finding("certificates", "fail", f"{error.place} {error.cause}", error.fix)
    if certificates.state == "fail":
        yield Finding("broker", "skip", "it cannot be tried without sound certificates")
    else:
        yield from _brokers(bundle, state / KEPT if installed else None)
        if member and installed and site.has_access_points:
            yield from check_site_network(bundle, member, state / KEPT)
    yield certificates
    runtime = None
    with contextlib.suppress(OSError):
        runtime = (bundle.folder.parent / "runtime").read_text().strip() if installed else None
    if member:
        asked = GivenAddresses(asked.gpsd or member.node.gpsd, asked.influx)
    else:
        asked = GivenAddresses(
            asked.gpsd, asked.influx or site.hub.influx or (HUB_INFLUX if installed else None)
        )
    wants_docker = member is not None and runtime != "process"
    yield from _of_any(
        asked, state=state, wants_docker=wants_docker, needs_docker=runtime == "docker" and wants_docker
    )


def _brokers(bundle: Bundle, kept: Path | None) -> Iterator[Finding]:
    directory, own = bundle.directory(kept), bundle.manifest.member
    members = list(directory.members.values())
    for member, finding in zip(
        members, peers.check_brokers(bundle.site.name, directory, members), strict=True
    ):
        if own is None:
            yield finding
        elif member.node.id != own.node.id:
            # A node works on without its neighbours.
            yield _softened(finding)
        elif finding.state == "fail":
            yield replace(finding, fix="Read `journalctl -u fogtrail-broker`; then restart that unit.")
        else:
            yield finding


def _of_any(
    asked: GivenAddresses, *, state: Path, wants_docker: bool = False, needs_docker: bool = False
) -> Iterator[Finding]:
    yield machine.check_clock(Path(fogtrail.__file__).stat().st_mtime)
    if wants_docker:
        yield peers.check_docker(needed=needs_docker)
        yield machine.check_cgroups(needed=needs_docker)
    else:
        yield from (Finding(check, "skip", "no containers run here") for check in ("docker", "cgroups"))
    yield machine.check_disk(state)
    yield machine.check_power()
    yield peers.check_gpsd(asked.gpsd or _LOCAL_GPSD, needed=asked.gpsd is not None)
    yield (
        peers.check_influx(asked.influx)
        if asked.influx
        else Finding("influxdb", "skip", "name one with --influx")
    )


def _softened(finding: Finding) -> Finding:
    return replace(finding, state="warn") if finding.state == "fail" else finding
