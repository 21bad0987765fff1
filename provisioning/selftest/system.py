"""Tests of a node's machine: its image and first boot, its card, its watchdog and its sensors."""

import contextlib
import json
import os
import platform
import shutil
import statistics
import sys
import tempfile
import time
from pathlib import Path

from fogtrail import __version__
from provisioning.doctor.machine import said_by
from provisioning.finding import Finding
from provisioning.network.node.programs import read

_ROOT = Path("/")
_BLOCK_BYTES, _BLOCKS, _SYNCS = 1 << 20, 16, 20
# A spool is synced about once a second.
_SLOWEST_SYNC_MS = 1000
_READ_SENSORS = """
import json, time
from fogtrail.meters import HealthMeter, open_energy_meter, under_voltage
health, energy = HealthMeter(), open_energy_meter()
for _ in range(2):
    began_at = time.monotonic()
    time.sleep(1.5)
    reading, joules = health.read(), energy and energy.joules()
watts = None if joules is None else round(joules / (time.monotonic() - began_at), 2)
print(json.dumps({"temperature_c": reading.temperature_c, "throttled": reading.throttled,
                  "under_voltage": under_voltage(), "energy_sensor": energy and energy.sensor, "watts": watts}))
"""
# What in a unit's file is about running the daemon, and not about confining it.
_NOT_SANDBOX = (
    "Type",
    "Exec",
    "Restart",
    "Watchdog",
    "Timeout",
    "Kill",
    "Environment",
    "State",
    "Runtime",
    "OOM",
)


def describe_machine(root: Path = _ROOT) -> Finding:
    model = read(root / "proc/device-tree/model").rstrip("\0") or "not a Raspberry Pi"
    system = platform.system()
    with contextlib.suppress(OSError):
        system = platform.freedesktop_os_release().get("PRETTY_NAME", system)
    image = read(root / "etc/rpi-issue").partition("\n")[0]
    versions = f"kernel {platform.release()}, Python {platform.python_version()}, fogtrail {__version__}"
    return Finding(
        "machine", "ok", "; ".join(filter(None, [model, platform.machine(), system, image, versions]))
    )


def check_first_boot(root: Path = _ROOT) -> Finding:
    boot = root / "boot/firmware"
    left = [name for name in ("user-data", "firstrun.sh", "rpi-preseed.toml") if (boot / name).exists()]
    files = f"the boot partition has {', '.join(left) or 'no file for a first boot'}"
    try:
        errors = json.loads(read(root / "var/lib/cloud/data/result.json"))["v1"]["errors"]
    except (ValueError, KeyError, TypeError):
        return Finding("first boot", "skip", f"cloud-init has not run here; {files}")
    if errors:
        fix = "Read /var/log/cloud-init.log."
        return Finding("first boot", "warn", f"cloud-init ended with {len(errors)} errors; {files}", fix)
    return Finding("first boot", "ok", f"cloud-init ended with no error; {files}")


def check_resized(root: Path = _ROOT) -> Finding:
    device = root.stat().st_dev
    partition = (root / f"sys/dev/block/{os.major(device)}:{os.minor(device)}").resolve()
    if not (sectors := read(partition.parent / "size")) or not (partition / "partition").exists():
        return Finding("resizing", "skip", "the root file system is not on a partition")
    used_gb, card_gb = shutil.disk_usage(root).total / 1e9, int(sectors) * 512 / 1e9
    text = f"the root file system has {used_gb:.1f} of the card's {card_gb:.1f} GB"
    if used_gb > 0.75 * card_gb:
        return Finding("resizing", "ok", text)
    return Finding("resizing", "warn", text, "Run `sudo raspi-config --expand-rootfs`, and restart.")


def check_card(folder: Path) -> Finding:
    with tempfile.TemporaryFile(dir=folder, buffering=0) as file:

        def synced_ms(blocks: list[bytes]) -> float:
            began_at = time.perf_counter()
            file.writelines(blocks)
            os.fsync(file.fileno())
            return (time.perf_counter() - began_at) * 1000

        long_ms = synced_ms([os.urandom(_BLOCK_BYTES)] * _BLOCKS)
        short_ms = [synced_ms([bytes(4096)]) for _ in range(_SYNCS)]
    text = (
        f"writes {_BLOCKS * _BLOCK_BYTES / long_ms / 1000:.3g} MB/s; a small write is safe after "
        f"{statistics.median(short_ms):.3g} ms, and {max(short_ms):.3g} at worst"
    )
    if max(short_ms) < _SLOWEST_SYNC_MS:
        return Finding("card", "ok", text)
    return Finding("card", "warn", text, "Use a card of class A1 or A2.")


def check_watchdog(root: Path = _ROOT) -> Finding:
    """It is not made to fire."""
    folder = root / "sys/class/watchdog/watchdog0"
    if not folder.exists():
        return Finding("watchdog", "skip", "this machine has none")
    name, state, seconds = (read(folder / each) for each in ("identity", "state", "timeout"))
    if state == "active":
        return Finding("watchdog", "ok", f"{name} restarts a machine that hangs for {seconds} s")
    fix = "Restart, so that systemd takes it up; then see `systemctl show -p RuntimeWatchdogUSec`."
    return Finding("watchdog", "warn", f"{name or 'it'} is not armed", fix)


def check_sensors(unit: Path) -> Finding:
    """Reads them freely, and again under the restrictions of the daemon's `unit`."""
    command = sys.executable, "-c", _READ_SENSORS
    service = read(unit).partition("[Service]")[2].partition("[Install]")[0].splitlines()
    sandbox = [
        f"--property={line}" for line in service if "=" in line and not line.startswith(("#", *_NOT_SANDBOX))
    ]
    free = _readings(said_by(*command))
    confined = (
        _readings(said_by("systemd-run", "--quiet", "--pipe", "--wait", "--collect", *sandbox, *command))
        if sandbox
        else None
    )
    return compare_sensors(free, confined)


def compare_sensors(free: dict[str, object] | None, confined: dict[str, object] | None) -> Finding:
    if free is None:
        return Finding("sensors", "fail", "they could not be read", "Send us this report.")
    text = ", ".join(f"{name} {value}" for name, value in free.items()) or "none was found"
    if confined is None:
        return Finding("sensors", "skip", f"{text}; they could not be tried in the daemon's sandbox")
    if hidden := [name for name in free if name not in confined]:
        fix = "Trials will lack those figures. Send us this report."
        return Finding("sensors", "fail", f"{text}; the daemon's sandbox hides {', '.join(hidden)}", fix)
    return Finding("sensors", "ok", f"{text}; the same in the daemon's sandbox")


def _readings(said: str | None) -> dict[str, object] | None:
    try:
        return {name: value for name, value in json.loads(said or "").items() if value is not None}
    except ValueError:
        return None
