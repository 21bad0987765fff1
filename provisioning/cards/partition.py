"""A boot partition's files: in a mounted folder, or inside an image."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Protocol

from fogtrail.errors import InputError
from fogtrail.files.text import read_bytes

_LARGEST_MIB = 4


class Partition(Protocol):
    def place(self, name: str) -> str:
        """How a message names one of its files."""

    def read(self, name: str) -> bytes | None: ...

    def write(self, files: Mapping[str, bytes]) -> None:
        """In their order."""


class Folder:
    def __init__(self, folder: Path) -> None:
        if not folder.is_dir():
            fix = "Put the card in again, and give the folder where `bootfs` or `system-boot` is mounted."
            raise InputError(folder, "is not a folder", fix)
        if folder.resolve().is_relative_to("/boot"):
            fix = "Give the card's partition. To install on a running machine, use `fogtrail deploy`."
            raise InputError(folder, "is this machine's own boot partition", fix)
        self._folder = folder

    def place(self, name: str) -> str:
        return str(self._folder / name)

    def read(self, name: str) -> bytes | None:
        path = self._folder / name
        return read_bytes(path, _LARGEST_MIB) if os.path.lexists(path) else None

    def write(self, files: Mapping[str, bytes]) -> None:
        """Replaces nothing until all are written, so that a full partition stays as it was."""
        drafts = {self._folder / f"{name}.new": content for name, content in files.items()}
        try:
            for draft, content in drafts.items():
                draft.parent.mkdir(exist_ok=True)
                # Not `store`: FAT refuses chmod. The mode serves a folder that is not on a card.
                with open(draft, "wb", opener=lambda path, flags: os.open(path, flags, 0o700)) as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
            for draft in drafts:
                draft.replace(draft.with_suffix(""))
            self._flush({draft.parent for draft in drafts})
        except OSError as error:
            for draft in filter(os.path.exists, drafts):
                draft.unlink()
            fix = "Check that the card is not locked or full, and that this user may write there."
            raise InputError(self._folder, f"cannot be written ({error.strerror})", fix) from None

    def _flush(self, folders: set[Path]) -> None:
        for folder in folders if os.name == "posix" else ():
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


class FatFile:
    """A FAT file system in a file, changed with mtools, which needs no mount and so no root."""

    def __init__(self, path: Path, image: Path) -> None:
        self._path, self._image = path, image
        listing = self._mtools("mdir", "-b", "-a", "-/", "::/")
        self._names = {
            line.removeprefix("::/").lower() for line in listing.decode(errors="replace").splitlines()
        }

    @staticmethod
    def require_mtools() -> None:
        if not shutil.which("mcopy"):
            fix = "Install it (`sudo apt install mtools`), or write the card with Imager and use --boot-dir."
            raise InputError("--image", "needs mtools", fix)

    def place(self, name: str) -> str:
        return f"{self._image}: {name}"

    def read(self, name: str) -> bytes | None:
        return self._mtools("mcopy", f"::/{name}", "-") if name.lower() in self._names else None

    def write(self, files: Mapping[str, bytes]) -> None:
        for name, content in files.items():
            folder = name.rpartition("/")[0]
            if folder and f"{folder}/" not in self._names:
                self._mtools("mmd", f"::/{folder}")
                self._names.add(f"{folder}/")
            with tempfile.TemporaryDirectory(dir=self._path.parent) as scratch:
                Path(scratch, "file").write_bytes(content)
                self._mtools("mcopy", "-D", "o", f"{scratch}/file", f"::/{name}")
            self._names.add(name.lower())
            if self.read(name) != content:
                raise InputError(
                    self.place(name), "did not read back as written", "Download the image again."
                )

    def _mtools(self, program: str, *words: str) -> bytes:
        environment = {**os.environ, "MTOOLS_SKIP_CHECK": "1"}
        command = [program, "-i", str(self._path), *words]
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, env=environment, check=False
        )
        if done.returncode:
            said = " ".join(done.stderr.decode(errors="replace").split())[:200]
            fix = "Use a whole Raspberry Pi OS or Ubuntu image, with room on its boot partition."
            raise InputError(self._image, f"its boot partition cannot be used ({said})", fix)
        return done.stdout
