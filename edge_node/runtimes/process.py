"""Modules as plain processes, for machines without Docker. Nothing is isolated or limited."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from pathlib import Path

import fogtrail
from edge_node.runtimes.ownership import folder_mark
from edge_node.runtimes.sandbox import HOST_PROGRAM, SandboxError, SandboxLimits
from fogtrail.application import Application
from fogtrail.modules.frames import SOCKET_VARIABLE
from fogtrail.modules.hash_seed import FIXED_HASHES

_KEPT_OUTPUT_BYTES = 4096


class ProcessLauncher:
    name = "process"

    def __init__(self, folder: Path) -> None:
        self._mark = folder_mark(folder)

    def prepare(self, warn: Callable[[str], None]) -> None:
        """Nothing can be left over: the processes end with their daemon."""

    def launch(
        self, app: Application, module: str, limits: SandboxLimits, abandoned: threading.Event
    ) -> "Process":
        reference = app.modules[module].run
        if reference is None:
            raise SandboxError(f"`{module}` is an image, which needs Docker. Use --runtime docker.")
        # The last two arguments are only for `processes_of`.
        return Process(
            app.path.parent, [str(app.path.parent), reference, self._mark, module], app.modules[module].env
        )

    def close(self) -> None:
        pass


class Process:
    """A sandbox that is a plain process, with no isolation."""

    def __init__(self, folder: Path, arguments: list[str], variables: dict[str, str]) -> None:
        self.connection, theirs = socket.socketpair()
        lifeline, self._lifeline = os.pipe()
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-B", "-u", "-c", HOST_PROGRAM, *arguments],
                cwd=folder,
                env=_environment() | variables | {SOCKET_VARIABLE: str(theirs.fileno())},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                pass_fds=[theirs.fileno(), lifeline],
                # Ctrl-C is for the daemon, which may still need its modules while it hands them over.
                start_new_session=True,
            )
            _kill_on_close(lifeline, self._process.pid)
        except OSError:
            self.connection.close()
            os.close(self._lifeline)
            raise
        finally:
            theirs.close()
            os.close(lifeline)
        self.pid, self._output = self._process.pid, b""
        self._reader = threading.Thread(target=self._keep_output, daemon=True)
        self._reader.start()

    def scale(self, limits: SandboxLimits) -> SandboxLimits:
        return limits

    def autopsy(self) -> str:
        try:
            status = self._process.wait(1)
        except subprocess.TimeoutExpired:
            return "it closed its socket."
        self._reader.join(1)
        if status < 0:
            return f"its process was killed by signal {-status} ({signal.strsignal(-status)})."
        return f"its process exited with status {status}."

    def last_output(self) -> str:
        return self._output.decode(errors="replace")

    def remove(self) -> None:
        if self._process.returncode is None:
            with contextlib.suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
        os.close(self._lifeline)
        self._process.wait()
        self.connection.close()

    def _keep_output(self) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as output:
            while chunk := os.read(output.fileno(), 1 << 16):
                self._output = (self._output + chunk)[-_KEPT_OUTPUT_BYTES:]


def _environment() -> dict[str, str]:
    # The child starts in another folder, and fogtrail may have been found through this one.
    path = [str(Path(entry).absolute()) for entry in os.environ.get("PYTHONPATH", "").split(":") if entry]
    root = Path(fogtrail.__file__).parents[1]
    if root.name not in ("site-packages", "dist-packages"):
        path.append(str(root))
    return os.environ | FIXED_HASHES | {"PYTHONPATH": ":".join(path)}


def _kill_on_close(pipe: int, group: int) -> None:
    """Has Linux kill the group when the pipe's other end closes, as it does when the daemon dies.

    The host leaves by itself when its socket closes, but not while it is paused or stuck in compiled code,
    and it would leave its own children behind.
    """
    if sys.platform == "linux":
        import fcntl

        with contextlib.suppress(ProcessLookupError):
            fcntl.fcntl(pipe, fcntl.F_SETOWN, -group)
            fcntl.fcntl(pipe, fcntl.F_SETSIG, signal.SIGKILL)
            fcntl.fcntl(pipe, fcntl.F_SETFL, os.O_ASYNC)


class RunningProcess:
    def __init__(self, pid: int) -> None:
        self.pid = pid

    def kill(self) -> None:
        self._signal(signal.SIGKILL)

    def remove(self) -> None:
        self.kill()

    def pause(self) -> None:
        self._signal(signal.SIGSTOP)

    def unpause(self) -> None:
        self._signal(signal.SIGCONT)

    def _signal(self, number: int) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.pid, number)


def processes_of(folder: Path, module: str | None) -> list[RunningProcess]:
    import psutil

    mark = folder_mark(folder)
    found = []
    for process in psutil.process_iter(["cmdline"]):
        command = process.info["cmdline"] or []
        if HOST_PROGRAM in command and command[-2] == mark and module in (None, command[-1]):
            found.append(RunningProcess(process.pid))
    return found
