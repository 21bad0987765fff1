"""A machine's batteries, from the kernel's power-supply files, or from psutil where there are none."""

import functools
import math
from pathlib import Path

from fogtrail.meters.probes import ROOT, PolledSensor, from_psutil, listed, number_in, text_in

_JOULES_PER_UWH = 0.0036


class Batteries:
    def __init__(self, root: Path) -> None:
        supplies = listed(root / "sys/class/power_supply", "*")
        # The scope `Device` marks a mouse's or a headset's.
        own = [(text_in(each / "type"), each) for each in supplies if text_in(each / "scope") != "Device"]
        self.cells = [each for kind, each in own if kind == "Battery" and number_in(each / "present") != 0]
        self._chargers = [each for kind, each in own if kind != "Battery"]

    def draining(self) -> list[Path]:
        """The batteries that run the machine. None does while a charger gives any of the power."""
        statuses = [(text_in(cell / "status"), cell) for cell in self.cells]
        charging = any(status == "Charging" for status, _ in statuses)
        if charging or any(number_in(charger / "online") for charger in self._chargers):
            return []
        return [cell for status, cell in statuses if status == "Discharging"]

    def report_power(self) -> bool:
        return any(_watts(cell) is not None for cell in self.cells)

    def report_charge(self) -> bool:
        return any((cell / name).exists() for cell in self.cells for name in ("energy_now", "charge_now"))

    def watts(self) -> float | None:
        each = [_watts(cell) for cell in self.draining()]
        return None if None in each else math.fsum(filter(None, each)) or None

    def levels(self) -> dict[Path, tuple[int, float]] | None:
        """For each draining battery, its gauge and the joules in one step of that."""
        levels = {}
        for cell in self.draining():
            if (energy_uwh := number_in(cell / "energy_now")) is not None:
                levels[cell] = (energy_uwh, _JOULES_PER_UWH)
                continue
            charge_uah, voltage_uv = number_in(cell / "charge_now"), number_in(cell / "voltage_now")
            if charge_uah is None or not voltage_uv:
                return None
            levels[cell] = (charge_uah, _JOULES_PER_UWH * voltage_uv / 1e6)
        return levels or None

    def percent(self) -> float | None:
        for now, full in (("energy_now", "energy_full"), ("charge_now", "charge_full")):
            pairs = [(number_in(cell / now), number_in(cell / full)) for cell in self.cells]
            known = [(held, most) for held, most in pairs if held is not None and most and most > 0]
            if known and len(known) == len(pairs):
                share = sum(held for held, _ in known) / sum(most for _, most in known)
                return round(100 * min(1.0, max(0.0, share)), 1)
        stated = [value for cell in self.cells if (value := number_in(cell / "capacity")) is not None]
        return sum(stated) / len(stated) if stated else None


def battery_percent(root: Path = ROOT) -> float | None:
    return _percent(root).get()


@functools.cache
def _percent(root: Path) -> PolledSensor[float]:
    batteries = Batteries(root)
    if root != ROOT or listed(root / "sys/class/power_supply", "*"):
        return PolledSensor(batteries.percent, every_s=10)
    return PolledSensor(
        lambda: from_psutil(lambda psutil: float(psutil.sensors_battery().percent)), every_s=10
    )


def _watts(cell: Path) -> float | None:
    # Drivers disagree on the sign, so the status gives the direction.
    power_uw = number_in(cell / "power_now")
    if power_uw:
        return abs(power_uw) / 1e6
    current_ua, voltage_uv = number_in(cell / "current_now"), number_in(cell / "voltage_now")
    if current_ua is None or voltage_uv is None:
        return None if power_uw is None else 0.0
    return abs(current_ua * voltage_uv) / 1e12
