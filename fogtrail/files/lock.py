"""A lock between processes that the system releases however its holder ends."""

import sys
from pathlib import Path
from typing import BinaryIO

if sys.platform == "win32":
    import msvcrt

    def _take(file: BinaryIO) -> None:
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
else:

    def _take(file: BinaryIO) -> None:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def lock(path: Path) -> BinaryIO | None:
    """The open file, which holds the lock until it is closed; None if somebody else holds it."""
    file = path.open("ab")
    try:
        _take(file)
    except (BlockingIOError, PermissionError):
        file.close()
        return None
    except (OSError, ImportError):
        pass  # Some systems and network file systems have no locks, and that must not stop a trial.
    return file
