import asyncio

import pytest

from edge_node.flood_guard import BARRED_S, FloodGuard
from fogtrail.site import Site


class Clock:
    def __init__(self):
        self.now, self.timers = 100.0, []

    def time(self):
        return self.now

    def call_later(self, delay_s, action, *args):
        self.timers.append((delay_s, action, args))


@pytest.mark.parametrize(
    ("per_s", "size", "is_behind", "others_every", "is_barred"),
    [
        (1900, 500, False, 100, False),
        (6000, 500, False, None, True),
        (40, 1 << 20, False, None, True),
        (250, 500, True, 100, True),
        (250, 500, True, None, False),
        (250, 500, True, 10, False),
    ],
)
def test_who_is_shut_out_and_let_in_again(monkeypatch, per_s, size, is_behind, others_every, is_barred):
    clock, changes = Clock(), []
    monkeypatch.setattr(asyncio, "get_running_loop", lambda: clock)
    floods = FloodGuard(
        Site(name="s", nodes=()), lambda: is_behind, lambda: changes.append(sorted(floods.barred))
    )
    for count in range(5 * per_s):
        clock.now += 1 / per_s
        floods.note("device/busy", size)
        if others_every and count % others_every == 0:
            floods.note("device/calm", 500)
    for delay_s, action, args in clock.timers:
        assert delay_s == BARRED_S
        action(*args)
    assert changes == ([["busy"], []] if is_barred else [])
