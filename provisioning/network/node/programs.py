"""Runs the system's network programs."""

import logging
import re
import subprocess
import threading
import time
from collections import deque
from pathlib import Path

log = logging.getLogger(__name__)

INTERFACES = Path("/sys/class/net")
_MAC = re.compile(r"([0-9a-f]{2}:){5}[0-9a-f]{2}", re.I)
_RESTART_S = 3.0


class CommandError(Exception):
    """A command that failed, with what it said."""


def run(*words: object, check: bool = True) -> str:
    """Its output. Without `check`, one that fails or is not installed gives nothing."""
    command = [str(word) for word in words]
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=60)
        problem = (done.stderr.strip() or f"status {done.returncode}") if done.returncode else None
    except (OSError, subprocess.TimeoutExpired) as error:
        problem = str(error)
    if problem and check:
        raise CommandError(f"`{' '.join(command)}` failed: {problem}")
    return "" if problem else done.stdout


def read(path: Path) -> str:
    """Empty if it is not there, as when an adapter has just been pulled out."""
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def is_up(interface: str) -> bool:
    return bool(int(read(INTERFACES / interface / "flags") or "0", 16) & 1)


def master_of(interface: str) -> str | None:
    link = INTERFACES / interface / "master"
    return link.resolve().name if link.exists() else None


class KeptProgram:
    """A program that is started again whenever it has ended. A `quiet` one's output is not logged."""

    def __init__(self, *words: object, quiet: bool = False) -> None:
        self._command, self._quiet = [str(word) for word in words], quiet
        self._process: subprocess.Popen[str] | None = None
        self._said: deque[str] = deque(maxlen=4)
        self._started_at = -_RESTART_S

    @property
    def is_running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    @property
    def age_s(self) -> float:
        return time.monotonic() - self._started_at

    @property
    def last_words(self) -> str:
        return "; ".join(tuple(self._said)) or "it has said nothing"

    def keep(self) -> None:
        if self.is_running or self.age_s < _RESTART_S:
            return
        self._started_at = time.monotonic()
        try:
            self._process = subprocess.Popen(
                self._command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace"
            )
        except OSError as error:
            raise CommandError(f"{self._command[0]} cannot be started: {error.strerror}") from None
        threading.Thread(target=self._listen, args=(self._process,), daemon=True).start()

    def stop(self) -> None:
        if self._process is None:
            return
        self._process.terminate()
        try:
            self._process.wait(5)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()

    def _listen(self, process: "subprocess.Popen[str]") -> None:
        assert process.stdout is not None
        with process.stdout:
            for line in map(str.strip, process.stdout):
                # Those would say who passed by when.
                if line and not _MAC.search(line) and line not in tuple(self._said):
                    self._said.append(line)
                    log.log(logging.DEBUG if self._quiet else logging.INFO, "%s: %s", self._command[0], line)
