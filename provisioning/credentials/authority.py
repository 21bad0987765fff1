"""A fleet's certificate authority, and the other keys that stay on the operator's machine."""

import base64
import hashlib
import hmac
import ipaddress
import secrets
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from functools import cached_property
from pathlib import Path

import msgspec
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from broker.fleet import access
from fogtrail.errors import InputError
from fogtrail.files.stored import store

Key = ec.EllipticCurvePrivateKey
PEM = serialization.Encoding.PEM
LIFE = timedelta(days=730)
# A Pi has no clock of its own, and may boot at any date since the epoch.
_LONG_AGO = datetime(1970, 1, 2, tzinfo=UTC)
# Phones know the date, and iOS refuses a server's certificate that spans more than 825 days.
_WEB_BACKDATING = timedelta(days=30)
_AUTHORITY_LIFE = timedelta(days=20 * 365)
_SERVER, _CLIENT = ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH
_USAGES = (
    *("digital_signature", "content_commitment", "key_encipherment", "data_encipherment", "key_agreement"),
    *("key_cert_sign", "crl_sign", "encipher_only", "decipher_only"),
)
_RESTORE = "Restore the fleet folder from a backup, or provision a new one and flash the nodes again."


def new_key() -> Key:
    return ec.generate_private_key(ec.SECP256R1())


def key_pem(key: Key | rsa.RSAPrivateKey) -> bytes:
    return key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())


def read_key(path: Path, fix: str = _RESTORE) -> Key:
    key = _read_any_key(path, fix)
    if not isinstance(key, Key):
        raise InputError(path, "is not the key that fogtrail made", fix)
    return key


def read_certificate(path: Path) -> x509.Certificate | None:
    """None if it is missing or damaged; a certificate can always be issued again."""
    try:
        return x509.load_pem_x509_certificate(path.read_bytes())
    except (OSError, ValueError):
        return None


def general_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


