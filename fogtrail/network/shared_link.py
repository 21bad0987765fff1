"""A link's capacity, which everything that crosses it shares, and its first-in, first-out queue."""

from collections.abc import MutableSequence
from typing import NamedTuple

from fogtrail.network.trace import RateSteps
from fogtrail.protocol.records import LinkKind, LinkStatus

# An Ethernet frame, and the part of it that TCP with timestamps leaves for data.
FRAME_BYTES, SEGMENT_BYTES = 1514, 1448
# A measured throughput has the headers of full frames taken off already.
LINE_RATE_PER_THROUGHPUT = FRAME_BYTES / SEGMENT_BYTES
# MQTT's header, with a topic of ordinary length.
_MQTT_BYTES = 56

# A link's whole state is these numbers, so that processes can share it in memory.
FREE_AT, BUSY_S, CARRIED_BYTES, LONGEST_WAIT_S = range(4)
CELLS = 4
Cells = MutableSequence[float]


def wire_bytes(payload_bytes: int) -> int:
    """What one MQTT message puts on a link, with its own header and those of TCP, IP and Ethernet."""
    size = payload_bytes + _MQTT_BYTES
    return size + (FRAME_BYTES - SEGMENT_BYTES) * -(-size // SEGMENT_BYTES)


class LinkName(NamedTuple):
    """A `link` goes from `node` to `peer`. `up` and `down` are a device's own; the other kinds are a node's."""

    kind: LinkKind
    node: str | None = None
    peer: str | None = None
    device: str | None = None


class SharedLink:
    """One direction of a wire or an interface, or a radio's airtime in both.

    The queue is held as the time at which it will be empty, so adding to it tells at once when the bytes leave.
    """

    __slots__ = ("_reading", "background", "cells", "history", "name")

    def __init__(self, name: LinkName, cells: Cells) -> None:
        self.name, self.cells = name, cells
        # The share of its time that is taken by traffic which the simulator treats as a fluid.
        self.background = 0.0
        # If it is a list, each addition to the queue is noted there: its time, and when the queue will be empty.
        self.history: list[tuple[float, float]] | None = None
        self._reading = (0.0, 0.0)

    def status(
        self, now: float, period_s: float, fluid_busy_s: float = 0.0, fluid_bytes: float = 0.0
    ) -> LinkStatus | None:
        """Its use since the last call, which was `period_s` ago. None if there was none."""
        cells, (busy_before_s, bytes_before) = self.cells, self._reading
        queued_s = max(0.0, cells[FREE_AT] - now)
        unread_s, unread_bytes = cells[BUSY_S] - busy_before_s, cells[CARRIED_BYTES] - bytes_before
        # What is still in the queue belongs to the next period.
        busy_s = max(0.0, unread_s - queued_s * (1 - self.background))
        size = unread_bytes * busy_s / unread_s if unread_s > 0 else 0.0
        wait_s, cells[LONGEST_WAIT_S] = cells[LONGEST_WAIT_S], 0.0
        self._reading = busy_before_s + busy_s, bytes_before + size
        if size + fluid_bytes < 1:
            return None
        mbps, share = (size + fluid_bytes) * 8e-6 / period_s, (busy_s + fluid_busy_s) / period_s
        return LinkStatus(now, *self.name, mbps, min(1.0, share), wait_s * 1000)


class Leg:
    """A link as one path uses it. On a radio, each walker's bytes take airtime at a rate of their own."""

    __slots__ = ("link", "seconds_per_byte")

    def __init__(self, link: SharedLink, mbps: float) -> None:
        self.link, self.seconds_per_byte = link, 8e-6 / mbps

    def capacity_bytes(self, start_s: float, end_s: float) -> float:
        return (end_s - start_s) * (1 - self.link.background) / self.seconds_per_byte

    def finish_s(self, start_s: float, size_bytes: float) -> float:
        return start_s + size_bytes * self.seconds_per_byte / (1 - self.link.background)

    def enqueue(self, now: float, size_bytes: float, since: float) -> float:
        """Gives the time at which the bytes have left. They have waited at their sender `since` then."""
        link = self.link
        cells = link.cells
        start_s = cells[FREE_AT]
        if start_s < now:
            start_s = now
        cells[FREE_AT] = finish_s = self.finish_s(start_s, size_bytes)
        cells[BUSY_S] += (finish_s - start_s) * (1 - link.background)
        cells[CARRIED_BYTES] += size_bytes
        if start_s - since > cells[LONGEST_WAIT_S]:
            cells[LONGEST_WAIT_S] = start_s - since
        if link.history is not None:
            link.history.append((now, finish_s))
        return finish_s


class TracedLeg(Leg):
    """A link whose rate follows a trace that began at `zero_s`. `seconds_per_byte` is at its mean rate."""

    __slots__ = ("_steps", "_zero_s")

    def __init__(self, link: SharedLink, steps: RateSteps, zero_s: float) -> None:
        super().__init__(link, max(steps.mean_mbps, 1e-9) * LINE_RATE_PER_THROUGHPUT)
        self._steps, self._zero_s = steps, zero_s

    def capacity_bytes(self, start_s: float, end_s: float) -> float:
        by = self._steps.bytes_by
        return (by(end_s - self._zero_s) - by(start_s - self._zero_s)) * LINE_RATE_PER_THROUGHPUT

    def finish_s(self, start_s: float, size_bytes: float) -> float:
        size_bytes /= LINE_RATE_PER_THROUGHPUT
        return self._zero_s + self._steps.finish_s(start_s - self._zero_s, size_bytes)
