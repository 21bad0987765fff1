"""A replay's links vary as the trial's did."""

from statistics import median

import pytest

from fogtrail.protocol.records import DeviceStatus, Position, RadioStatus, TaskDone
from fogtrail.site_file import load_site
from tests.trials.simulation.simulator.street import at
from tests.trials.simulation.simulator.test_command import simulate, write_site
from trials import open_trial
from trials.results.store.writer import Setup, TrialWriter

SECONDS = 30


def record(tmp_path, mode, trip_ms, signals=(), more=""):
    """One walker stands at the first node. Its round trip is `trip_ms` of the time."""
    path = write_site(tmp_path, walker="lat = {}\nlon = {}\n".format(*at(0)) + more)
    site = load_site(path)
    rate_hz = site.catalogue["steps"].rate_hz
    count = round(SECONDS * rate_hz)
    with TrialWriter.create(tmp_path / "live", site, Setup(mode)) as writer:
        writer.add_all(Position(t, "w", *at(0)) for t in range(SECONDS + 1))
        for n in range(count):
            writer.add(
                TaskDone(n / rate_hz, "w", 1, n, trip_ms(n / rate_hz), 0.01, "n0", False, 0, 0, b"\x80")
            )
        for t in range(SECONDS + 1):
            done, is_last = min(count, round(t * rate_hz)), t == SECONDS
            writer.add(
                DeviceStatus(t, "w", 1, "steps", "n0", done, done, 0, link_rtt_ms=trip_ms(t), final=is_last)
            )
        writer.add_all(signals)
    return tmp_path / "live"


def replayed(tmp_path, live, table, *more):
    assert simulate(live, tmp_path / f"again{len(more)}", *more)[0] == 0
    with open_trial(tmp_path / f"again{len(more)}") as trial:
        return list(trial.rows(table))


def medians_ms(tasks):
    """Of the middle of each 10 s."""
    return [median(t["latency_ms"] for t in tasks if abs(t["due_s"] - middle) < 3) for middle in (5, 15, 25)]


def slow_in_the_middle(time_s):
    return 110 if 10 <= time_s < 20 else 10


def test_a_slow_stretch_stays_where_it_was(tmp_path):
    tasks = replayed(tmp_path, record(tmp_path, "field", slow_in_the_middle), "tasks")
    assert medians_ms(tasks) == pytest.approx([10, 110, 10], abs=2)


def test_the_delay_of_a_fault_is_not_added_twice(tmp_path):
    fault = '[[faults]]\nkind = "degrade-link"\ntarget = "w"\nat_s = 10\nfor_s = 10\ndelay_ms = 50'
    tasks = replayed(tmp_path, record(tmp_path, "emulated", slow_in_the_middle, more=fault), "tasks")
    assert medians_ms(tasks) == pytest.approx([10, 110, 10], abs=2)


def test_the_recorded_access_point_and_rate_stand_unless_the_nodes_change(tmp_path):
    links = [("n0", -50.0, 20.0)] * 10 + [("n300", -80.0, 0.5)] * 21
    signals = [RadioStatus(t, "w", *link) for t, link in enumerate(links)]
    live = record(tmp_path, "field", lambda _: 10, signals)
    (handover,) = replayed(tmp_path, live, "handovers")
    assert (handover["destination"], handover["reason"]) == ("n300", "radio")
    assert 10.3 <= handover["time_s"] < 11
    with open_trial(tmp_path / "again0") as trial:
        fast_ms, _, slow_ms = medians_ms(list(trial.rows("tasks")))
    assert slow_ms > fast_ms + 5
    assert (
        replayed(tmp_path, live, "handovers", "--nodes", write_site(tmp_path, (0, 200), "other.toml")) == []
    )