class Authority:
    """A fleet's certificate authority and signing keys."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._key = read_key(folder / "authority.key")
        # `.internal` is reserved for private use, so these names are nobody else's.
        self.domain = f"{_mark(self._key)[:12]}.fogtrail.internal"
        self._name = _named(f"fogtrail site {_mark(self._key)[:12]}")

    @classmethod
    def create(cls, folder: Path) -> "Authority":
        folder.mkdir(mode=0o700, exist_ok=True)
        if (folder / "devices.key").exists():
            return cls(folder)
        store(folder / "authority.key", key_pem(new_key()), 0o600)
        store(folder / "lists.key", key_pem(rsa.generate_private_key(access.RSA_EXPONENT, 3072)), 0o600)
        store(folder / "devices.key", secrets.token_hex(32).encode(), 0o600)
        return cls(folder)

    def identity_of(self, key: Key) -> str:
        return f"{_mark(key)[:16]}.{self.domain}"

    def constraints(self, hosts: Iterable[str]) -> x509.NameConstraints:
        """Only the site's own names. A kind of name that is not mentioned would be left free."""
        names: list[x509.GeneralName] = [x509.DNSName(self.domain)]
        for name in map(general_name, sorted(set(hosts))):
            is_address = isinstance(name, x509.IPAddress)
            names.append(x509.IPAddress(ipaddress.ip_network(name.value)) if is_address else name)
        if any(isinstance(name, x509.IPAddress) for name in names):
            return x509.NameConstraints(names, None)
        everywhere = [x509.IPAddress(ipaddress.ip_network(network)) for network in ("0.0.0.0/0", "::/0")]
        return x509.NameConstraints(names, everywhere)

    def own_certificate(self, hosts: Iterable[str]) -> x509.Certificate:
        """Issued again for other hosts, it still vouches for the same identities."""
        return (
            self._draft(self._name, self._key, _LONG_AGO, _AUTHORITY_LIFE)
            .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            .add_extension(_usage("key_cert_sign", "crl_sign"), critical=True)
            .add_extension(x509.ExtendedKeyUsage([_SERVER, _CLIENT]), critical=False)
            .add_extension(self.constraints(hosts), critical=True)
            .sign(self._key, hashes.SHA256())
        )

    def identity_certificate(self, key: Key) -> x509.Certificate:
        """It names no host, so that nodes can move, and be added, under the authority that others hold."""
        name = self.identity_of(key)
        return self._leaf(self._draft(_named(name), key, _LONG_AGO, LIFE), name, [_SERVER, _CLIENT])

    def web_certificate(self, key: Key, host: str) -> x509.Certificate:
        """For browsers, which check the host. It cannot be shown as a client's."""
        since = datetime.now(UTC) - _WEB_BACKDATING
        return self._leaf(
            self._draft(_named(f"fogtrail {_mark(key)[:16]}"), key, since, LIFE), host, [_SERVER]
        )

    def revocation_list(self, serial: int, certificates: Iterable[int]) -> str:
        """It never runs out, because Mosquitto would then refuse everybody."""
        draft = (
            x509.CertificateRevocationListBuilder()
            .issuer_name(self._name)
            .last_update(_LONG_AGO)
            .next_update(datetime(9999, 1, 1, tzinfo=UTC))
            .add_extension(x509.CRLNumber(serial), critical=False)
            .add_extension(self._key_identifier(), critical=False)
        )
        for number in certificates:
            entry = x509.RevokedCertificateBuilder().serial_number(number).revocation_date(_LONG_AGO)
            draft = draft.add_revoked_certificate(entry.build())
        return draft.sign(self._key, hashes.SHA256()).public_bytes(PEM).decode()

    @property
    def signer(self) -> bytes:
        return self._lists_key.public_key().public_numbers().n.to_bytes(self._lists_key.key_size // 8)

    def sign(self, document: access.Roster | access.AccessList) -> access.Signed:
        body = msgspec.json.encode(document)
        signature = self._lists_key.sign(body, padding.PKCS1v15(), hashes.SHA256())
        return access.Signed(access.FORMAT, body.decode(), signature)

    def device_secret(self, device: str, salt: bytes) -> str:
        """144 bits. Derived, so that the same credential can be handed out again."""
        secret = hmac.digest(self._devices_key, salt + device.encode(), "sha256")[:18]
        return base64.urlsafe_b64encode(secret).decode()

    @cached_property
    def _lists_key(self) -> rsa.RSAPrivateKey:
        key = _read_any_key(self._folder / "lists.key", _RESTORE)
        if not isinstance(key, rsa.RSAPrivateKey):
            raise InputError(self._folder / "lists.key", "is not the key that fogtrail made", _RESTORE)
        return key

    @cached_property
    def _devices_key(self) -> bytes:
        path = self._folder / "devices.key"
        try:
            key = bytes.fromhex(path.read_text())
        except (OSError, ValueError):
            key = b""
        if len(key) != 32:
            raise InputError(path, "is missing or damaged", _RESTORE)
        return key

    def _draft(self, name: x509.Name, key: Key, since: datetime, life: timedelta) -> x509.CertificateBuilder:
        return (
            x509.CertificateBuilder()
            .subject_name(name)
            .issuer_name(self._name)
            .public_key(key.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(since)
            .not_valid_after(datetime.now(UTC) + life)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
            .add_extension(self._key_identifier(), critical=False)
        )

    def _leaf(
        self, draft: x509.CertificateBuilder, host: str, purposes: list[x509.ObjectIdentifier]
    ) -> x509.Certificate:
        return (
            draft.add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(_usage("digital_signature"), critical=True)
            .add_extension(x509.ExtendedKeyUsage(purposes), critical=False)
            .add_extension(x509.SubjectAlternativeName([general_name(host)]), critical=False)
            .sign(self._key, hashes.SHA256())
        )

    def _key_identifier(self) -> x509.AuthorityKeyIdentifier:
        return x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())


def _read_any_key(path: Path, fix: str) -> object:
    try:
        # Checking an RSA key's primes would take longer than the rest of an enrolment.
        return serialization.load_pem_private_key(
            path.read_bytes(), None, unsafe_skip_rsa_key_validation=True
        )
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror})", fix) from None
    except (ValueError, TypeError):
        raise InputError(path, "is damaged", fix) from None


def _mark(key: Key) -> str:
    public = key.public_key().public_bytes(
        serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    )
    return hashlib.sha256(public).hexdigest()


def _named(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _usage(*allowed: str) -> x509.KeyUsage:
    return x509.KeyUsage(**{usage: usage in allowed for usage in _USAGES})
