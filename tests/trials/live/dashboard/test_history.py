import pickle
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.trials.live.recording.rig import make_site, status, task
from trials import open_trial
from trials.live.dashboard.history import MOST_POINTS, LiveHistory, Sums, measured, total
from trials.live.dashboard.stored_history import StoredHistory, last_task_s
from trials.results.store.writer import Setup, TrialWriter


def test_tasks_are_summed_by_second_for_each_walker_and_for_all():
    history = LiveHistory(idle_w=0.0)
    for t, device, latency_ms in [(10.1, "a", 10), (11.5, "a", 50), (10.9, "b", 30), (10.2, "a", 20)]:
        history.add_task(task(t, 0, device, latency_ms), t, counts=device == "a")
    history.settle()
    rows = [(t, sums.mean_ms, sums.worst_ms) for t, sums in history.buckets(None, 12, whole=False).sums]
    assert rows == [(10, 20, 30), (11, 50, 50)]
    assert (history.lately("b", 12).mean_ms, history.lately("b", 30).mean_ms) == (30, None)
    assert (history.lately(None, 12).modelled_mj, history.completed(None, 12)) == (4, 3)


def test_a_result_that_took_long_counts_for_now_and_is_charted_when_it_was_due():
    history = LiveHistory(idle_w=0.0)
    history.add_task(task(10, 0, latency_ms=20_000), 10, counts=True)
    history.settle()
    assert history.lately(None, 31).mean_ms == 20_000
    assert [t for t, _ in history.buckets(None, 31, whole=False).sums] == [10]


def test_measured_energy_is_divided_among_the_tasks_that_it_covers():
    statuses = [status(0, 0), status(1, 100, measured_j=2.0), status(2, 200), status(3, 250, measured_j=1.0)]
    parts = map(measured, [None, *statuses], statuses)
    assert total(filter(None, parts)).measured_mj == 20
    assert measured(statuses[-1], status(4, 900, session=2, measured_j=1.0)) is None
    assert Sums().measured_mj is None


def test_hours_take_no_more_room_than_minutes_and_keep_every_task_and_the_worst():
    history, sizes = LiveHistory(idle_w=0.0), {}
    for second in range(6 * 3600):
        history.add_task(task(second, second, latency_ms=900 if second == 77 else 10), second, counts=True)
        history.settle()
        if second in (600, 6 * 3600 - 1):
            sizes[second] = len(pickle.dumps(history))
    whole = [sums for _, sums in history.buckets("w1", second, whole=True).sums]
    assert max(sizes.values()) < 1.3 * sizes[600]
    assert len(whole) <= MOST_POINTS
    assert (total(whole).tasks, whole[0].worst_ms) == (6 * 3600, 900)


RUNS = st.tuples(st.integers(0, 20_000), st.integers(1, 900), st.sampled_from([0, 10, 250, 3000]))


@settings(max_examples=15)
@given(runs=st.lists(RUNS, min_size=1, max_size=5))
def test_a_simulated_run_of_tasks_is_shared_out_as_its_tasks_would_be(tmp_path_factory, runs):
    folder, expected = tmp_path_factory.mktemp("runs"), Counter()
    with TrialWriter.create(folder / "trial", make_site(folder / "site"), Setup("simulated")) as writer:
        for due_ms, count, interval_ms in runs:
            count = min(count, 60_000 // max(interval_ms, 1))
            writer.add_run(
                "w1", expected.total(), count, due_ms / 1000, interval_ms / 1000, 12.0, 0.004, "gate"
            )
            expected.update((due_ms + n * interval_ms) // 1000 for n in range(count))
    with open_trial(folder / "trial") as trial:
        end_s = last_task_s(trial) + 0.001
        history = StoredHistory(trial, end_s)
    buckets = history.buckets("w1", end_s, whole=True).sums
    assert {t: sums.tasks for t, sums in buckets} == expected
    assert all(sums.mean_ms == pytest.approx(12) for _, sums in buckets)
