"""Follows one service's containers from their launch to their removal, on the daemon's event loop."""

import asyncio
import logging
import threading
from collections.abc import Awaitable, Callable
from typing import Any, Protocol

import msgspec

from edge_node.runtimes.frame_socket import FrameSocket
from edge_node.runtimes.sandbox import HANG_S, SandboxError, SandboxLimits
from edge_node.runtimes.services.containers import ServiceContainers
from fogtrail.modules.frames import pack
from fogtrail.modules.protocol import Entry, Hello, Loaded, ModuleRequest, Ran
from fogtrail.services.protocol import FromSidecar, Launch, SidecarExit, SidecarNotice, Stopped, VolumeWrites

log = logging.getLogger(__name__)

_decode = msgspec.msgpack.Decoder(FromSidecar).decode
_TICK_S = 0.5


class LinkListener(Protocol):
    def heard(self, link: "SidecarLink", message: Hello | Loaded | Ran | SidecarNotice) -> None: ...

    def lost(self, link: "SidecarLink", leaving: SidecarExit) -> None:
        """`leaving` has a reason by now."""


class SidecarLink:
    """The daemon's end of one sidecar. Requests wait in it until the sidecar has connected.

    After `close`, or after it has told of its loss, its listener hears nothing more.
    """

    def __init__(
        self,
        launch: Callable[[SandboxLimits, threading.Event], ServiceContainers],
        limits: SandboxLimits,
        listener: LinkListener,
        off_loop: Callable[[Callable[[], Any]], Awaitable[Any]],
    ) -> None:
        self._listener, self._off_loop = listener, off_loop
        self._wanted = self._limits = limits
        self._channel: FrameSocket | None = None
        self._unsent: list[ModuleRequest] = []
        self._written: list[Entry] = []
        self._wants_launch = self._has_greeted = self._has_hung_up = False
        self._leaving: SidecarExit | None = None
        self._closed, self._changed = threading.Event(), asyncio.Event()
        self.life = asyncio.get_running_loop().create_task(self._live(launch))

    def send(self, request: ModuleRequest) -> None:
        if self._channel:
            self._channel.write(pack(request))
        else:
            self._unsent.append(request)

    def scale(self, limits: SandboxLimits) -> None:
        self._wanted = limits
        self._changed.set()

    def close(self) -> None:
        self._closed.set()
        self._changed.set()
        if self._channel:
            self._channel.close()

    async def _live(self, launch: Callable[[SandboxLimits, threading.Event], ServiceContainers]) -> None:
        containers: ServiceContainers | None = None
        try:
            try:
                containers = launched = await self._off_loop(lambda: launch(self._limits, self._closed))
                leaving = await self._serve(launched)
            except (SandboxError, OSError) as error:
                leaving = SidecarExit(str(error), cannot_start=True)
            except Exception as error:
                # Whatever went wrong, the daemon must hear that the service is down.
                log.exception("The runtime failed.")
                leaving = SidecarExit(f"the runtime failed: {error!r}", cannot_start=True)
            if not self._closed.is_set():
                self.close()
                self._listener.lost(self, leaving)
        finally:
            self.close()
            if containers:
                await self._off_loop(containers.remove)

    async def _serve(self, containers: ServiceContainers) -> SidecarExit:
        if self._closed.is_set():
            return SidecarExit()
        self._channel = channel = FrameSocket(containers.connection, self._receive, self._hung_up)
        unsent, self._unsent = self._unsent, []
        for request in unsent:
            self.send(request)
        watch = asyncio.create_task(self._watch(channel))
        try:
            while not (self._closed.is_set() or self._has_hung_up):
                if self._wants_launch:
                    self._wants_launch = False
                    await self._off_loop(containers.start_server)
                    channel.write(pack(Launch()))
                elif self._wanted != self._limits:
                    self._limits = self._wanted
                    await self._off_loop(lambda: containers.scale(self._limits))
                else:
                    await self._changed.wait()
                    self._changed.clear()
        finally:
            watch.cancel()
        if self._closed.is_set():
            return SidecarExit()
        if (leaving := self._leaving) is None:
            return SidecarExit(
                await self._off_loop(containers.sidecar_ended), cannot_start=not self._has_greeted
            )
        leaving.reason = await self._off_loop(lambda: containers.server_ended(leaving.reason))
        return leaving

    def _receive(self, body: memoryview) -> None:
        try:
            message = _decode(body)
        except msgspec.DecodeError as error:
            raise SandboxError(f"its sidecar sent nonsense: {error}") from None
        if isinstance(message, VolumeWrites):
            self._written += message.entries
        elif isinstance(message, Launch):
            self._wants_launch = True
            self._changed.set()
        elif isinstance(message, SidecarExit):
            self._leaving = message
            self._hung_up(None)
        elif not isinstance(message, SidecarNotice) or message.text:
            self._has_greeted |= isinstance(message, Hello)
            if self._written and isinstance(message, Ran | Stopped):
                carrier = message.outcomes[0] if isinstance(message, Ran) else message
                carrier.writes, self._written = self._written + carrier.writes, []
            self._listener.heard(self, message)

    def _hung_up(self, fault: SandboxError | None) -> None:
        assert self._channel is not None
        self._channel.close()
        if fault and not self._leaving:
            self._leaving = SidecarExit(str(fault))
        self._has_hung_up = True
        self._changed.set()

    async def _watch(self, channel: FrameSocket) -> None:
        """The sidecar times each task itself, and sends heartbeats. Ticks are counted, in case the node is paused."""
        silent_s, heard = 0.0, channel.received_bytes
        while silent_s < HANG_S:
            await asyncio.sleep(_TICK_S)
            silent_s, heard = (
                silent_s + _TICK_S if channel.received_bytes == heard else 0.0,
                channel.received_bytes,
            )
        self._hung_up(
            SandboxError(f"its sidecar was silent for {HANG_S} s. Check the node's load and memory.")
        )
