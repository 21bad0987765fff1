import math

import numpy as np
import pytest

from tests import needs
from tests.trials.results.store import made_up
from trials.results.reporting import comparison, intervals
from trials.results.reporting.intervals import Ratio
from trials.results.store.writer import Setup, TrialWriter


@pytest.mark.parametrize(
    ("freedom", "tabled"),
    [(1, 12.7062), (2, 4.3027), (9, 2.2622), (200, 1.9719), (201, 1.9718), (10**6, 1.96)],
)
def test_students_t_matches_the_tables(freedom, tabled):
    assert intervals.t_critical(freedom) == pytest.approx(tabled, abs=1e-4)


def test_equal_walkers_give_the_textbook_interval():
    margin = 4.302653 * 2 / math.sqrt(3)
    assert intervals.mean_interval([10, 12, 14]) == pytest.approx((12, 12 - margin, 12 + margin))
    assert math.isnan(intervals.mean_interval([10]).low)


def test_intervals_cover_the_truth_though_a_walkers_tasks_are_correlated():
    chance, names = np.random.default_rng(1), list("abcdefghij")
    covered = dict.fromkeys(["mean", "median", "difference", "by task"], 0)
    for _ in range(500):
        walks = [chance.normal(chance.normal(20, 3), 1, chance.integers(50, 300)) for _ in names]
        sizes, tasks = [len(walk) for walk in walks], np.concatenate(walks)
        ratio = Ratio.of(names, [walk.sum() for walk in walks], sizes)
        below = Ratio.of(names, [(walk <= np.median(tasks)).sum() for walk in walks], sizes)
        other = Ratio.of(list("klmnop"), chance.normal(40, 5, 6), [1] * 6)
        margin = 1.96 * tasks.std() / math.sqrt(len(tasks))
        found = {
            "mean": intervals.ratio_interval(ratio),
            "median": intervals.quantile_interval(0.5, below, lambda share, t=tasks: np.quantile(t, share)),
            "difference": intervals.difference_interval(ratio, other),
            "by task": (None, tasks.mean() - margin, tasks.mean() + margin),
        }
        for name, (_, low, high) in found.items():
            covered[name] += low <= 20 <= high
    assert covered.pop("by task") < 150
    assert all(460 < times < 495 for times in covered.values()), covered


def simulated(folder, site, latencies_ms, tasks=1000):
    with TrialWriter.create(folder, site, Setup("simulated")) as writer:
        for index, latency_ms in enumerate(latencies_ms):
            writer.add_run(f"w{index}", 0, tasks, 0, 10 / tasks, latency_ms, 0.004, "gate")
    return folder


def test_more_tasks_do_not_narrow_an_interval_but_pairing_finds_a_small_change(site, tmp_path):
    before, after = [10, 20, 30, 40, 50], [9, 19.1, 28.9, 39, 49]
    folders = [
        simulated(tmp_path / "a/out", site, before),
        simulated(tmp_path / "b/out", site, before, 10**6),
    ]
    trials = comparison.measure_all([*folders, simulated(tmp_path / "c/out", site, after)])
    assert [trial.label for trial in trials] == ["a/out", "b/out", "c/out"]
    assert comparison.estimates_table(trials)[1][0][1:3] == ["30.0 (10.4 to 49.6)"] * 2
    assert comparison.differences_table(trials)[1][0][1:] == ["0", "-1.00 * (-1.09 to -0.912)"]
    assert not list(comparison.cautions(trials))


def test_the_command_says_when_walkers_are_too_few(site, tmp_path):
    folders = [
        made_up.busy_trial(tmp_path / "<script>", site, ["w1"], 2),
        simulated(tmp_path / "b", site, [9, 11]),
    ]
    empty = made_up.write_trial(tmp_path / "empty", site, [])
    done = needs.fogtrail("compare", *folders, empty, cwd=tmp_path)
    html = (tmp_path / "compare.html").read_text()
    for said in ("has one walker, too few", "has 2 walkers, too few", "differ in their mode", "No task was"):
        assert said in done.stderr
        assert said in html
    assert "10.0 (0 to 22.7)" in done.stdout
    assert "<script>" not in html
    assert (tmp_path / "compare-figures/mean-latency.pdf").is_file()
    assert "is not a trial" in needs.fogtrail("compare", folders[0], tmp_path, status=2).stderr
