"""A private broker on a loopback port: Mosquitto where it can start, and amqtt elsewhere."""

import functools
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Self

from broker.link.wire import MOST_MESSAGE_BYTES
from broker.server.process import ServerProcess, ServerStartError
from broker.server.process import free_port as free_port

NOT_INSTALLED = "Mosquitto is not installed"
MEND_MOSQUITTO = (
    "Fix it, or put another Mosquitto 2 first on PATH. "
    "If AppArmor denies it a file, allow that folder in /etc/apparmor.d/local/mosquitto."
)
_TRIAL_START_S = 20.0

# Mosquitto's own configuration in the field starts with these too.
TUNING = f"""\
persistence false
set_tcp_nodelay true
sys_interval 0
max_packet_size {MOST_MESSAGE_BYTES + 4096}
max_inflight_messages 0
max_queued_messages 10000
max_queued_bytes 16777216
"""
# Otherwise glibc gives back the memory of each chunk of state, and takes fresh pages for the next.
_ALLOCATOR = {"MALLOC_MMAP_THRESHOLD_": str(2 << 20), "MALLOC_TRIM_THRESHOLD_": str(8 << 20)}


def find_mosquitto() -> str | None:
    """Debian keeps it off an ordinary user's path. FOGTRAIL_BROKER=amqtt passes it over."""
    if os.environ.get("FOGTRAIL_BROKER") == "amqtt":
        return None
    folders = [os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin"]
    return shutil.which("mosquitto", path=os.pathsep.join(folders))


def mosquitto_problem() -> str | None:
    """Why Mosquitto cannot be used here, in its own words; None if it can. One is started to find out."""
    if program := find_mosquitto():
        return _start_problem(program)
    return "FOGTRAIL_BROKER is amqtt" if os.environ.get("FOGTRAIL_BROKER") == "amqtt" else NOT_INSTALLED


@functools.cache
def _start_problem(program: str) -> str | None:
    with tempfile.TemporaryDirectory(prefix="fogtrail-broker-") as folder:
        try:
            _open_mosquitto(program, free_port(), Path(folder, "log"), _TRIAL_START_S).stop()
        except ServerStartError as error:
            return f"{program} did not start: {error.reason}"
    return None


def _open_mosquitto(program: str, port: int, log_file: Path, patience_s: float = 60.0) -> ServerProcess:
    # From 2.0.12 on it reads only a regular file, and it needs that only to start.
    with tempfile.TemporaryDirectory(prefix="fogtrail-broker-") as folder:
        settings = Path(folder, "mosquitto.conf")
        settings.write_text(
            f"listener {port} 127.0.0.1\nallow_anonymous true\nconnection_messages false\n{TUNING}"
        )
        return _mosquitto(program, settings, port, log_file, patience_s)


def _mosquitto(
    program: str, settings: Path, port: int, log_file: Path, patience_s: float = 60.0
) -> ServerProcess:
    command, environment = [program, "-c", str(settings)], _ALLOCATOR | dict(os.environ)
    return ServerProcess(command, port, log_file, environment, ready=" running", patience_s=patience_s)


class PrivateBroker:
    """A broker of our own. `start` and `stop` block, and it starts again on the same port.

    `configure` gives the path of a Mosquitto configuration that listens on `port`, in place of the open one.
    amqtt never stands in for that, since it would let anybody in.
    """

    def __init__(
        self, log_file: Path, port: int | None = None, configure: Callable[[], Path] | None = None
    ) -> None:
        self.port = port or free_port()
        self._log_file, self._configure = log_file, configure
        self._server: ServerProcess | None = None

    @property
    def process(self) -> subprocess.Popen[bytes] | None:
        return self._server.process if self._server else None

    @property
    def url(self) -> str:
        return f"mqtt://127.0.0.1:{self.port}"

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        self._server = self._server or self._launch()

    def stop(self) -> None:
        """It keeps nothing, so it is simply killed."""
        server, self._server = self._server, None
        if server:
            server.stop()

    def _launch(self) -> ServerProcess:
        program = find_mosquitto()
        if self._configure:
            return _mosquitto(program or "mosquitto", self._configure(), self.port, self._log_file)
        if program and not mosquitto_problem():
            return _open_mosquitto(program, self.port, self._log_file)
        # -P, since the working folder may hold anything, even a folder called `broker`.
        command = [sys.executable, "-P", "-m", "broker.server.embedded", str(self.port)]
        return ServerProcess(command, self.port, self._log_file, os.environ, name="amqtt")
