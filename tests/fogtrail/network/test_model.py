import random
from statistics import fmean, stdev

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from broker.link.link_table import LinkTable
from fogtrail.network.model import LinkModel
from fogtrail.network.shared_link import LINE_RATE_PER_THROUGHPUT, LinkName, wire_bytes
from fogtrail.network.trace import LinkTrace
from fogtrail.site import Links, Node, Site
from trials.simulation.virtual.streams import VirtualStream
from trials.simulation.virtual.timeline import Timeline

MEGABIT = 125_000
# Without the headers that a measured throughput leaves out.
MEASURED_MEGABIT = MEGABIT * LINE_RATE_PER_THROUGHPUT


class Bench:
    """Three nodes of one cluster, with no delay unless it is asked for."""

    def __init__(self, backhaul_mbps=None, traces=None, **links):
        nodes = (Node("a", 1, 0, 0, backhaul_mbps=backhaul_mbps), Node("b", 1, 0, 0), Node("c", 1, 0, 0))
        links = Links(**{"device_ms": 0, "cluster_ms": (0,), **links})
        self.site = Site(name="links", nodes=nodes, links=links)
        self.model, self.timeline = LinkModel(self.site, traces), Timeline()

    def open(self, sender, receiver, model=None):
        stream = VirtualStream(model or self.model, self.timeline, sender, receiver, random.Random(1))
        stream.stream.most_waiting_bytes = 1e12
        return stream

    def send(self, stream, size, at=0.0):
        arrivals = []
        self.timeline.at(at, stream.send, size, arrivals.append)
        return arrivals

    def transfer(self, *jobs):
        """Each job is two ends, a size, and perhaps a start. Gives the times of arrival."""
        arrivals = [self.send(self.open(*job[:2]), *job[2:]) for job in jobs]
        self.timeline.run_until(1000)
        return [time_s for (time_s,) in arrivals]


def test_headers_are_counted_for_each_frame():
    assert wire_bytes(100) == 100 + 56 + 66
    assert wire_bytes(10_000) == 10_056 + 7 * 66


@pytest.mark.parametrize("mbps", [0.5, 30, 10_000])
def test_one_stream_gets_the_whole_link(mbps):
    assert Bench(node_mbps=mbps).transfer(("a", "b", 3 * mbps * MEGABIT)) == [pytest.approx(3)]


def test_directions_and_pairs_of_nodes_are_apart():
    jobs = [("a", "b", 10 * MEGABIT), ("b", "a", 10 * MEGABIT), ("a", "c", 10 * MEGABIT)]
    assert Bench(node_mbps=10).transfer(*jobs) == pytest.approx([1, 1, 1])


def test_a_backhaul_is_one_interface_in_each_direction():
    jobs = [
        ("a", "b", 10 * MEGABIT),
        ("a", "c", 10 * MEGABIT),
        ("b", "a", 10 * MEGABIT),
        ("b", "c", 10 * MEGABIT),
    ]
    assert Bench(backhaul_mbps=10).transfer(*jobs) == pytest.approx([2, 2, 1, 0.001], rel=0.1)


@pytest.mark.parametrize("others", [1, 3, 12])
def test_a_latecomer_gets_an_equal_share(others):
    *_, late_s = Bench(node_mbps=10).transfer(
        *[("a", "b", 200 * MEGABIT)] * others, ("a", "b", 10 * MEGABIT, 1)
    )
    assert late_s - 1 == pytest.approx(others + 1, rel=0.15)


def test_a_task_waits_for_the_links_queue_and_not_for_another_senders_backlog():
    _, task_s = Bench(node_mbps=10, queue_ms=80).transfer(("a", "b", 100 * MEGABIT), ("a", "b", 200, 2))
    assert 0.03 < task_s - 2 < 0.08


def test_a_sender_drops_what_its_buffer_cannot_hold():
    bench = Bench(node_mbps=1)
    stream = VirtualStream(bench.model, bench.timeline, "a", "b", random.Random(1))
    assert sum(stream.send(1 << 20, lambda _: None) for _ in range(20)) == 9


def test_a_distant_walker_takes_the_airtime_of_a_near_one():
    bench = Bench()
    bench.model.associate("near", "a", 40)
    bench.model.associate("far", "a", 2)
    bench.model.associate("other", "b", 40)
    size = 40 * MEASURED_MEGABIT
    arrivals = bench.transfer(("near", "a", size), ("a", "far", size), ("other", "b", size))
    assert arrivals == pytest.approx([2, 21, 1], rel=0.1)


