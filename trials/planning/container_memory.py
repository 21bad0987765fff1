"""Measures the memory of each module's container: its interpreter, libraries, model, state and working copies."""

import contextlib
import re
import sys
from collections.abc import Iterable
from pathlib import Path

import psutil
from msgspec.structs import replace

from edge_node.runtimes.blocking import process_handler
from fogtrail.application import Application
from fogtrail.modules.protocol import ModuleRequest

# So that an image which needs more than its file says is measured, and not killed.
_ROOMY_MB = 8192


def with_room(app: Application) -> Application:
    modules = {
        name: replace(module, ram_mb=max(module.ram_mb, _ROOMY_MB)) for name, module in app.modules.items()
    }
    return replace(app, modules=modules)


def image_peak_bytes(folder: Path, module: str) -> int | None:
    """Of the containers that `image_handlers` runs for this folder, while they still run."""
    from edge_node.runtimes.docker.engine import find_containers

    return max(
        filter(None, (_peak_bytes(each.pid) for each in find_containers(folder, module))), default=None
    )


def python_peak_bytes(app: Application, module: str, requests: Iterable[ModuleRequest]) -> int | None:
    """Repeats the requests in a container's own program, since this process holds far more than the module."""
    if sys.platform == "win32":
        return None
    with process_handler(app, module) as (handle, pid):
        for request in requests:
            handle(request)
        return _peak_bytes(pid)


def _peak_bytes(pid: int) -> int | None:
    """Resident, with its children. Only Linux keeps the peak; elsewhere it is the present figure."""
    total = 0
    with contextlib.suppress(psutil.Error):
        for process in [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)] if pid else ():
            peak = None
            with contextlib.suppress(OSError):
                peak = re.search(rb"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_bytes())
            with contextlib.suppress(psutil.Error):
                total += int(peak[1]) << 10 if peak else process.memory_info().rss
    return total or None
