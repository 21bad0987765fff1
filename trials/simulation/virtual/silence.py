"""Heartbeats that share a device's connection with its results, and so can be held up by them."""

from collections.abc import Callable

from fogtrail.network.shared_link import wire_bytes
from fogtrail.site import Timing
from trials.simulation.virtual.streams import VirtualStream
from trials.simulation.virtual.timeline import Timeline

_HEARTBEAT_BYTES = wire_bytes(160)


class SilenceWatch:
    """Sends one node's heartbeats to one device, for as long as `is_needed`, and notices when nothing comes.

    As in the real failure detector, any whole message counts as a sign of life. `on_change` hears when
    `is_silent` changes.
    """

    def __init__(
        self,
        timeline: Timeline,
        timing: Timing,
        stream: VirtualStream,
        is_needed: Callable[[], bool],
        on_change: Callable[[], None],
    ) -> None:
        self.is_silent = False
        self._timeline, self._timing, self._stream = timeline, timing, stream
        self._is_needed, self._on_change = is_needed, on_change
        self._heard_at = self._beat_at = 0.0
        self._is_running = False

    def start(self) -> None:
        if not (self._is_running or self.is_silent):
            self._is_running, self._heard_at = True, self._timeline.now
            self._beat_at = self._timeline.now + self._timing.heartbeat_s
            self._timeline.at(self._beat_at, self._check)

    def heard(self) -> None:
        self._heard_at = self._timeline.now
        if self.is_silent:
            self.is_silent = False
            self._on_change()
            self.start()

    def forget(self) -> None:
        """The connection was broken, with the heartbeats that it held."""
        self.is_silent = False

    def _check(self) -> None:
        timeline, silent_at = self._timeline, self._heard_at + self._timing.silence_s
        if not self._is_needed():
            self._is_running = False
            return
        if timeline.now >= min(self._beat_at, silent_at):
            self._beat_at = timeline.now + self._timing.heartbeat_s
            self._stream.send(_HEARTBEAT_BYTES, lambda time_s: timeline.at(time_s, self.heard))
        if timeline.now >= silent_at:
            self._is_running, self.is_silent = False, True
            self._on_change()
        else:
            timeline.at(min(self._beat_at, silent_at), self._check)
