"""A file with a line of JSON for each run that has ended, from which a batch is resumed."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TypeVar

import msgspec

from fogtrail.errors import RunError
from fogtrail.files.stored import from_json

T = TypeVar("T")

JOURNAL_FILE = "runs.jsonl"


def append(journal: Path, line: msgspec.Struct) -> None:
    try:
        with journal.open("ab") as file:
            # The newline goes first, to end a line that was cut short.
            file.write(b"\n" + msgspec.json.encode(line))
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise RunError(
            journal, f"cannot be written ({error.strerror})", "Free some space, and resume."
        ) from None


def read(journal: Path, kind: type[T], newest_format: int) -> Iterator[T]:
    for text in journal.read_bytes().splitlines() if journal.exists() else ():
        try:
            msgspec.json.decode(text, type=dict)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            continue  # It was cut short, so that run is made again.
        yield from_json(text, kind, newest_format, journal, "Remove that line, or give --out a new folder.")
