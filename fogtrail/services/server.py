"""The server's processes, as the sidecar sees them: it is process 1 of their namespace, and shares their network."""

import contextlib
import http.client
import os
import signal
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from fogtrail.services import exchange
from fogtrail.services.protocol import STOP_S, Settings, SidecarExit

_POLL_S = 0.005
_FREEZE_S = 2.0
# PF_EXITING, among a thread's flags.
_EXITING = 0x4


class ServerError(Exception):
    """The sidecar cannot go on."""

    def __init__(self, leaving: SidecarExit) -> None:
        self.leaving = leaving


class HttpServer:
    """The life of the unmodified server. `launch` returns when Docker has started its container."""

    def __init__(self, settings: Settings, launch: Callable[[], None]) -> None:
        self._settings, self._launch = settings, launch
        # None unless it has been ready, and has not been told to stop.
        self._pid: int | None = None

    @property
    def is_started(self) -> bool:
        return self._pid is not None

    @property
    def has_died(self) -> bool:
        pid = self._pid
        return pid is not None and _is_ending(pid) and self._pid == pid

    def start(self) -> None:
        deadline = time.monotonic() + self._settings.start_s
        self._launch()
        # Its parent is outside the namespace.
        pid = min((pid for pid in _others() if _status(f"/proc/{pid}")[1:2] == ["0"]), default=None)
        while (problem := self._why_not_ready()) is not None:
            if pid is None or not _is_running(pid):
                raise ServerError(SidecarExit(cannot_start=True))
            if time.monotonic() > deadline:
                raise ServerError(SidecarExit(problem, cannot_start=True))
            time.sleep(_POLL_S)
        self._pid = pid

    def stop(self) -> None:
        pid, self._pid = self._pid, None
        assert pid is not None
        name = self._settings.stop_signal.upper()
        number = (
            int(name) if name.isdigit() else getattr(signal, f"SIG{name.removeprefix('SIG')}", signal.SIGTERM)
        )
        try:
            os.kill(pid, number)
        except ProcessLookupError:
            raise ServerError(SidecarExit()) from None
        if not _wait(lambda: not _is_running(pid), STOP_S):
            reason = (
                f"it did not stop within {STOP_S:g} s of {name}, so it was killed, and goes on from the last copy "
                "of its volume. If a script starts it, begin that line with `exec`."
            )
            raise ServerError(SidecarExit(reason))
        self.kill()

    def kill(self) -> None:
        self._pid = None
        _signal_all(signal.SIGKILL)
        _wait(lambda: not any(map(_is_running, _others())), _FREEZE_S)

    @contextlib.contextmanager
    def frozen(self) -> Iterator[bool]:
        """Gives whether every thread has come to rest. One may be stuck in a write to a slow card."""
        _signal_all(signal.SIGSTOP)
        try:
            yield _wait(_all_at_rest, _FREEZE_S)
        finally:
            _signal_all(signal.SIGCONT)

    def _why_not_ready(self) -> str | None:
        settings, waited = self._settings, f"in {self._settings.start_s:g} s"
        slow = "Raise `timing.start_s` if it is only slow."
        try:
            if settings.ready is None:
                exchange.connect(settings.port, 1.0).close()
                return None
            status = exchange.request(settings, "GET", settings.ready, {}, None, 1.0).status
        except ConnectionRefusedError:
            others = ", ".join(map(str, _listening_ports()))
            fix = (
                f"It listens on {others}: check `http.port`." if others else "Check its `command` and `env`."
            )
            return f"it did not listen on port {settings.port} of localhost {waited}. {fix} {slow}"
        except (OSError, http.client.HTTPException):
            return f"it gave no answer on port {settings.port} {waited}. {slow}"
        if 200 <= status < 300:
            return None
        return f"it answered GET {settings.ready} with {status}, and never 2xx {waited}. Check `http.ready`. {slow}"


def _others() -> list[int]:
    return [int(each.name) for each in Path("/proc").iterdir() if each.name.isdigit() and each.name != "1"]


def _status(folder: str | Path) -> list[str]:
    """The state, the parent, and so on; nothing if it has gone."""
    try:
        return Path(folder, "stat").read_bytes().rpartition(b")")[2].decode().split()
    except OSError:
        return []


def _threads(pid: int) -> list[list[str]]:
    """The status of each. The first may end before the others."""
    try:
        return [status for thread in Path(f"/proc/{pid}/task").iterdir() if (status := _status(thread))]
    except OSError:
        return []


def _is_running(pid: int) -> bool:
    return any(status[0] not in "ZX" for status in _threads(pid))


def _is_ending(pid: int) -> bool:
    """True before Linux closes its sockets, and so before any other process can have seen it go."""
    return all(int(status[6]) & _EXITING for status in _threads(pid))


def _all_at_rest() -> bool:
    return all(status[0] in "TtZX" for pid in _others() for status in _threads(pid))


def _signal_all(number: int) -> None:
    # Anywhere but in a namespace of its own, this would reach every process of the machine.
    if os.getpid() != 1:
        raise RuntimeError("the sidecar runs only as the first process of a container")
    with contextlib.suppress(ProcessLookupError):
        os.kill(-1, number)


def _wait(condition: Callable[[], bool], most_s: float) -> bool:
    deadline = time.monotonic() + most_s
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


def _listening_ports() -> list[int]:
    tables = [path.read_text() for path in (Path("/proc/net/tcp"), Path("/proc/net/tcp6")) if path.exists()]
    rows = [line.split() for table in tables for line in table.splitlines()[1:]]
    return sorted({int(row[1].rpartition(":")[2], 16) for row in rows if row[3] == "0A"})
