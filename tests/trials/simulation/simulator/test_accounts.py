import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from trials.simulation.simulator.accounts import Account, Loss, Price


def price(pace_s=0.001):
    return Price("n", 0.01, 0.003, 0.001, 0.0, pace_s, 0.01, 0.01, 0.003)


def waits(account):
    return {run.seq + n: run.wait_s + n * run.wait_step_s for run in account.runs for n in range(run.tasks)}


def test_a_pause_holds_up_its_tasks_and_those_behind_them():
    account = Account(0.0, 0.01, 100, 1000)
    account.change(0.0, price(0.004))
    account.change(0.205, None, is_paused=True)
    account.change(0.245, price(0.004))
    account.close()
    held = {seq: wait_s for seq, wait_s in waits(account).items() if wait_s}
    assert held == pytest.approx({21: 0.035, 22: 0.029, 23: 0.023, 24: 0.017, 25: 0.011, 26: 0.005})
    assert sum(run.tasks for run in account.runs if run.interrupted) == 6


def test_a_full_buffer_refuses_the_newest_and_the_end_loses_the_rest():
    account = Account(0.0, 0.01, 100, 30)
    account.change(0.0, price())
    account.change(0.5, None)
    account.close()
    assert sorted(account.losses) == [Loss(50, 30, "unfinished"), Loss(80, 20, "buffer")]


@given(st.lists(st.integers(1, 300), max_size=8), st.sampled_from([0.0003, 0.0071, 0.0123]))
def test_bulk_agrees_with_serving_task_by_task(lengths_ms, pace_s):
    account, gaps, now = Account(0.0, 0.01, 120, 1000), [], 0.00005
    account.change(0.0, price(pace_s))
    for open_ms, gap_ms in zip(lengths_ms[::2], lengths_ms[1::2], strict=False):
        gaps.append((now + open_ms / 1000, now := now + (open_ms + gap_ms) / 1000 + 0.0000013))
        account.change(gaps[-1][0], None)
        account.change(gaps[-1][1], price(pace_s))
    account.close()
    found, free_at = waits(account), -math.inf
    assert sum(run.tasks for run in account.runs) == len(found) == 120
    for seq in range(120):
        start = max(seq * 0.01, free_at)
        start = next((until for since, until in gaps if since <= start < until), start)
        # A task that is in hand when a gap opens is not charged to those after it, and that at each gap.
        assert found[seq] == pytest.approx(start - seq * 0.01, abs=pace_s * max(1, len(gaps)))
        free_at = start + pace_s
