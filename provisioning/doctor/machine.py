"""Checks of the machine itself. `root` is where /proc and /sys are."""

import contextlib
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

from fogtrail.meters import under_voltage
from provisioning.finding import Finding

_ROOT = Path("/")
_LEAST_FREE_MB, _EASY_FREE_MB = 200, 1000


def check_clock(not_before: float | None, now: float | None = None) -> Finding:
    """`not_before` is a time that is known to have passed."""
    now = time.time() if now is None else now
    shown = time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(now))
    if not_before and now < not_before - 300:
        fix = "Let it reach a time server, or run `fogtrail deploy`, or: sudo date -u -s 'YYYY-MM-DD HH:MM'"
        return Finding("clock", "fail", f"it says {shown}, which is before fogtrail was installed", fix)
    synchronised = said_by("timedatectl", "show", "--property=NTPSynchronized", "--value")
    if synchronised == "no":
        fix = "Run `sudo timedatectl set-ntp true`, and let UDP port 123 out. Latency does not depend on it."
        return Finding("clock", "warn", f"{shown}, and no time server has confirmed that", fix)
    if synchronised == "yes":
        return Finding("clock", "ok", f"{shown}, synchronised")
    return Finding("clock", "skip", f"{shown}; this system does not say whether that is synchronised")


def check_cgroups(*, needed: bool, root: Path = _ROOT) -> Finding:
    folder = root / "sys/fs/cgroup"
    if not folder.is_dir():
        return Finding("cgroups", "skip", "this system has none")
    controllers = {name for name in ("cpu", "memory") if (folder / name / "tasks").exists()}
    with contextlib.suppress(OSError):
        controllers |= set((folder / "cgroup.controllers").read_text().split())
    missing = [name for name in ("memory", "cpu") if name not in controllers]
    if not missing:
        return Finding("cgroups", "ok", "memory and CPU limits are enforced")
    if "memory" not in missing:
        fix = "Use a kernel built with CONFIG_CGROUP_SCHED, as Debian's and Raspberry Pi OS's are."
    elif (root / "boot/firmware/cmdline.txt").exists():
        fix = "Add cgroup_enable=memory to the single line of /boot/firmware/cmdline.txt, and restart."
    else:
        fix = "Add cgroup_enable=memory to the kernel's command line, and restart."
    return Finding(
        "cgroups", "fail" if needed else "warn", f"{' and '.join(missing)} limits are ignored", fix
    )


def check_disk(folder: Path, root: Path = _ROOT) -> Finding:
    folder = next(
        place for place in (folder.absolute(), *folder.absolute().parents) if os.access(place, os.F_OK)
    )
    free_mb = shutil.disk_usage(folder).free / 1e6
    if _is_read_only(folder, root):
        fix = "Linux does that to a failing card. Read `dmesg`, and flash a new card."
        return Finding("disk", "fail", f"{folder} is read-only", fix)
    if free_mb >= _EASY_FREE_MB:
        return Finding("disk", "ok", f"{free_mb / 1000:.1f} GB free in {folder}")
    fix = "Make room: `sudo apt-get clean`, `docker image prune --all`, or move finished trials away."
    text = f"only {free_mb:.0f} MB free in {folder}, where telemetry waits"
    return Finding("disk", "fail" if free_mb < _LEAST_FREE_MB else "warn", text, fix)


def check_power(root: Path = _ROOT) -> Finding:
    has_sagged = under_voltage(root)
    if has_sagged is None:
        return Finding("power", "skip", "this machine does not report under-voltage")
    if has_sagged:
        fix = "Use a stronger supply (5.1 V; 3 A for a Pi 4, 5 A for a Pi 5) and a short cable; then restart."
        return Finding(
            "power", "fail", "under-voltage, which slows the processor and skews every figure", fix
        )
    return Finding("power", "ok", "no under-voltage")


def check_service(unit: str) -> Finding:
    name = unit.removesuffix(".service")
    shown = said_by("systemctl", "show", "--property=ActiveState,NRestarts", unit) or ""
    facts = dict(line.partition("=")[::2] for line in shown.splitlines())
    state, restarts = facts.get("ActiveState", "unknown"), facts.get("NRestarts", "0")
    read = f"Read `journalctl -u {name}`"
    if state != "active":
        return Finding(
            "services", "fail", f"{name} is {state}", f"{read}; then `sudo systemctl restart {name}`."
        )
    if restarts != "0":
        return Finding(
            "services", "warn", f"{name} runs, but has been restarted {restarts} times", f"{read}."
        )
    return Finding("services", "ok", f"{name} runs")


def said_by(*command: str) -> str | None:
    if sys.platform != "linux":
        return None
    try:
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=10)
    except (OSError, subprocess.TimeoutExpired):
        return None
    return None if done.returncode else done.stdout.strip()


def _is_read_only(folder: Path, root: Path) -> bool:
    """By the file system's own flag: a unit's sandbox sees read-only mounts of a sound one."""
    with contextlib.suppress(OSError):
        lines = (root / "proc/self/mountinfo").read_text(errors="replace").splitlines()
        above = [line.split(" ") for line in lines if folder.is_relative_to(line.split(" ")[4])]
        nearest = max(reversed(above), key=lambda fields: len(fields[4]), default=[""])
        return "ro" in nearest[-1].split(",")
    return False
