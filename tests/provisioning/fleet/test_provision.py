"""The fleet folder, with no broker running."""

import datetime
import ipaddress
import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes

from broker.fleet.bundle import Bundle
from broker.fleet.credential import Credential
from fogtrail.errors import InputError
from fogtrail.site_file import load_site
from provisioning.bundles import wheel
from provisioning.bundles.local_fleet import LocalFleet
from provisioning.bundles.provision import HUB, ProvisionOptions, provision
from provisioning.credentials import authority
from provisioning.credentials.public_certificate import PublicCertificate
from provisioning.fleet.enrolment import enrol, revoke
from provisioning.fleet.folder import Fleet
from provisioning.fleet.hub import FleetHub
from tests.needs import fogtrail, need, program
from tests.provisioning.fleet.rig import LAT, LON, node_entry, write_site

FIXTURE = Path(__file__).parents[2] / "fixtures/v1/fleet"
ENTRIES = (node_entry("Gate_1"), node_entry("lake", "192.168.4.20", 80))


def files(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


def again(folder, entries=ENTRIES, **options):
    site = load_site(write_site(folder.parent / "site", entries))
    return provision(site, folder, ProvisionOptions(installable=False, **options))


def verifies(root, certificate, *options):
    command = [program("openssl"), "verify", "-x509_strict", "-CAfile", root, *map(str, options), certificate]
    return subprocess.run(command, capture_output=True).returncode == 0


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    return again(tmp_path_factory.mktemp("first") / "fleet").fleet.folder


@pytest.fixture
def folder(first, tmp_path):
    return shutil.copytree(first, tmp_path / "fleet")


def test_the_command_makes_bundles_that_hold_no_authority_key_and_no_track(tmp_path):
    site = write_site(tmp_path, ENTRIES)
    (tmp_path / "home.csv").write_text(f"lat,lon\n{LAT},{LON}\n{LAT},{LON + 1e-4}\n")
    with site.open("a") as file:
        file.write('[[walkers]]\nid = "w2"\napp = "steps"\ntrack = "home.csv"\n')
    folder = tmp_path / "fleet"
    assert fogtrail("provision", site, "--out", folder).stdout.split()[:3] == [
        "Gate_1",
        "gate-1.local",
        "new",
    ]
    credential = Path(fogtrail("enrol", folder, "w2", "--no-send").stdout.strip())

    handed_out = files(folder / "nodes") | files(folder / "hub")
    assert not set(files(folder / "authority").values()) & set(handed_out.values())
    assert {f"lake/wheels/{wheel.NAME}", "lake/install/install.sh", "lake/mosquitto/nodes.acl"} < set(
        handed_out
    )
    assert not any(name.endswith(".csv") for name in handed_out)
    node = Bundle.open(folder / "nodes/lake").site
    assert (sorted(node.catalogue), node.walkers) == (["chain", "steps"], ())
    laptop = Credential(credential).unpack_site(tmp_path / "laptop")
    assert [laptop.resolve(walker.track).name for walker in laptop.walkers] == ["home.csv"]
    assert not any(path.stat().st_mode & 0o77 for path in (folder, credential, *folder.rglob("*.key")))


def test_running_it_again_changes_only_what_changed(folder):
    enrol(Fleet.open(folder), "w1")
    before = files(folder)
    assert again(folder).changes == {"Gate_1": [], "lake": [], HUB: []}
    assert files(folder) == before

    outcome = again(folder, [*ENTRIES, node_entry("hill", "hill.local", 160)])
    assert (outcome.changes["lake"], outcome.changes["hill"]) == (["site"], None)
    assert "phones must install" in outcome.notes[0]
    assert all(files(folder)[name] == content for name, content in before.items() if name.endswith(".key"))
    # The nodes in the field still hold the first issue of the authority's certificate.
    assert verifies(folder / "nodes/lake/keys/authority.crt", folder / "nodes/hill/keys/identity.crt")
    assert verifies(
        folder / "authority.crt", folder / "nodes/hill/keys/web.crt", "-verify_hostname", "hill.local"
    )


def test_a_node_that_leaves_the_site_file_and_returns_keeps_its_key(folder):
    before = Fleet.open(folder).members
    assert list(again(folder, ENTRIES[:1]).fleet.members) == ["Gate_1"]
    assert again(folder).fleet.members == before


def test_renewal_keeps_the_identity_and_revocation_covers_every_certificate(folder, monkeypatch):
    path, members = folder / "nodes/lake/keys/identity.crt", Fleet.open(folder).members
    issued = [path.read_bytes()]
    with monkeypatch.context() as patch:
        patch.setattr(authority, "LIFE", datetime.timedelta(days=20))
        again(folder, renew=True)
    issued.append(path.read_bytes())
    assert again(folder).fleet.members == members
    issued.append(path.read_bytes())
    assert len(set(issued)) == 3

    revoke(Fleet.open(folder), ["lake"])
    crl = x509.load_pem_x509_crl((folder / "nodes/Gate_1/mosquitto/revoked.crl").read_bytes())
    assert {entry.serial_number for entry in crl} == {
        x509.load_pem_x509_certificate(pem).serial_number for pem in issued
    }
    assert "lake" not in again(folder).fleet.members and not path.exists()


def test_a_stale_clock_accepts_the_certificates_and_the_revocation_list(first):
    keys, crl = first / "nodes/lake/keys", first / "nodes/lake/mosquitto/revoked.crl"
    options = "-attime", 2 * 86400, "-crl_check", "-CRLfile", crl, "-purpose", "sslclient"
    assert verifies(keys / "authority.crt", keys / "identity.crt", *options)
    web = authority.read_certificate(keys / "web.crt")
    assert (web.not_valid_after_utc - web.not_valid_before_utc).days <= 825


@pytest.mark.parametrize(
    ("host", "is_ours"),
    [
        ("gate-1.local", True),
        ("192.168.4.20", True),
        ("bank.example", False),
        ("tv.local", False),
        ("192.168.4.1", False),
        ("::1", False),
    ],
)
def test_the_authority_can_vouch_only_for_the_sites_names(first, tmp_path, host, is_ours):
    made = Fleet.open(first).authority.web_certificate(authority.new_key(), host)
    (tmp_path / "made.crt").write_bytes(made.public_bytes(authority.PEM))
    assert verifies(first / "authority.crt", tmp_path / "made.crt", "-purpose", "sslserver") == is_ours


def test_a_site_of_names_alone_cannot_vouch_for_any_address(first):
    excluded = Fleet.open(first).authority.constraints(["gate.local"]).excluded_subtrees
    assert [name.value for name in excluded] == [
        ipaddress.ip_network("0.0.0.0/0"),
        ipaddress.ip_network("::/0"),
    ]


def test_a_public_certificate_serves_the_hosts_that_it_covers(folder, tmp_path):
    key, now, name = (
        authority.new_key(),
        datetime.datetime.now(datetime.UTC),
        x509.Name.from_rfc4514_string("CN=t"),
    )
    made = x509.CertificateBuilder(name, name, key.public_key(), 1, now, now + datetime.timedelta(days=60))
    made = made.add_extension(x509.SubjectAlternativeName([x509.DNSName("*.park.example")]), critical=False)
    chain = made.sign(key, hashes.SHA256()).public_bytes(authority.PEM)
    (tmp_path / "chain.pem").write_bytes(chain)
    (tmp_path / "key.pem").write_bytes(authority.key_pem(key))
    public = PublicCertificate.read(tmp_path / "chain.pem", tmp_path / "key.pem")
    with pytest.raises(InputError, match="is for none of"):
        again(folder, public=public)
    with pytest.raises(InputError, match="is not the key of"):
        PublicCertificate.read(tmp_path / "chain.pem", folder / "hub/keys/web.key")

    entries = [ENTRIES[0], node_entry("lake", "lake.park.example", 80)]
    again(folder, entries, public=public)
    assert again(folder, entries).changes["lake"] == []
    assert [
        (folder / "nodes" / node / "keys/web.crt").read_bytes() == chain for node in ("lake", "Gate_1")
    ] == [True, False]


def test_enrolment_gives_a_pseudonym_and_keeps_the_secret_in_the_fragment(folder):
    hub = FleetHub.open(folder)
    enrolment = hub.enrol()
    link = urlsplit(enrolment.link)
    told = {key: value for key, [value] in parse_qs(link.fragment).items()}
    secret = told.pop("secret")
    assert link[:4] == ("https", "127.0.0.1:8443", "/phone", "")
    assert told == {"v": "1", "site": "Pärk #1", "device": enrolment.device, "app": "chain"}
    assert enrolment.device.startswith("walker-") and secret not in repr(enrolment)
    assert hub.enrol(enrolment.device).link == enrolment.link and enrolment.qr_svg().startswith("<svg")
    assert hub.admits(enrolment.device, secret) and not hub.admits(enrolment.device, secret[1:])
    revoke(Fleet.open(folder), [enrolment.device])
    assert not hub.admits(enrolment.device, secret) and not enrolment.file.exists()
    assert not FleetHub.open(folder / "hub").can_enrol


def test_a_local_fleet_is_on_loopback_whatever_the_site_says(tmp_path):
    ports = {"Gate_1": (1, 2, 3), "lake": (4, 5, 6)}
    local = LocalFleet.create(load_site(write_site(tmp_path / "site", ENTRIES)), tmp_path / "private", ports)
    lines = local.broker_config("lake", tmp_path / "state").read_text().splitlines()
    assert [line for line in lines if line.startswith("listener")] == [
        f"listener {n} 127.0.0.1" for n in (4, 5, 6)
    ]
    assert str(local.hub.locate("Gate_1")) == "mqtts://127.0.0.1:1"
    assert Credential(Path(*local.device_arguments("w1"))).manifest.device == "w1"


@pytest.mark.parametrize(
    ("act", "said"),
    [
        (lambda f: enrol(Fleet.open(f), "a/b"), "cannot name a device"),
        (lambda f: enrol(Fleet.open(f), "LAKE"), "name of the node `lake`"),
        (lambda f: enrol(Fleet.open(f), "ann", "chian"), "Did you mean `chain`"),
        (lambda f: revoke(Fleet.open(f), ["lake", "nobody"]), "no device or node `nobody`"),
        (lambda f: revoke(Fleet.open(f), ["lake", "Gate_1"]), "no node at level 1 would be left"),
        (lambda f: again(f, [node_entry("a", "a b")]), "neither a name nor an address"),
        (
            lambda f: again(f, [node_entry("a", "pi:9000"), node_entry("b", "PI:9002")]),
            "both listen on pi:9002",
        ),
        (lambda f: again(f, [node_entry("a_b"), node_entry("a.b")]), "both listen on a-b.local"),
        (lambda f: again(f, rekey=("lakes",)), "Did you mean `lake`"),
        (lambda f: again(f.parent / "site"), "neither empty nor a fleet"),
        (
            lambda f: provision(load_site(write_site(f.parent / "b", ENTRIES, "b")), f, ProvisionOptions()),
            "belongs to the site",
        ),
        (lambda f: Fleet.open(f / "nodes/lake"), "This is a bundle"),
    ],
)
def test_bad_input_is_explained_and_changes_nothing(folder, act, said):
    before = files(folder)
    with pytest.raises(InputError, match=said):
        act(folder)
    assert files(folder) == before


def test_a_newer_format_is_refused(folder):
    for path, read in ((folder / "fleet.json", Fleet.open), (folder / "hub/bundle.json", Bundle.open)):
        path.write_text(json.dumps({"format": 2}))
        with pytest.raises(InputError, match="Upgrade fogtrail"):
            read(path.parent)


@pytest.mark.parametrize("command", [("node", "--id", "lake"), ("device",)])
def test_an_open_broker_beyond_loopback_needs_an_opt_in(tmp_path, command):
    site = write_site(tmp_path, [node_entry("lake", "lake.invalid")])
    # With no network at all, so that a broken guard could reach nothing.
    alone = [program("unshare"), "--map-root-user", "--net", sys.executable, "-m", "trials"]
    done = subprocess.run([*alone, command[0], site, *command[1:]], capture_output=True, text=True)
    need("unshare:" not in done.stderr, "network namespaces")
    assert done.returncode == 2 and "--insecure" in done.stderr


def test_our_wheel_can_pack_itself_again_once_installed(tmp_path):
    (tmp_path / wheel.NAME).write_bytes(wheel.own_wheel())
    install = [
        "pip",
        "install",
        "--quiet",
        "--no-index",
        "--no-deps",
        "--no-compile",
        "--target",
        "lib",
        wheel.NAME,
    ]
    subprocess.run([sys.executable, "-m", *install], cwd=tmp_path, check=True, capture_output=True)
    code = (
        "from provisioning.bundles import wheel; "
        "open('../again.whl', 'wb').write(wheel.own_wheel()); print(wheel.__file__)"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path / "lib", capture_output=True, text=True)
    assert done.stdout.startswith(str(tmp_path)), done.stderr
    assert (tmp_path / "again.whl").read_bytes() == (tmp_path / wheel.NAME).read_bytes()
    assert "provisioning/install/files/install.sh" in zipfile.ZipFile(tmp_path / "again.whl").namelist()


def test_a_fleet_folder_of_format_1_opens_and_can_be_provisioned_again(tmp_path):
    """Nothing here depends on the date: a certificate that has run out is simply renewed."""
    folder = shutil.copytree(FIXTURE, tmp_path / "fleet")
    before, secret = Fleet.open(folder), Credential(folder / "devices/w1.fogtrail").manifest.secret
    assert list(Bundle.open(folder / "nodes/gate").directory().nodes) == list(before.members) == ["gate"]
    assert Credential(folder / "devices/w1.fogtrail").unpack_site(tmp_path / "laptop").walkers[0].id == "w1"

    after = provision(before.site, folder, ProvisionOptions(installable=False)).fleet
    assert after.members == before.members and after.register.serial == before.register.serial
    assert verifies(FIXTURE / "authority.crt", folder / "nodes/gate/keys/identity.crt", "-no_check_time")
    assert Credential(enrol(after, "w1").file).manifest.secret == secret
    assert FleetHub.open(folder).admits("w1", secret) and list(FleetHub.open(folder).access.devices) == ["w1"]
