"""Energy as a sensor measures it: a power monitor, a battery, the Pi 5's PMIC or a processor's RAPL."""

import math
import os
import re
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Protocol

from fogtrail.errors import InputError
from fogtrail.meters.battery import Batteries
from fogtrail.meters.probes import (
    ROOT,
    PolledSensor,
    find_vcgencmd,
    hwmon_chips,
    listed,
    number_in,
    text_in,
    vcgencmd,
)

CHOICE_VARIABLE = "FOGTRAIL_ENERGY_SENSOR"
# Chips that are wired into a supply. A graphics card or a processor reports only its own power.
_SUPPLY_MONITOR = re.compile(r"ina\d+|ltc(29|42)\d+|power_meter")
_RAIL = re.compile(r"^\s*(\w+)_([AV]) \w+\(\d+\)=(\d{1,6}\.?\d*)[AV]\s*$", re.MULTILINE)
# Two readings of power say little about a longer time between them.
_LONGEST_POWER_S = 10.0
_MOST_WATTS = 2000.0

TimeSource = Callable[[], float]


class EnergyMeter(Protocol):
    sensor: str

    def joules(self) -> float | None:
        """Since the last call, or since opening. None if the sensor did not cover that time."""


def open_energy_meter(root: Path = ROOT, clock: TimeSource = time.monotonic) -> EnergyMeter | None:
    """The sensor that sees most of the machine, unless `FOGTRAIL_ENERGY_SENSOR` names another."""
    choice = os.environ.get(CHOICE_VARIABLE, "").strip().lower()
    if choice == "none":
        return None
    passed = []
    for meter in _meters(root, clock):
        if meter.sensor.startswith(choice):
            return meter
        passed.append(meter.sensor)
    if choice:
        fix = f"Unset it, or use one of: {', '.join([*passed, 'none'])}."
        raise InputError(CHOICE_VARIABLE, f"this machine has no readable sensor {choice!r}", fix)
    return None


def _meters(root: Path, clock: TimeSource) -> Iterator[EnergyMeter]:
    for name, chip in hwmon_chips(root):
        if _SUPPLY_MONITOR.fullmatch(name) and _hwmon_watts(chip) is not None:
            yield _PowerMeter(f"hwmon:{name}", partial(_hwmon_watts, chip), clock)
    batteries = Batteries(root)
    on_battery = bool(batteries.draining())
    if on_battery:
        yield from _battery_meters(batteries, clock)
    if (program := find_vcgencmd(root)) and _pmic_watts(program) is not None:
        yield _PowerMeter("pmic", partial(_pmic_watts, program), clock)
    if zones := _rapl_zones(root):
        yield _RaplMeter(zones, clock)
    if not on_battery:
        yield from _battery_meters(batteries, clock)


def _battery_meters(batteries: Batteries, clock: TimeSource) -> Iterator[EnergyMeter]:
    if batteries.report_power():
        yield _PowerMeter("battery", batteries.watts, clock)
    elif batteries.report_charge():
        yield _GaugeMeter(batteries)


class _PowerMeter:
    """The mean of the power at both ends of an interval, times its length."""

    def __init__(self, sensor: str, read_watts: Callable[[], float | None], clock: TimeSource) -> None:
        self.sensor, self._clock = sensor, clock
        self._polled = PolledSensor(read_watts)
        self._at_s, self._watts = clock(), self._polled.get()

    def joules(self) -> float | None:
        then_s, before = self._at_s, self._watts
        self._at_s, self._watts = self._clock(), self._polled.get()
        if not before or not self._watts or self._at_s - then_s > _LONGEST_POWER_S:
            return None
        return (before + self._watts) / 2 * (self._at_s - then_s)


class _GaugeMeter:
    """A battery that reports only what it holds. That falls in steps, so only the sum means much."""

    sensor = "battery:gauge"

    def __init__(self, batteries: Batteries) -> None:
        self._polled = PolledSensor(batteries.levels)
        self._lowest, self._has_moved = self._polled.get(), False

    def joules(self) -> float | None:
        lowest, levels = self._lowest, self._polled.get()
        if lowest is None or levels is None or lowest.keys() != levels.keys():
            self._lowest, self._has_moved = levels, False
            return None
        # A gauge that recovers a little and falls again has not spent that energy twice.
        self._lowest = {cell: min(level, lowest[cell]) for cell, level in levels.items()}
        joules = math.fsum(max(0, lowest[cell][0] - now) * step_j for cell, (now, step_j) in levels.items())
        # The first step holds energy from before the meter was watching, and a stuck gauge has none.
        had_moved, self._has_moved = self._has_moved, self._has_moved or joules > 0
        return joules if had_moved else None


class _RaplMeter:
    """The counters are the processor's own registers, so reading them is too quick to need a thread."""

    sensor = "rapl"

    def __init__(self, zones: list[Path], clock: TimeSource) -> None:
        self._files, self._clock = [zone / "energy_uj" for zone in zones], clock
        self._ranges_uj = [number_in(zone / "max_energy_range_uj") or 0 for zone in zones]
        self._at_s, self._counts_uj = clock(), [number_in(file) for file in self._files]

    def joules(self) -> float | None:
        then_s, earlier = self._at_s, self._counts_uj
        self._at_s, self._counts_uj = self._clock(), [number_in(file) for file in self._files]
        total_uj = 0
        for before, now, range_uj in zip(earlier, self._counts_uj, self._ranges_uj, strict=True):
            if before is None or now is None:
                return None
            spent_uj = now - before + (range_uj if now < before else 0)
            # A counter that was reset, as after sleep, looks like a wrap at an impossible power.
            if not 0 <= spent_uj <= 1e6 * _MOST_WATTS * max(self._at_s - then_s, 0.1):
                return None
            total_uj += spent_uj
        # Some virtual machines have counters that never move.
        return total_uj / 1e6 or None


def _rapl_zones(root: Path) -> list[Path]:
    """Packages and their memory. `core` and `uncore` lie within a package, and `psys` holds them all."""
    # The pattern leaves out `intel-rapl-mmio`, which is a second view of the same package.
    zones = listed(root / "sys/class/powercap", "intel-rapl:*")
    named = [
        (text_in(zone / "name") or "", zone) for zone in zones if number_in(zone / "energy_uj") is not None
    ]
    if any(name.startswith("package") for name, _ in named):
        return [zone for name, zone in named if name.startswith(("package", "dram"))]
    return [zone for name, zone in named if name == "psys"]


def _hwmon_watts(chip: Path) -> float | None:
    for name in ("power1_input", "power1_average"):
        if (power_uw := number_in(chip / name)) is not None:
            return abs(power_uw) / 1e6
    # The INA3221 leaves the product to us.
    voltage_mv, current_ma = number_in(chip / "in1_input"), number_in(chip / "curr1_input")
    return None if voltage_mv is None or current_ma is None else abs(voltage_mv * current_ma) / 1e6


def _pmic_watts(program: str) -> float | None:
    found = {
        (rail, unit): float(value) for rail, unit, value in _RAIL.findall(vcgencmd(program, "pmic_read_adc"))
    }
    amperes = {rail: value for (rail, unit), value in found.items() if unit == "A"}
    # Half an answer would be too low a figure.
    if not amperes or any((rail, "V") not in found for rail in amperes):
        return None
    return math.fsum(current * found[rail, "V"] for rail, current in amperes.items())
