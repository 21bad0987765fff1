"""A certificate from a public authority, which spares phones the installation of the site's own."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import serialization

from fogtrail.errors import InputError
from fogtrail.files.stored import store
from fogtrail.files.text import read_text
from provisioning.credentials.authority import PEM, general_name

_CHAIN, _KEY = "public.crt", "public.key"


@dataclass(frozen=True)
class PublicCertificate:
    leaf: x509.Certificate
    chain_pem: bytes
    key_pem: bytes = field(repr=False)

    @classmethod
    def read(cls, chain_path: Path, key_path: Path) -> "PublicCertificate":
        try:
            chain = x509.load_pem_x509_certificates(read_text(chain_path, 1).encode())
        except ValueError:
            fix = "Give the PEM file with the whole chain, such as certbot's fullchain.pem."
            raise InputError(chain_path, "holds no certificate", fix) from None
        try:
            key = serialization.load_pem_private_key(read_text(key_path, 1).encode(), None)
        except (ValueError, TypeError):
            fix = "Give it in PEM, with no passphrase, such as certbot's privkey.pem."
            raise InputError(key_path, "holds no private key that can be read", fix) from None
        leaf = next((each for each in chain if each.public_key() == key.public_key()), None)
        if leaf is None:
            raise InputError(
                key_path, f"is not the key of {chain_path}", "Give the two that belong together."
            )
        chain.sort(key=lambda each: each is not leaf)
        plain = key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        return cls(leaf, b"".join(each.public_bytes(PEM) for each in chain), plain)

    @classmethod
    def kept_in(cls, folder: Path) -> "PublicCertificate | None":
        return cls.read(folder / _CHAIN, folder / _KEY) if (folder / _CHAIN).exists() else None

    def keep_in(self, folder: Path) -> None:
        store(folder / _KEY, self.key_pem, 0o600)
        store(folder / _CHAIN, self.chain_pem)

    @property
    def has_expired(self) -> bool:
        return self.leaf.not_valid_after_utc < datetime.now(UTC)

    def covers(self, host: str) -> bool:
        try:
            names = list(self.leaf.extensions.get_extension_for_class(x509.SubjectAlternativeName).value)
        except x509.ExtensionNotFound:
            return False
        return general_name(host) in names or x509.DNSName(f"*.{host.partition('.')[2]}") in names
