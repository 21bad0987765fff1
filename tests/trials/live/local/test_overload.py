import os
import time
from types import SimpleNamespace

import psutil
import pytest

from trials.live.local.overload import LoadSample, MachineLoad, OverloadDetector

CALM, QUEUEING = LoadSample(30, 0.05, 1), LoadSample(100, 3.0, 5)


@pytest.mark.parametrize(
    ("looks", "words"),
    [
        ([CALM] * 20, None),
        # Containers starting, at each handover.
        ([QUEUEING, QUEUEING, QUEUEING, CALM, CALM] * 4, None),
        # Something else takes only the time that we leave.
        ([LoadSample(100, 0.1, 1)] * 20, None),
        ([CALM, QUEUEING, QUEUEING, CALM, QUEUEING, QUEUEING], "waits 3.0 ms"),
        ([LoadSample(100, None, 5)] * 4, "100% busy"),
        ([LoadSample(10, 0.1, 250)] * 4, "250 ms late"),
        ([LoadSample(30, 0.1, 1, 0.01)] * 20, None),
        ([LoadSample(30, 0.1, 1, 0.4)] * 4, "its host withheld 40%"),
    ],
)
def test_only_lasting_strain_brings_a_warning(looks, words):
    overload = OverloadDetector()
    *earlier, last = map(overload.judge, looks)
    assert not any(earlier)
    assert words in last if words else last is None


def test_it_measures_living_processes_and_passes_over_others():
    overload, pids = OverloadDetector(), [os.getpid(), 2**30]
    assert overload.look(pids, []).wait_ms is None
    time.sleep(0.01)
    look = overload.look(pids, [1, 2, 900])
    assert look.wait_ms >= 0
    assert look.lag_ms == 2


@pytest.mark.parametrize(("steals", "share"), [([{"steal": 7}, {"steal": 11}], 0.4), ([{}, {}], 0)])
def test_what_a_host_withholds_is_a_share_of_the_time_asked_for(monkeypatch, steals, share):
    readings = [{"user": 10, "system": 5, "idle": 0}, {"user": 14, "system": 7, "idle": 90}]
    times = (SimpleNamespace(**reading, **steal) for reading, steal in zip(readings, steals, strict=True))
    monkeypatch.setattr(psutil, "cpu_times", lambda: next(times))
    assert MachineLoad().withheld_share() == pytest.approx(share)
