"""A local run's private folder, for what must not end up in its trial: keys, spools and loopback addresses."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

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
