import subprocess
import sys
import threading

import psutil
import pytest

from fogtrail.meters import HealthMeter, probes, under_voltage
from tests.fogtrail.meters.trees import firmware, hwmon, put
from tests.needs import until


def test_this_machine_has_a_load_and_no_made_up_temperature(tmp_path):
    meter = HealthMeter(tmp_path)
    health = until(lambda: (health := meter.read()).cpu_percent is not None and health)
    assert 0 <= health.cpu_percent <= 100
    assert 0 < health.memory_percent < 100
    assert health.rss_mb == pytest.approx(psutil.Process().memory_info().rss / 2**20, rel=0.2)
    assert (health.temperature_c, health.throttled, under_voltage(tmp_path)) == (None, None, None)


def test_cpu_is_the_busy_share_since_the_last_reading(tmp_path, monkeypatch):
    zero = type(psutil.cpu_times())(*[0] * len(psutil.cpu_times()))
    monkeypatch.setattr(psutil, "cpu_times", iter([zero, zero._replace(user=1, system=2, idle=9)]).__next__)
    assert HealthMeter(tmp_path).read().cpu_percent == 25


def test_a_pi(tmp_path):
    put(tmp_path, "sys/class/thermal/thermal_zone0", type="cpu-thermal", temp=61_350)
    firmware(tmp_path, get_throttled="throttled=0x0")
    meter, found = HealthMeter(tmp_path), []
    for flags in ("0x0", "0x80008", "0x80000", "0xd0000", "0xd0000"):
        firmware(tmp_path, get_throttled=f"throttled={flags}")
        found.append((meter.read().throttled, under_voltage(tmp_path)))
    assert found == [(False, False), (True, False), (False, False), (True, True), (False, True)]
    assert meter.read().temperature_c == 61.35


@pytest.mark.parametrize(("alarm", "expected"), [(1, (True, True)), (0, (None, False))])
def test_a_pi_whose_firmware_cannot_be_asked(tmp_path, alarm, expected):
    firmware(tmp_path, get_throttled="Can't open device file: /dev/vcio")
    hwmon(tmp_path, 1, name="rpi_volt", in0_lcrit_alarm=alarm)
    assert (HealthMeter(tmp_path).read().throttled, under_voltage(tmp_path)) == expected


def test_a_pc(tmp_path):
    counters = "sys/devices/system/cpu/cpu0/thermal_throttle"
    put(tmp_path, "sys/class/thermal/thermal_zone0", type="acpitz", temp=25_000)
    hwmon(tmp_path, 0, name="nvme", temp1_input=38_850)
    hwmon(tmp_path, 3, name="coretemp", temp1_input=72_000)
    put(tmp_path, counters, package_throttle_count=40)
    meter = HealthMeter(tmp_path)
    assert meter.read()[3:] == (72, False)
    put(tmp_path, counters, package_throttle_count=41)
    assert [meter.read().throttled, meter.read().throttled] == [True, False]


def test_psutil_may_raise(tmp_path, monkeypatch):
    def refuse():
        raise PermissionError("/proc/stat")

    monkeypatch.setattr(psutil, "cpu_times", refuse)
    health = HealthMeter(tmp_path).read()
    assert health.cpu_percent is None
    assert health.memory_percent > 0


def test_psutil_may_be_missing():
    code = "import sys; sys.modules['psutil'] = None; from fogtrail.meters import *; battery_percent()\n"
    code += "assert HealthMeter().read()[:3] == (None, None, None)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_hung_sensor_blocks_nobody_and_its_last_reading_expires(monkeypatch):
    monkeypatch.setattr(probes, "PATIENCE_S", 0.002)
    calls, released = [], threading.Event()
    polled = probes.PolledSensor(lambda: calls.append(1) or (len(calls) > 1 and released.wait() and 2) or 1)
    assert [polled.get() for _ in range(3)] == [1, 1, 1]
    monkeypatch.setattr(probes, "_STALE_S", 0)
    assert polled.get() is None
    until(lambda: len(calls) == 2)
    monkeypatch.setattr(probes, "_STALE_S", 60)
    released.set()
    until(lambda: polled.get() == 2)
