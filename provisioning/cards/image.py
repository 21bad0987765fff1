"""A disk image, plain or in xz, read once from its start to its end."""

import contextlib
import lzma
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from fogtrail.errors import InputError

SECTOR, CHUNK = 512, 4 << 20
_XZ = b"\xfd7zXZ\0"
_OTHER_PACKINGS = {
    b"PK\x03\x04": "ZIP",
    b"\x1f\x8b": "gzip",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"7z\xbc\xaf": "7-Zip",
}
_FAT_TYPES = {0x01, 0x04, 0x06, 0x0B, 0x0C, 0x0E}
_AGAIN = "Download it again."


@dataclass(frozen=True)
class ImageLayout:
    """In bytes."""

    boot_start: int
    boot_size: int
    # Of the last partition. The image may go on a little.
    end: int


def read_layout(sector: bytes, place: object) -> ImageLayout:
    fix = "Give a Raspberry Pi OS or Ubuntu image, as .img or .img.xz."
    for magic, packing in _OTHER_PACKINGS.items():
        if sector.startswith(magic):
            raise InputError(place, f"is packed with {packing}", "Unpack it, and give the .img.")
    if len(sector) < SECTOR or sector[510:512] != b"\x55\xaa":
        raise InputError(place, "is not a disk image: it has no partition table", fix)
    entries = [entry for entry in struct.iter_unpack("<4xB3xII", sector[446:510]) if all(entry)]
    boot = next((entry for entry in entries if entry[0] in _FAT_TYPES), None)
    if boot is None:
        raise InputError(place, "has no FAT boot partition", fix)
    return ImageLayout(
        boot[1] * SECTOR, boot[2] * SECTOR, max(start + size for _, start, size in entries) * SECTOR
    )


class Image:
    def __init__(self, path: Path, stream: IO[bytes]) -> None:
        self.path, self._stream, self._position = path, stream, 0
        self.first_sector = self._read(SECTOR)
        self.layout = read_layout(self.first_sector, path)
        self.size_bytes = self.layout.end
        if not isinstance(stream, lzma.LZMAFile) and path.is_file():
            self.size_bytes = path.stat().st_size
            if self.size_bytes < self.layout.end:
                raise self._cut_short()

    def chunks(self, until: int | None = None) -> Iterator[bytes]:
        """From where the last call stopped."""
        while chunk := self._read(CHUNK if until is None else min(CHUNK, until - self._position)):
            yield chunk
        if self._position < (self.layout.end if until is None else until):
            raise self._cut_short()

    def _read(self, count: int) -> bytes:
        try:
            chunk = self._stream.read(count)
        except EOFError:
            raise self._cut_short() from None
        except (lzma.LZMAError, OSError) as error:
            raise InputError(self.path, f"is damaged ({error})", _AGAIN) from None
        self._position += len(chunk)
        return chunk

    def _cut_short(self) -> InputError:
        return InputError(self.path, "ends before its last partition does", _AGAIN)


@contextlib.contextmanager
def open_image(path: Path) -> Iterator[Image]:
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror})", "Check the path.") from None
    with file, lzma.open(file) if file.peek(len(_XZ)).startswith(_XZ) else file as stream:
        yield Image(path, stream)
