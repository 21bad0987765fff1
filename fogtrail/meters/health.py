"""How hard a machine is working, how hot it is, and whether it has been slowed down."""

import re
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from fogtrail.meters.probes import (
    ROOT,
    PolledSensor,
    find_vcgencmd,
    from_psutil,
    hwmon_chips,
    listed,
    number_in,
    text_in,
    vcgencmd,
)

_PROCESSOR = re.compile(r"cpu|soc|x86_pkg_temp|coretemp|k10temp|zenpower|bcm2835", re.IGNORECASE)
# A Raspberry Pi's flags: low voltage, a capped clock, throttling and the soft temperature limit. The same
# four, 16 bits higher, say what has happened since it started.
_LOW_VOLTAGE, _SLOWED, _SINCE_BOOT = 0b0001, 0b1111, 16
_SLOW_SENSORS_EVERY_S = 5.0


class Health(NamedTuple):
    """`cpu_percent` is of the whole machine, since the last reading. `rss_mb` is this process's, in MiB."""

    cpu_percent: float | None
    memory_percent: float | None
    rss_mb: float | None
    temperature_c: float | None
    throttled: bool | None


class HealthMeter:
    def __init__(self, root: Path = ROOT) -> None:
        self._process = from_psutil(lambda psutil: psutil.Process())
        self._cpu_s = from_psutil(_busy_and_total_s)
        self._heat = PolledSensor(
            partial(_heat, _thermometer(root), _Throttling(root)), _SLOW_SENSORS_EVERY_S
        )

    def read(self) -> Health:
        before, now = self._cpu_s, from_psutil(_busy_and_total_s)
        self._cpu_s, cpu_percent = now, None
        if before and now and now[1] > before[1]:
            cpu_percent = round(100 * min(1.0, max(0.0, (now[0] - before[0]) / (now[1] - before[1]))), 1)
        process: Any = self._process
        return Health(
            cpu_percent,
            from_psutil(lambda psutil: float(psutil.virtual_memory().percent)),
            from_psutil(lambda _: round(process.memory_info().rss / 2**20, 1)),
            *(self._heat.get() or (None, None)),
        )


def under_voltage(root: Path = ROOT) -> bool | None:
    """Whether a Raspberry Pi's supply has sagged since boot; with no `vcgencmd`, whether it does now."""
    flags = _pi_flags(find_vcgencmd(root))
    if flags is not None:
        return bool((flags | flags >> _SINCE_BOOT) & _LOW_VOLTAGE)
    alarms = [value for alarm in _voltage_alarms(root) if (value := number_in(alarm)) is not None]
    return any(alarms) if alarms else None


class _Throttling:
    """Says whether the processor is being slowed, or was since it was last asked."""

    def __init__(self, root: Path) -> None:
        self._program, self._alarms = find_vcgencmd(root), _voltage_alarms(root)
        self._counter = root / "sys/devices/system/cpu/cpu0/thermal_throttle/package_throttle_count"
        self._flags: int | None = None
        self._count: int | None = None

    def __call__(self) -> bool | None:
        flags, count = self._flags, self._count
        self._flags, self._count = _pi_flags(self._program), number_in(self._counter)
        if self._flags is not None:
            newly = 0 if flags is None else (self._flags & ~flags) >> _SINCE_BOOT
            return bool((self._flags | newly) & _SLOWED)
        if self._count is not None:
            return count is not None and self._count > count
        # A quiet alarm does not rule out throttling for heat.
        return any(map(number_in, self._alarms)) or None


def _heat(thermometer: Path | None, throttling: _Throttling) -> tuple[float | None, bool | None]:
    millidegrees = number_in(thermometer) if thermometer else None
    if millidegrees is None or not -50_000 < millidegrees < 150_000:
        return None, throttling()
    return millidegrees / 1000, throttling()


def _thermometer(root: Path) -> Path | None:
    zones = listed(root / "sys/class/thermal", "thermal_zone*")
    files = [(text_in(zone / "type") or "", zone / "temp") for zone in zones]
    files += [(name, chip / "temp1_input") for name, chip in hwmon_chips(root)]
    return next((file for name, file in files if _PROCESSOR.search(name) and text_in(file)), None)


def _busy_and_total_s(psutil: Any) -> tuple[float, float]:
    """Not `cpu_percent`, whose memory is kept for each thread and shared by everything in the process."""
    times = psutil.cpu_times()._asdict()
    # Linux counts a guest's time in the user's too.
    total_s = sum(seconds for name, seconds in times.items() if not name.startswith("guest"))
    return total_s - times["idle"] - times.get("iowait", 0), total_s


def _pi_flags(program: str | None) -> int | None:
    found = (
        re.search(r"throttled=0x([0-9a-fA-F]{1,8})", vcgencmd(program, "get_throttled")) if program else None
    )
    return int(found[1], 16) if found else None


def _voltage_alarms(root: Path) -> list[Path]:
    return [chip / "in0_lcrit_alarm" for name, chip in hwmon_chips(root) if name == "rpi_volt"]
