"""Marks that tie a container or a folder to the process that made it, and tell whether that still lives."""

import hashlib
import os
import shutil
import tempfile
from pathlib import Path

OWNER_LABEL = "fogtrail.owner"
FOLDER_LABEL = "fogtrail.folder"
_PREFIX = "fogtrail-modules-"


def folder_mark(folder: Path) -> str:
    """Stands for one node of one run, across restarts of its daemon."""
    return hashlib.sha256(os.fsencode(folder.resolve())).hexdigest()[:16]


def process_mark(pid: int) -> str:
    """The boot, pid namespace, pid and start time: a pid alone is soon given to another process."""
    boot = Path("/proc/sys/kernel/random/boot_id").read_text()[:8]
    namespace = Path("/proc/self/ns/pid").stat().st_ino
    return f"{boot}.{namespace}.{pid}.{_status(pid)[19]}"


def this_process() -> str:
    return process_mark(os.getpid())


def is_alive(mark: str) -> bool | None:
    """None where this process cannot tell, as when the owner is in another pid namespace."""
    parts, ours = mark.split("."), this_process().split(".")
    if len(parts) != len(ours) or not parts[2].isdigit():
        return None
    if parts[0] != ours[0]:
        return False
    if parts[1] != ours[1]:
        return None
    try:
        status = _status(int(parts[2]))
    except OSError:
        return None if _exists(int(parts[2])) else False
    return status[19] == parts[3] and status[0] not in "ZX"


def make_work_folder() -> Path:
    """A private folder for sockets and code, which the engine can see.

    A systemd unit may have a /tmp of its own, so its runtime directory comes first.
    """
    return Path(tempfile.mkdtemp(prefix=f"{_PREFIX}{this_process()}-", dir=_bases()[0]))


def clear_orphan_folders() -> None:
    for base in _bases():
        for folder in base.glob(f"{_PREFIX}*"):
            if is_alive(folder.name.removeprefix(_PREFIX).partition("-")[0]) is False:
                shutil.rmtree(folder, ignore_errors=True)


def _bases() -> list[Path]:
    # Not $TMPDIR: the next run must find what this one leaves, whatever its environment.
    unit = os.environ.get("RUNTIME_DIRECTORY", "").partition(":")[0]
    return [Path(unit), Path("/tmp")] if unit and os.access(unit, os.W_OK) else [Path("/tmp")]


def _status(pid: int) -> list[str]:
    """The fields of /proc/PID/stat after the command's name, which may hold spaces."""
    return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].decode().split()


def _exists(pid: int) -> bool:
    # /proc may be mounted so that it hides other users' processes.
    try:
        os.kill(pid, 0)
    except PermissionError:
        return True
    except (ProcessLookupError, OverflowError):
        return False
    return True
