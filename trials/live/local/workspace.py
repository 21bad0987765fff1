"""A local run's private folder, for what must not end up in its trial: keys, spools and loopback addresses."""

import contextlib
import os
import shlex
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from pathlib import Path

from fogtrail.errors import InputError, RunError
from fogtrail.files.lock import lock

_PREFIX = "fogtrail-run-"


@contextlib.contextmanager
def workspace() -> Iterator[Path]:
    """It first clears those of runs that were killed."""
    for marker in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*/locked"):
        with contextlib.suppress(OSError):
            if marker.stat().st_uid == os.getuid() and (held := lock(marker.with_name("lock"))):
                held.close()
                shutil.rmtree(marker.parent, ignore_errors=True)
    folder = Path(tempfile.mkdtemp(prefix=_PREFIX))
    with lock(folder / "lock") or contextlib.nullcontext():
        (folder / "locked").touch()
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def spools_kept_on_failure(private: Path, trial: Path) -> Iterator[None]:
    """If the trial cannot be written within it, the spools outlive the workspace, and the error says where."""
    try:
        yield
    except (OSError, sqlite3.Error, InputError, RunError) as error:
        folders = {file.parent for file in private.glob("state/*/spool/*.spool")}
        if not folders:
            raise
        # Renamed on one file system, which takes no room for a copy.
        kept = private.with_name(private.name.replace(_PREFIX, "fogtrail-spools-"))
        kept.mkdir(0o700)
        for folder in folders:
            folder.rename(kept / folder.parent.name)
        cause = f"lacks records, because it could not be written ({getattr(error, 'cause', error)})"
        command = shlex.join(["fogtrail", "trial", "import", str(trial), str(kept)])
        raise RunError(trial, cause, f"They are kept. Free some space, then run: {command}") from None
