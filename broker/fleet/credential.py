"""A laptop's credential: one ZIP file with its secret, the roster, and the site with its applications."""

import hashlib
import io
import ssl
import tempfile
import zipfile
import zlib
from pathlib import Path, PurePosixPath

import msgspec

from broker.fleet.access import Name, Roster, Signed, UntrustedError, verified
from broker.fleet.bundle import SITE
from broker.fleet.directory import BrokerAuth, FleetDirectory
from fogtrail.errors import InputError
from fogtrail.files.stored import as_json, from_json, store
from fogtrail.site import Site
from fogtrail.site_file import load_site

FORMAT = 1
SUFFIX = ".fogtrail"
_MANIFEST = "credential.json"
_MOST_UNPACKED_MIB = 2048
_FIX = "Ask the operator for a new one, from `fogtrail enrol`."
_BAD_ZIP = (zipfile.BadZipFile, zlib.error, KeyError, EOFError, OSError, ValueError, RuntimeError)


class CredentialManifest(msgspec.Struct, frozen=True):
    format: int
    site: str
    device: Name
    secret: str
    authority_pem: str
    signer: bytes
    roster: Signed

    def __repr__(self) -> str:
        return f"CredentialManifest({self.device})"


def pack(manifest: CredentialManifest, site_files: dict[str, bytes]) -> bytes:
    """The same input gives the same bytes."""
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in {_MANIFEST: as_json(manifest), **site_files}.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def is_credential(path: Path) -> bool:
    """By its content too, because mail and chat programs rename files."""
    return path.suffix == SUFFIX or (path.is_file() and zipfile.is_zipfile(path))


class Credential:
    def __init__(self, path: Path) -> None:
        self.path = path
        if not path.is_file():
            raise InputError(path, "there is no such file", "Give the file that `fogtrail enrol` wrote.")
        try:
            with zipfile.ZipFile(path) as archive:
                if sum(entry.file_size for entry in archive.infolist()) > _MOST_UNPACKED_MIB << 20:
                    raise InputError(path, f"holds more than {_MOST_UNPACKED_MIB} MiB", _FIX)
                self.manifest = from_json(archive.read(_MANIFEST), CredentialManifest, FORMAT, path, _FIX)
            self._roster = verified(msgspec.json.encode(self.manifest.roster), self.manifest.signer, Roster)
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=self.manifest.authority_pem)
        except (*_BAD_ZIP, TypeError) as error:
            raise InputError(path, f"is not a sound credential ({error})", _FIX) from None

    def unpack_site(self, state: Path) -> Site:
        """The secret itself is never unpacked."""
        try:
            with zipfile.ZipFile(self.path) as archive:
                entries = [entry for entry in archive.infolist() if entry.filename.startswith("site/")]
                mark = hashlib.sha256(repr([(e.filename, e.CRC) for e in entries]).encode()).hexdigest()[:12]
                folder = state / f"site-{mark}"
                if not folder.is_dir():
                    state.mkdir(parents=True, exist_ok=True)
                    with tempfile.TemporaryDirectory(dir=state) as draft:
                        # extractall keeps every name inside the folder.
                        archive.extractall(draft, entries)
                        (Path(draft) / "site").rename(folder)
        except _BAD_ZIP as error:
            fix = f"Check that {state} can be written. Otherwise: {_FIX[0].lower()}{_FIX[1:]}"
            raise InputError(self.path, f"cannot be unpacked ({error})", fix) from None
        return load_site(folder / PurePosixPath(SITE).name)

    def directory(self, site: Site, kept: Path | None = None) -> FleetDirectory:
        """`kept` is the file in which `hear_roster` leaves the newest roster."""
        manifest = self.manifest
        proof = BrokerAuth(manifest.authority_pem, username=manifest.device, password=manifest.secret)
        directory = FleetDirectory(site, self._roster, proof)
        if kept and kept.is_file():
            self.hear_roster(directory, kept.read_bytes(), None)
        return directory

    def hear_roster(self, directory: FleetDirectory, payload: bytes, kept: Path | None) -> None:
        try:
            if directory.adopt(verified(payload, self.manifest.signer, Roster)) and kept:
                store(kept, payload)
        except (UntrustedError, OSError):
            # The roster that we have still holds, and every node will offer the new one again.
            return
