"""A private InfluxDB 1.x for a local run: on loopback and free ports, and gone when its parent is."""

import contextlib
import os
import shutil
import subprocess
from pathlib import Path
from typing import Self

import tomli_w

from broker.server.process import ServerProcess, ServerStartError, free_port
from trials.live.recording.influx import Influx

_STOP_S = 10.0


def find_influxd() -> str | None:
    """Version 1 only: later ones need an account to be set up, so they are named with --influx."""
    program = shutil.which("influxd") if os.name == "posix" else None
    if program is None:
        return None
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        said = subprocess.run([program, "version"], capture_output=True, timeout=30, check=False).stdout
        return program if said.startswith(b"InfluxDB v1.") else None
    return None


class PrivateInflux:
    """An influxd with its data in `folder`. `start` and `stop` block, and it restarts on the same port."""

    def __init__(self, folder: Path, program: str = "influxd", log_file: Path | None = None) -> None:
        self._folder, self._program = folder.absolute(), program
        self._log_file = log_file or folder / "influxd.log"
        self._port = 0
        self._server: ServerProcess | None = None

    @property
    def influx(self) -> Influx:
        return Influx(f"http://127.0.0.1:{self._port}")

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        kept_port = self._port
        # Somebody else may take a free port before influxd does.
        for is_last in (False, False, True):
            self._port = kept_port or free_port()
            try:
                self._server = self._launch()
                return
            except ServerStartError:
                if is_last:
                    raise

    def stop(self) -> None:
        server, self._server = self._server, None
        if server:
            server.stop(_STOP_S)

    def _launch(self) -> ServerProcess:
        settings = self._folder / "influxd.conf"
        settings.write_text(tomli_w.dumps(self._settings()))
        # Its variables override the file, and could open other ports.
        environment = {name: value for name, value in os.environ.items() if not name.startswith("INFLUXDB_")}
        command = [self._program, "run", "-config", str(settings)]
        return ServerProcess(command, self._port, self._log_file, environment)

    def _settings(self) -> dict[str, object]:
        folder = self._folder
        return {
            # Debian's build spells it one way, and InfluxData's the other.
            "reporting-enabled": False,
            "reporting-disabled": True,
            "bind-address": f"127.0.0.1:{free_port()}",
            "meta": {"dir": str(folder / "meta")},
            "data": {"dir": str(folder / "data"), "wal-dir": str(folder / "wal"), "query-log-enabled": False},
            "monitor": {"store-enabled": False},
            "subscriber": {"enabled": False},
            "continuous_queries": {"enabled": False},
            "http": {"bind-address": f"127.0.0.1:{self._port}", "log-enabled": False, "pprof-enabled": False},
            "logging": {"level": "warn", "suppress-logo": True},
        }
