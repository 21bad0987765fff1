"""The one place where a user's file becomes bytes or text."""

import codecs
from pathlib import Path

from fogtrail.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit_mib: int) -> bytes:
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > limit_mib << 20
            data = b"" if too_large else file.read((limit_mib << 20) + 1)
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror})", "Check the path.") from None
    if too_large or len(data) > limit_mib << 20:
        raise InputError(path, f"is larger than the limit of {limit_mib} MiB", "Split it or thin it out.")
    return data


def decode(data: bytes, place: object, fallback: str | None = None) -> str:
    """Text with `\\n` line ends, from UTF-8, UTF-16 or UTF-32.

    `fallback` names the code page to use for anything else. Give one only where a wrong guess cannot
    change the result, such as a file from which only numbers are read.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None) or _unmarked(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if fallback is None:
            line = data.count(b"\n", 0, error.start) + 1
            cause = f"is not {encoding.removesuffix('-sig').upper()} text"
            raise InputError(f"{place}, line {line}", cause, "Save the file as UTF-8.") from None
        text = data.decode(fallback, errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, limit_mib: int, fallback: str | None = None) -> str:
    return decode(read_bytes(path, limit_mib), path, fallback)


def _unmarked(data: bytes) -> str:
    """UTF-16 with no mark shows itself by a zero beside each ASCII character."""
    even, odd = data[:200:2], data[1:200:2]
    if odd.count(0) > len(odd) * 0.8 and 0 not in even:
        return "utf-16-le"
    if even.count(0) > len(even) * 0.8 and 0 not in odd:
        return "utf-16-be"
    return "utf-8"
