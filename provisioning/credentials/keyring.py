"""The `keys` folder of one bundle: made once, and afterwards only renewed."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature

from fogtrail.errors import InputError
from fogtrail.files.stored import store
from provisioning.credentials.authority import (
    PEM,
    Authority,
    general_name,
    key_pem,
    new_key,
    read_certificate,
    read_key,
)
from provisioning.credentials.public_certificate import PublicCertificate
from provisioning.credentials.register import KeyHolder

RENEW_WITHIN = timedelta(days=90)


@dataclass(frozen=True)
class Keyring:
    """The keys and certificates of one bundle."""

    folder: Path
    authority: Authority
    # The authority's own, as it now stands.
    root: x509.Certificate
    renew: bool

    def new_holder(self) -> KeyHolder:
        for old in self.folder.glob("*"):
            old.unlink()
        key = new_key()
        store(self.folder / "identity.key", key_pem(key), 0o600)
        return KeyHolder(self.authority.identity_of(key))

    def certify_identity(self, holder: KeyHolder, name: str) -> datetime:
        """Returns when the certificate runs out."""
        fix = f"Restore it from a backup, or make a new key with --rekey {name} and flash or deploy again."
        key = read_key(self.folder / "identity.key", fix)
        if self.authority.identity_of(key) != holder.identity:
            raise InputError(self.folder / "identity.key", "is another machine's key", fix)
        certificate = self._still_good("identity.crt", holder.identity)
        if certificate is None:
            certificate = self.authority.identity_certificate(key)
            store(self.folder / "identity.crt", certificate.public_bytes(PEM))
            self.trust_root()
        if (number := f"{certificate.serial_number:x}") not in holder.certificates:
            holder.certificates = [*holder.certificates, number]
        if read_certificate(self.folder / "authority.crt") is None:
            self.trust_root()
        return certificate.not_valid_after_utc

    def certify_host(self, host: str, public: PublicCertificate | None) -> datetime:
        if public and public.covers(host):
            store(self.folder / "web.key", public.key_pem, 0o600)
            store(self.folder / "web.crt", public.chain_pem)
            return public.leaf.not_valid_after_utc
        certificate = self._still_good("web.crt", host)
        if certificate is None or not self._holds_key_of(certificate):
            # Nothing pins this key, and the one that is there may be a public certificate's.
            key = new_key()
            certificate = self.authority.web_certificate(key, host)
            store(self.folder / "web.key", key_pem(key), 0o600)
            store(self.folder / "web.crt", certificate.public_bytes(PEM))
            self.trust_root()
        return certificate.not_valid_after_utc

    def trust_root(self) -> None:
        """A node's older copy serves as well for its peers, so a new node need not change every bundle's keys."""
        store(self.folder / "authority.crt", self.root.public_bytes(PEM))

    def _still_good(self, name: str, host: str) -> x509.Certificate | None:
        certificate = read_certificate(self.folder / name)
        if certificate is None or self.renew:
            return None
        try:
            certificate.verify_directly_issued_by(self.root)
        except (ValueError, TypeError, InvalidSignature):
            return None
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        lasts = certificate.not_valid_after_utc > datetime.now(UTC) + RENEW_WITHIN
        return certificate if lasts and general_name(host) in names else None

    def _holds_key_of(self, certificate: x509.Certificate) -> bool:
        try:
            return read_key(self.folder / "web.key").public_key() == certificate.public_key()
        except InputError:
            return False
