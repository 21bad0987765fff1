"""Starting and stopping a server of our own on loopback: Mosquitto, amqtt or influxd."""

import contextlib
import random
import socket
import subprocess
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from broker.server.orphan_guard import OrphanGuard
from fogtrail.errors import RunError

# Below the range that systems hand to outgoing connections, one of which could take the port of a server
# that has yet to start, or to restart.
_PORTS = range(12_000, 32_000)
_handed_out: set[int] = set()
# A server that has listened for this long is ready, even if this version of it words that differently.
_STEADY_S = 3.0
_MOST_LINES, _MOST_CHARACTERS = 3, 600


def free_port() -> int:
    while True:
        port = random.SystemRandom().choice(_PORTS)
        if port not in _handed_out:
            with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
                _handed_out.add(port)
                return port


class ServerStartError(RunError):
    """A server's failure to start. `reason` has its own last words, where it left any."""

    def __init__(self, program: str, reason: str, log_file: Path) -> None:
        super().__init__(program, f"did not start ({reason})", f"Its log is {log_file}.")
        self.reason = reason


class ServerProcess:
    """A child process that listens on a loopback port, and never outlives us.

    Making it blocks until it listens and has logged `ready`, or raises ServerStartError and leaves nothing running.
    """

    def __init__(
        self,
        command: Sequence[str | Path],
        port: int,
        log_file: Path,
        environment: Mapping[str, str],
        *,
        name: str | None = None,
        ready: str = "",
        patience_s: float = 60.0,
    ) -> None:
        name = name or str(command[0])
        with log_file.open("ab") as log:
            self._log_file, self._log_start = log_file, log.tell()
            try:
                # In a session of its own, so that Ctrl-C leaves it up until its clients have finished.
                self.process = subprocess.Popen(
                    command,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    env=environment,
                    start_new_session=True,
                )
            except OSError as error:
                raise ServerStartError(name, f"it cannot be run: {error.strerror}", log_file) from None
        self._orphan_guard = OrphanGuard(self.process.pid)
        try:
            if not self._comes_up(port, ready, patience_s):
                raise ServerStartError(name, self._reason(patience_s), log_file)
        except BaseException:
            self.stop()
            raise

    def stop(self, grace_s: float = 0.0) -> None:
        """Kills it, once it has had `grace_s` to save its data."""
        if grace_s:
            self.process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.process.wait(grace_s)
        self.process.kill()
        self._orphan_guard.release()
        self.process.wait()

    def _comes_up(self, port: int, ready: str, patience_s: float) -> bool:
        if not self._wait_for_port(port, time.monotonic() + patience_s):
            return False
        # Mosquitto opens its first port before it reads its keys, and may yet fail on those.
        steady_at = time.monotonic() + _STEADY_S
        while self.process.poll() is None and ready not in self._said() and time.monotonic() < steady_at:
            time.sleep(0.01)
        return self.process.poll() is None

    def _wait_for_port(self, port: int, deadline: float) -> bool:
        while self.process.poll() is None and time.monotonic() < deadline:
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
                return True
            time.sleep(0.01)
        return False

    def _said(self) -> str:
        with self._log_file.open("rb") as log:
            log.seek(self._log_start)
            return log.read().decode(errors="replace")

    def _reason(self, patience_s: float) -> str:
        status = self.process.poll()
        if status is None:
            ending = f"it was not listening after {patience_s:g} s"
        else:
            ending = f"signal {-status} ended it" if status < 0 else f"it exited with {status}"
        lines = [line.strip() for line in self._said().splitlines() if line.strip()]
        errors = [line for line in lines if "error" in line.lower()]
        words = " / ".join((errors or lines)[-_MOST_LINES:])[-_MOST_CHARACTERS:]
        return f'{ending}, and said "{words}"' if words else f"{ending}, and said nothing"
