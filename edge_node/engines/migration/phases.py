"""The state machine of a move: every legal transition of every mode.

Both ends of a move run the same machine. The source takes a step when it has done something, and the
destination when it sees the result. A phase's work is the same in every mode:

    phase     source                                      destination                        who serves
    prefill   sends a snapshot to the predicted node      loads it, as a backup              source
    follow    sends it the inputs, or the changes         replays or loads them              source
    start     waits to be asked                           starts its container, then asks    source
    copy      sends a snapshot, or what changed since     loads it                           source
    stop      pauses, and sends what is left              loads it, and resumes              nobody
    fetch     sends the values of the keys that it named  runs tasks as their keys come      destination
    catch_up  keeps a digest of its outputs and writes    replays the inputs in silence      source
    switch    waits for the plan to dismiss it            waits for the plan to promote it   destination

A standby has the first two before there is a move. The handover begins the move, in `start`, from either of them;
the destination then waits there until the standby is current.

Any phase can also end in failure, after which the source serves on. That is the plan's business.
"""

from collections.abc import Mapping
from typing import Literal

from fogtrail.protocol.state import Purpose
from fogtrail.site import Mode, Phase

Step = Literal[
    "filled",  # A standby holds its first checkpoint.
    "current",  # It has been repeating the source's tasks, and so needs nothing more from it.
    "caught_up",  # It has run every task that the senders have.
    "asked",  # The destination has asked for the state.
    "changed",  # A round has arrived, and so much has changed meanwhile that another pays.
    "copied",  # The last round has arrived.
    "resumed",  # The destination has what it needs to serve.
    "fetched",  # The last value has arrived.
    "compared",  # The two copies have compared their digests.
]
Transitions = Mapping[tuple[Phase, Step], Phase]

TRANSITIONS: Mapping[Mode, Transitions] = {
    "cold": {
        ("start", "asked"): "stop",
        ("stop", "resumed"): "switch",
    },
    "precopy": {
        ("start", "asked"): "copy",
        ("copy", "changed"): "copy",
        ("copy", "copied"): "stop",
        ("stop", "resumed"): "switch",
    },
    "postcopy": {
        ("start", "asked"): "stop",
        ("stop", "resumed"): "fetch",
        ("fetch", "fetched"): "switch",
    },
    "hybrid": {
        ("start", "asked"): "copy",
        ("copy", "copied"): "stop",
        ("stop", "resumed"): "fetch",
        ("fetch", "fetched"): "switch",
    },
    "live": {
        ("start", "asked"): "copy",
        ("copy", "copied"): "catch_up",
        ("catch_up", "compared"): "switch",
    },
    "standby": {
        ("prefill", "filled"): "follow",
        ("start", "current"): "catch_up",
        ("catch_up", "caught_up"): "switch",
        # One that was kept current by changes goes as in `live`, but is sent only the last of them.
        ("start", "asked"): "copy",
        ("copy", "copied"): "catch_up",
        ("catch_up", "compared"): "switch",
    },
}
# A restore is a move whose source is a backup, and so has stopped already.
RESTORE: Mode = "cold"
# Two copies must agree on this many tasks, if tasks are flowing at all, before the second may send outputs.
SIDE_BY_SIDE_TASKS = 10


class IllegalStepError(RuntimeError):
    """One end of a move took a step that its mode does not have. It is a bug, here or at the other end."""


class MoveMachine:
    """One end's position in a move.

    `phase` changes only by `take`, and only as TRANSITIONS says.
    """

    def __init__(self, mode: Mode, phase: Phase = "start") -> None:
        self.mode = mode
        self._transitions = TRANSITIONS[mode]
        self._phase = phase

    @property
    def phase(self) -> Phase:
        return self._phase

    @property
    def purpose(self) -> Purpose | None:
        """What the source sends in this phase. That depends on the phase that it prepares for."""
        match self._phase:
            case "copy":
                return "base" if self.after("copied") == "catch_up" else "round"
            case "stop":
                return "keys" if self.after("resumed") == "fetch" else "final"
            case "fetch":
                return "fill"
        return None

    def after(self, step: Step) -> Phase | None:
        """Where that step would lead; None if it is illegal."""
        return self._transitions.get((self._phase, step))

    def take(self, step: Step) -> Phase:
        following = self.after(step)
        if following is None:
            raise IllegalStepError(f"a {self.mode} move has no step `{step}` in its phase `{self._phase}`")
        self._phase = following
        return following
