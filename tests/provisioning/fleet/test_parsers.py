"""Damaged lists, credentials, registers and hosts give a result or a clean error."""

import contextlib
import shutil
from pathlib import Path

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from broker.fleet.access import AccessList, Signed, UntrustedError, verified
from broker.fleet.bundle import Bundle
from broker.fleet.credential import Credential
from fogtrail.errors import InputError
from provisioning.credentials.authority import general_name
from provisioning.fleet.folder import Fleet
from provisioning.hosts import host_label, split_host

pytestmark = pytest.mark.fuzz
FIXTURE = Path(__file__).parents[2] / "fixtures/v1/fleet"


def mutations(name):
    sound = (FIXTURE / name).read_bytes()
    edits = st.tuples(st.integers(0, len(sound)), st.integers(0, 8), st.binary(max_size=4))
    return edits.map(lambda edit: sound[: edit[0]] + edit[2] + sound[edit[0] + edit[1] :]) | st.binary()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return shutil.copytree(FIXTURE, tmp_path_factory.mktemp("fuzz") / "fleet")


@given(mutations("hub/access.json"))
def test_a_changed_list_is_refused_or_says_the_same(payload):
    bundle = Bundle.open(FIXTURE / "hub")
    with contextlib.suppress(UntrustedError):
        assert verified(payload, bundle.manifest.signer, AccessList) == bundle.access()[0]


@pytest.mark.parametrize("signature", [b"", bytes(384), b"\xff" * 384, b"\1" * 385], ids=range(4))
@pytest.mark.parametrize("signer", [None, b"", b"\2" * 384, b"\3"], ids=range(4))
def test_a_signature_or_a_key_that_is_out_of_range_is_refused(signature, signer):
    signed = msgspec.json.decode((FIXTURE / "hub/access.json").read_bytes(), type=Signed)
    payload = msgspec.json.encode(msgspec.structs.replace(signed, signature=signature))
    with pytest.raises(UntrustedError, match="signature"):
        verified(
            payload, Bundle.open(FIXTURE / "hub").manifest.signer if signer is None else signer, AccessList
        )


@given(content=mutations("devices/w1.fogtrail"))
def test_a_damaged_credential(folder, content):
    (folder / "damaged").write_bytes(content)
    with contextlib.suppress(InputError):
        credential = Credential(folder / "damaged")
        assert list(credential.directory(credential.unpack_site(folder / "state")).nodes) == ["gate"]


@given(register=mutations("fleet.json"), manifest=mutations("nodes/gate/bundle.json"))
def test_a_damaged_register_or_manifest(folder, register, manifest):
    (folder / "fleet.json").write_bytes(register)
    (folder / "nodes/gate/bundle.json").write_bytes(manifest)
    with contextlib.suppress(InputError):
        assert Fleet.open(folder).register.format <= 1
    with contextlib.suppress(InputError):
        assert "gate" in Bundle.open(folder / "nodes/gate").directory().nodes


@given(st.text() | st.text("ab1.:[]-% \n"))
def test_a_host_is_refused_or_fit_for_a_certificate_and_a_configuration_file(text):
    assert split_host(f"{host_label(text[:40])}.local", "here")[1] is None
    with contextlib.suppress(InputError):
        host, _ = split_host(text, "here")
        assert general_name(host) and host.split() == [host]