def test_another_node_is_reached_through_the_access_points_backhaul():
    bench = Bench(backhaul_mbps=5, cluster_ms=(7,), device_ms=2)
    bench.model.associate("w", "a", 40)
    assert bench.transfer(("w", "b", 5 * MEGABIT)) == [pytest.approx(1.009)]


def test_nothing_passes_without_an_association_or_during_a_roam():
    bench = Bench()
    bench.model.associate("w", None, 0)
    stream = bench.open("w", "a")
    arrivals = bench.send(stream, MEASURED_MEGABIT)
    bench.timeline.run_until(5)
    assert not arrivals
    bench.model.associate("w", "b", 10, usable_at=5.3)
    stream.resume()
    bench.timeline.run_until(9)
    assert arrivals == [pytest.approx(5.4)]


def test_a_trace_gives_each_direction_its_rate_and_its_delay_from_the_first_task():
    bench = Bench(traces={"w": LinkTrace([1, 2, 9], [4, 0, 4], [1, 0, 1], [10, 10, 30])})
    bench.model.begin_trace("w", 100)
    arrivals = bench.transfer(("a", "w", 2 * MEASURED_MEGABIT, 100), ("w", "a", 2 * MEASURED_MEGABIT, 100))
    assert arrivals == pytest.approx([100.51, 104.03])


def test_jitter_has_the_stated_deviation_and_keeps_the_order():
    bench = Bench(jitter_ms=2, cluster_ms=(5,))
    stream = bench.open("a", "b")
    apart = [bench.send(stream, 1, number) for number in range(2000)]
    close = [bench.send(stream, 1, 3000 + number / 1e4) for number in range(200)]
    bench.timeline.run_until(4000)
    delays_ms = [(time_s - number) * 1000 for number, (time_s,) in enumerate(apart)]
    assert (fmean(delays_ms), stdev(delays_ms)) == pytest.approx((5, 2), rel=0.06)
    assert close == sorted(close)


def test_models_with_one_table_share_their_links_and_associations(tmp_path):
    bench = Bench()
    tables = [LinkTable(tmp_path / "links", list(bench.site.node), ["w"]) for _ in range(2)]
    device, node = (LinkModel(bench.site, memory=table.cells) for table in tables)
    device.associate("w", "a", 10)
    down = bench.send(bench.open("a", "w", device), 10 * MEASURED_MEGABIT)
    up = bench.send(bench.open("w", "a", node), 10 * MEASURED_MEGABIT)
    bench.timeline.run_until(9)
    assert down + up == pytest.approx([2, 2], rel=0.05)


def test_a_status_gives_each_periods_own_use():
    bench = Bench(node_mbps=10)
    bench.send(bench.open("a", "b"), 15 * MEGABIT)
    link, statuses = bench.model.link(LinkName("link", "a", "b")), []
    for second in (1, 2, 3):
        bench.timeline.run_until(second)
        statuses.append(link.status(second, 1))
    assert [(s.mbps, s.utilisation) for s in statuses[:2]] == [
        pytest.approx((10, 1)),
        pytest.approx((5, 0.5)),
    ]
    assert statuses[1].queue_ms == pytest.approx(1500, abs=15) and statuses[2] is None


@settings(max_examples=40, deadline=None)
@given(
    st.lists(st.tuples(st.integers(0, 3), st.floats(0, 1), st.integers(1, 300_000)), min_size=1, max_size=25)
)
def test_a_link_is_never_faster_than_its_rate_nor_idle_while_bytes_wait(messages):
    bench, messages = Bench(node_mbps=8), sorted(messages, key=lambda message: message[1])
    streams = [bench.open("a", "b") for _ in range(4)]
    arrivals = [bench.send(streams[index], size, at) for index, at, size in messages]
    bench.timeline.run_until(100)
    done_s = 0.0
    for _, at, size in messages:
        done_s = max(done_s, at) + size / 1e6
    assert max(arrivals) == [pytest.approx(done_s)]
    for index in range(4):
        own = [arrival for arrival, message in zip(arrivals, messages, strict=True) if message[0] == index]
        assert own == sorted(own)
