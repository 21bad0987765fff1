import numpy as np
from msgspec.structs import replace

from tests.trials.results.reporting.test_compare import simulated
from trials.cli import main
from trials.results.reporting import comparison
from trials.results.reporting.pooled import PooledRuns, SeededRun, verdict_lines
from trials.results.reporting.pooling import pool_trials


def said(lost=(), **latencies):
    runs = [
        SeededRun(
            {"policy": policy},
            seed,
            {"latency_ms": {"mean": value}, "tasks": {"sent": 100, "lost": 5 * (policy in lost)}},
        )
        for policy, values in latencies.items()
        for seed, value in enumerate(values)
        if value is not None
    ]
    return " ".join(verdict_lines(PooledRuns(runs)))


def test_pairing_finds_a_small_lead_among_seeds_that_differ_widely():
    assert said(a=[10, 20, 30, 40, 50], b=[9, 19.1, 28.9, 39, 49]) == (
        "b has the lowest mean latency, 29.0 ms. That is 1.00 ms, or 3.33%, below a "
        "(95% confidence interval 0.912 to 1.09 ms)."
    )


def test_no_winner_is_named_on_thin_evidence():
    assert "no clear winner" in said(a=[10, 20, 30], b=[9, 19, 29.1], c=[1, 50, 30])
    assert "too few seeds" in said(a=[10], b=[9])
    assert "no difference" in said(a=[10, 20], b=[10, 20])
    assert "a and c share the lowest" in said(a=[1, 2], b=[5, 9], c=[1, 2])
    assert said(lost="b", a=[10, 20], b=[1, 2]).startswith("Tasks were lost (b 5.00%; the rest lost none)")


def test_failing_on_the_hard_seed_does_not_win():
    assert said(a=[10, 11, 12, 90], b=[11, 12.1, 13, None]).startswith("a has the lowest")


def test_equal_rivals_seldom_get_a_winner():
    chance = np.random.default_rng(0)
    draws = [said(**dict(zip("abc", chance.normal(20, 1, (3, 5)), strict=True))) for _ in range(300)]
    assert sum("has the lowest" in text for text in draws) < 15


def test_compare_pools_trials_that_differ_only_in_their_seed(site, tmp_path, capsys):
    folders = [
        simulated(
            tmp_path / f"{policy}{mbps}-{seed}",
            replace(site, policy=policy, seed=seed, links=replace(site.links, node_mbps=mbps)),
            [10 * seed + base + seed / 100 * base],
        )
        for mbps in (10_000.0, 30.0)
        for policy, base in (("dapt", 5), ("lookahead", 4))
        for seed in range(3)
    ]
    assert main(["compare", *map(str, folders), "--out", str(tmp_path / "c.html")]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[0] == "With links.node_mbps = 10000.0:"
    assert lines[1].startswith("  lookahead has the lowest mean latency, 14.0 ms. That is 1.01 ms")
    assert ["seeds", "3", "3"] in [line.split() for line in lines]
    assert pool_trials(folders[:2], ["a", "b"]) is None
    assert "too few walkers" in comparison.verdict(comparison.measure_all(folders[:2]))[0]
