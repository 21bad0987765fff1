"""A site or a trial as bytes, for a worker that shares no folder with the client."""

import contextlib
import hashlib
import tempfile
from collections.abc import Iterator
from pathlib import Path

from fogtrail.errors import InputError
from fogtrail.site import Site
from fogtrail.site_copy import save_site

# By path within a folder.
Files = dict[str, bytes]


def pack_site(site: Site) -> Files:
    """With its applications, tracks, recordings and policy."""
    with tempfile.TemporaryDirectory(prefix="fogtrail-") as folder:
        save_site(site, Path(folder))
        return pack_folder(Path(folder))


def pack_folder(folder: Path) -> Files:
    files = sorted(file for file in folder.rglob("*") if file.is_file())
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}


def unpack(files: Files, folder: Path) -> None:
    for name, content in files.items():
        path = folder / name
        if not path.resolve().is_relative_to(folder.resolve()):
            raise InputError(
                name, "lies outside its run's folder", "Use the sweep's folder as it was written."
            )
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)


@contextlib.contextmanager
def unpacked_site(files: Files) -> Iterator[Path]:
    """The site file, in a temporary folder."""
    with tempfile.TemporaryDirectory(prefix="fogtrail-") as folder:
        unpack(files, Path(folder))
        yield Path(folder) / "site.toml"


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]
