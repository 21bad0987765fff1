"""Ways to ask the machine that never raise, and one that never keeps an event loop waiting."""

import contextlib
import functools
import shutil
import subprocess
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, TypeVar

T = TypeVar("T")

ROOT = Path("/")
# The longest that `PolledSensor.get` waits.
PATIENCE_S = 0.002
_STALE_S = 5.0


def text_in(path: Path) -> str | None:
    """A file in sysfs can exist and still fail, as when its device has no data or has gone."""
    try:
        return path.read_bytes().decode(errors="replace").strip()
    except OSError:
        return None


def number_in(path: Path) -> int | None:
    try:
        value = int(text_in(path) or "")
    except ValueError:
        return None
    return value if value.bit_length() <= 64 else None


def listed(folder: Path, pattern: str) -> list[Path]:
    try:
        return sorted(folder.glob(pattern), key=lambda path: (len(str(path)), path))
    except OSError:
        return []


def hwmon_chips(root: Path) -> list[tuple[str, Path]]:
    return [(text_in(chip / "name") or "", chip) for chip in listed(root / "sys/class/hwmon", "hwmon*")]


def find_vcgencmd(root: Path) -> str | None:
    return shutil.which("vcgencmd", path=None if root == ROOT else root / "usr/bin")


def vcgencmd(program: str, command: str) -> str:
    """What a Raspberry Pi's firmware answers, or nothing."""
    try:
        done = subprocess.run([program, command], stdin=subprocess.DEVNULL, capture_output=True, timeout=2)
    except (OSError, subprocess.SubprocessError):
        return ""
    return done.stdout.decode(errors="replace")


def from_psutil(read: Callable[[Any], T]) -> T | None:
    """psutil may not import on Android, and raises all sorts where a system withholds a figure."""
    try:
        return read(psutil) if (psutil := _psutil()) else None
    except Exception:
        return None


@functools.cache
def _psutil() -> Any:
    with contextlib.suppress(Exception):
        import psutil

        return psutil
    return None


class PolledSensor(Generic[T]):
    """The latest reading of a sensor that may be slow: a battery on its bus, a program, a hung driver.

    Each `get` starts a new reading in a thread, and waits for it only if the last one was quick.
    """

    def __init__(self, read: Callable[[], T | None], every_s: float = 0.0) -> None:
        self._read, self._every_s = read, every_s
        self._thread: threading.Thread | None = None
        self._refresh()

    def get(self) -> T | None:
        due = time.monotonic() - self._latest[0] >= self._every_s
        if due and not (self._thread and self._thread.is_alive()):
            self._thread = threading.Thread(target=self._refresh, name="meter", daemon=True)
            with contextlib.suppress(RuntimeError):
                self._thread.start()
                self._thread.join(PATIENCE_S if self._took_s < PATIENCE_S else 0)
        read_at, value = self._latest
        return value if time.monotonic() - read_at < self._every_s + _STALE_S else None

    def _refresh(self) -> None:
        start = time.monotonic()
        value = self._read()
        self._took_s: float = time.monotonic() - start
        self._latest: tuple[float, T | None] = (start + self._took_s, value)
