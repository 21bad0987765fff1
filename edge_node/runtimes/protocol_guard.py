"""Holds a container to the protocol, so that nothing above has to doubt its replies."""

import asyncio
from collections import deque

import msgspec

from edge_node.runtimes.sandbox import SandboxError
from fogtrail.application import Module
from fogtrail.modules.frames import pack, pack_in_pieces
from fogtrail.modules.protocol import (
    MOST_OUTPUT_BYTES,
    STAMP,
    VERSION,
    Close,
    Frame,
    Hello,
    Load,
    Loaded,
    ModuleRequest,
    ModuleSetup,
    Open,
    Ran,
    Reply,
    Run,
    TaskOutcome,
)
from fogtrail.modules.values import encode

_STEP_BYTES = 1 << 20


class _RanInPlace(msgspec.Struct, array_like=True, tag="ran"):
    """A `Ran` whose written values still lie in the frame."""

    instance: int
    outcomes: list["_OutcomeInPlace"]
    needs: str | None = None


class _OutcomeInPlace(msgspec.Struct, array_like=True):
    value: bytes
    micros: int
    writes: list[tuple[str, memoryview | None]]
    error: str | None = None


class _OpenVersion1(Frame, tag="open"):
    instance: int
    params: bytes


_decode = msgspec.msgpack.Decoder(Reply).decode
_UNREADABLE = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)


def breach(what: object) -> SandboxError:
    return SandboxError(f"it broke the container protocol: {what}. See docs/modules.md.")


def opening(module: Module) -> bytes:
    """What a container is sent before its hello."""
    return pack(ModuleSetup(encode(module.params))) if module.run is not None else b""


class ProtocolGuard:
    """A check of one container's replies against the requests that it was sent."""

    def __init__(self) -> None:
        self.greeted = False
        self._version = VERSION
        self._open: set[int] = set()
        # The instance of each unanswered request and, for a `Run`, its number of tasks.
        self._owed: deque[tuple[int, int | None]] = deque()

    @property
    def awaits_reply(self) -> bool:
        return bool(self._owed) or not self.greeted

    @property
    def awaits_task(self) -> bool:
        return bool(self._owed) and self._owed[0][1] is not None

    def pack(self, request: ModuleRequest) -> list[bytes]:
        """In the container's own version. Version 1 knows neither the device nor the stamps."""
        if self._version == 1 and isinstance(request, Open):
            return [pack(_OpenVersion1(request.instance, request.params))]
        if self._version == 1 and isinstance(request, Run):
            tasks = [(seq, {k: v for k, v in inputs.items() if k != STAMP}) for seq, inputs in request.tasks]
            return pack_in_pieces(Run(request.instance, tasks))
        return pack_in_pieces(request)

    def admit(self, request: ModuleRequest) -> bool:
        """Whether to send it. A container never hears of an instance that is not open."""
        if isinstance(request, Open):
            self._open.add(request.instance)
        elif request.instance not in self._open:
            return False
        elif isinstance(request, Run):
            self._owed.append((request.instance, len(request.tasks)))
        elif isinstance(request, Load):
            self._owed.append((request.instance, None))
        elif isinstance(request, Close):
            self._open.remove(request.instance)
        return True

    def read(self, body: bytes | memoryview) -> Reply:
        try:
            reply: Reply = _decode(body)
        except _UNREADABLE as error:
            raise breach(error) from None
        return self._check(reply)

    async def read_in_steps(self, body: memoryview) -> Reply:
        """For a huge `Ran`. Copying it out at once would stop the daemon's heartbeats for seconds."""
        try:
            ran = msgspec.msgpack.decode(body, type=_RanInPlace)
        except _UNREADABLE as error:
            raise breach(error) from None
        outcomes, copied = [], 0
        for outcome in ran.outcomes:
            outcomes.append(TaskOutcome(outcome.value, outcome.micros, [], outcome.error))
            for key, view in outcome.writes:
                outcomes[-1].writes.append((key, None if view is None else bytes(view)))
                if (copied := copied + len(view or b"")) >= _STEP_BYTES:
                    copied = 0
                    await asyncio.sleep(0)
        return self._check(Ran(ran.instance, outcomes, ran.needs))

    def _check(self, reply: Reply) -> Reply:
        if isinstance(reply, Hello):
            self._greet(reply)
            return reply
        if not self.greeted or not self._owed:
            raise breach("it sent a reply to no request")
        instance, tasks = self._owed.popleft()
        if reply.instance != instance or isinstance(reply, Loaded) != (tasks is None):
            raise breach("it answered out of order")
        if isinstance(reply, Ran) and tasks is not None:
            answered = len(reply.outcomes) + (reply.needs is not None)
            if not min(tasks, 1) <= answered <= tasks:
                raise breach(f"it gave {answered} outcomes for {tasks} tasks")
            for outcome in reply.outcomes:
                if len(outcome.value) > MOST_OUTPUT_BYTES or (not outcome.value and outcome.error is None):
                    raise breach(f"an output takes {len(outcome.value)} bytes, not 1 to {MOST_OUTPUT_BYTES}")
                if outcome.error is not None and outcome.writes:
                    raise breach("a task that failed has writes")
        return reply

    def _greet(self, hello: Hello) -> None:
        if self.greeted:
            raise breach("it said hello twice")
        if not 1 <= hello.version <= VERSION:
            raise SandboxError(
                f"it speaks version {hello.version} of the container protocol, and this fogtrail "
                f"speaks 1 to {VERSION}. Upgrade fogtrail, or rebuild the image."
            )
        if hello.error is not None:
            raise SandboxError(f"the module cannot run:\n{hello.error}")
        self.greeted, self._version = True, hello.version
