import random

import pytest

from broker.telemetry.batch_format import Delivery
from trials.live.recording.clocks import ClockOffsets


def exchange(clocks, source_clock, at_s, down_s, up_s, held_s=0.25):
    stamp, arrived_s = clocks.stamp(at_s), at_s + down_s
    delivery = Delivery(1, "c", source_clock(arrived_s + held_s), stamp, source_clock(arrived_s), [])
    return clocks.observe("node/a", delivery, arrived_s + held_s + up_s)


def error_s(clocks, source_clock, at_s):
    return source_clock(at_s) + clocks.estimate("node/a", "c", source_clock(at_s)).offset_s - at_s


@pytest.mark.parametrize("drift", [0, 80e-6, -80e-6])
def test_it_follows_a_drifting_clock_through_a_jittery_link_and_an_outage(drift):
    def source_clock(at_s):
        return 5e5 + at_s * (1 + drift)

    clocks, chance = ClockOffsets(), random.Random(0)
    for second in range(1, 7200):
        if not 3000 < second < 5000:
            assert exchange(clocks, source_clock, second, *(0.003 + chance.expovariate(30) for _ in "du"))
            if 100 < second < 3000 or second > 5100:
                assert abs(error_s(clocks, source_clock, second)) < 0.015
    # Records spooled during the outage are placed afterwards, when the drift has come to 160 ms.
    assert max(abs(error_s(clocks, source_clock, second)) for second in range(3000, 5000, 50)) < 0.015


def test_the_stated_error_covers_a_lopsided_path():
    clocks = ClockOffsets()
    exchange(clocks, lambda at_s: at_s + 7, 10, 0.001, 0.199)
    assert (
        0.09 < abs(error_s(clocks, lambda at_s: at_s + 7, 10)) <= clocks.estimate("node/a", "c", 17).error_s
    )


def test_a_clock_that_slept_is_followed_at_once():
    def source_clock(at_s):
        return at_s if at_s < 100 else at_s - 600

    clocks = ClockOffsets()
    for second in (97, 98, 99):
        exchange(clocks, source_clock, second, 0.001, 0.001)
    exchange(clocks, source_clock, 701, 0.02, 0.02)
    assert abs(error_s(clocks, source_clock, 701.3)) < 0.001


def test_another_recorders_stamp_is_no_round_trip():
    clocks = ClockOffsets()
    for stamp in (None, b"", ClockOffsets().stamp(1.0)):
        assert not clocks.observe("node/a", Delivery(1, "c", 5.0, stamp, 4.0, []), 2.0)
    assert clocks.estimate("node/a", "c", 5.0) is None
