import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fogtrail.network.trace import LinkTrace

# One megabit.
BYTES = 125_000


def test_bytes_wait_out_an_outage_and_the_trace_repeats():
    down = LinkTrace([1, 2, 1], [2, 0, 4]).down
    assert down.finish_s(0, BYTES) == pytest.approx(0.5)
    assert down.finish_s(0.5, 3 * BYTES) == pytest.approx(3.5)
    assert down.finish_s(3.5, 3 * BYTES) == pytest.approx(4.5)
    assert down.finish_s(0, 2 * BYTES) == pytest.approx(1)
    assert (down.mean_mbps, down.mbps_at(5.5)) == (1.5, 0)


def test_a_link_that_is_never_up_carries_nothing():
    assert LinkTrace([1], [0]).down.finish_s(0, 1) == math.inf


@given(
    st.lists(st.tuples(st.floats(0.001, 5), st.sampled_from([0, 0.1, 3, 50])), min_size=1, max_size=8),
    st.floats(0, 100),
    st.integers(1, 10**7),
)
def test_the_bytes_fit_between_the_start_and_the_finish(steps, start_s, size):
    down = LinkTrace(*zip(*steps, (1, 1), strict=True)).down
    assert down.bytes_by(down.finish_s(start_s, size)) - down.bytes_by(start_s) == pytest.approx(
        size, abs=0.5
    )
