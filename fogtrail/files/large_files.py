"""Keeps one copy of a large file on a disk, however many trials hold it.

Trials share it by hard links, so each is whole on its own, and the file goes with the last one that has it. All
that is kept elsewhere is a list of the places where a copy was put. The original is never linked, since editing
it would then change the trials.
"""

import contextlib
import hashlib
import os
import shutil
import time
from collections.abc import Iterator
from pathlib import Path

from fogtrail.files.lock import lock
from fogtrail.files.state_folder import state_home

LARGE_BYTES = 1 << 20
_LOCK_WAIT_S = 60.0


def copy_once(source: Path, target: Path) -> None:
    """As `shutil.copyfile` to a new file. A large one is linked to an earlier copy, where that can be done."""
    if source.stat().st_size < LARGE_BYTES:
        shutil.copyfile(source, target)
        return
    digest = _digest(source)
    with _places(digest) as places:
        # A copy that has been damaged or edited must not pass for the file.
        if not any(_link(place, target, digest) for place in reversed(places)):
            shutil.copyfile(source, target)
            if os.name == "posix":
                target.chmod(target.stat().st_mode & 0o555)
        places.append(target.absolute())


def _link(place: Path, target: Path, digest: str) -> bool:
    try:
        if place.stat().st_dev != target.parent.stat().st_dev or _digest(place) != digest:
            return False
        target.hardlink_to(place)
    except OSError:
        return False
    return True


@contextlib.contextmanager
def _places(digest: str) -> Iterator[list[Path]]:
    """The list is only a help: where it cannot be kept, files are simply copied."""
    with contextlib.ExitStack() as held:
        places: list[Path] = []
        path = None
        with contextlib.suppress(OSError, RuntimeError):
            path = state_home() / "large-files" / digest
            path.parent.mkdir(parents=True, exist_ok=True)
            # The runs of a sweep begin together, and would each find no copy.
            until = time.monotonic() + _LOCK_WAIT_S
            while not (file := lock(path.with_suffix(".lock"))) and time.monotonic() < until:
                time.sleep(0.05)
            if file:
                held.enter_context(file)
            places = [Path(name) for name in map(os.fsdecode, path.read_bytes().split(b"\0")) if name]
        places = [place for place in places if os.path.isfile(place)]  # noqa: PTH113
        yield places
        if path:
            with contextlib.suppress(OSError):
                path.write_bytes(b"\0".join(map(os.fsencode, places)))


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
