"""Small files that must survive a power cut whole, and that may hold secrets."""

import functools
import os
from pathlib import Path
from typing import TypeVar

import msgspec

from fogtrail.errors import InputError

T = TypeVar("T")


class DamagedError(InputError):
    """A stored file that no version of fogtrail could read."""


class _Versioned(msgspec.Struct):
    format: int


def replace_file(path: Path, content: bytes, mode: int | None = None) -> None:
    """A reader sees the old content or the new, whenever the writer dies. With no `mode`, the umask decides."""
    draft = path.with_name(f".new-{os.urandom(8).hex()}")
    # A secret must never be readable by others, not even as a draft.
    opener = functools.partial(os.open, mode=0o666 if mode is None else 0o600)
    try:
        with open(draft, "xb", opener=opener) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if mode is not None:
            draft.chmod(mode)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def store(path: Path, content: bytes, mode: int = 0o644) -> bool:
    """Replaces the file in one step, unless it already holds `content`. Says whether it changed."""
    if path.is_file() and path.read_bytes() == content:
        if path.stat().st_mode & 0o777 != mode:
            path.chmod(mode)
        return False
    path.parent.mkdir(parents=True, exist_ok=True)
    replace_file(path, content, mode)
    return True


def as_json(value: object) -> bytes:
    return msgspec.json.format(msgspec.json.encode(value)) + b"\n"


def from_json(content: bytes, kind: type[T], newest_format: int, place: object, fix: str) -> T:
    """Reads a document that has a `format`. `fix` says how to get a sound one."""
    content = content.removeprefix(b"\xef\xbb\xbf")
    try:
        found = msgspec.json.decode(content, type=_Versioned).format
        if found > newest_format:
            raise InputError(place, f"format {found} is newer than this version reads", "Upgrade fogtrail.")
        return msgspec.json.decode(content, type=kind)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise DamagedError(place, f"is damaged ({error})", fix) from None
