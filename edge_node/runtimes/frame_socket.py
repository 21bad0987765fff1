"""Frames over a socket on the event loop.

Every task crosses this twice, so it reads and writes the socket itself: an asyncio transport would
allocate for each read and copy each large frame once more.
"""

import asyncio
import mmap
import socket
from collections import deque
from collections.abc import Callable

from edge_node.runtimes.protocol_guard import breach
from edge_node.runtimes.sandbox import SandboxError
from fogtrail.modules.frames import HEADER_BYTES, MOST_FRAME_BYTES

_SMALL_BYTES = 1 << 16
# Frames up to this size share one buffer. Fresh pages for each would cost more than reading it.
_SHARED_BYTES = 2 << 20


class FrameSocket:
    """A socket that carries length-prefixed frames.

    `on_end` gets None where the other end closed.

    `on_body` may keep its view only for a frame of over 2 MiB, which has a buffer of its own.
    """

    def __init__(
        self,
        connection: socket.socket,
        on_body: Callable[[memoryview], None],
        on_end: Callable[[SandboxError | None], None],
    ) -> None:
        self.received_bytes = 0
        self._loop = asyncio.get_running_loop()
        self._socket = connection
        self._on_body, self._on_end = on_body, on_end
        self._shared = self._buffer = _mapping(_SHARED_BYTES)
        self._filled = 0
        self._unsent: deque[memoryview] = deque()
        self._gathered: list[bytes] = []
        self._closed = self._is_paused = self._is_delivering = False
        connection.setblocking(False)
        self._loop.add_reader(connection, self.read)

    def write(self, frame: bytes, *, more: bool = False) -> None:
        """With `more`, a small frame waits for `flush`."""
        if more and len(frame) < _SMALL_BYTES:
            self._gathered.append(frame)
        else:
            self.flush()
            self._write(frame)

    def flush(self) -> None:
        if self._gathered:
            frames, self._gathered = self._gathered, []
            self._write(b"".join(frames))

    def read(self) -> None:
        """Delivers what has come, if anything has. It may be called from `on_body`."""
        if self._closed or self._is_paused or self._is_delivering:
            return
        try:
            count = self._socket.recv_into(self._buffer[self._filled :])
        except BlockingIOError:
            return
        except OSError:
            count = 0
        self.received_bytes += count
        self._filled += count
        self._is_delivering = True
        try:
            self._deliver()
        except SandboxError as error:
            self._on_end(error)
        else:
            if not count:
                self._on_end(None)
        finally:
            self._is_delivering = False

    def pause(self) -> None:
        self._is_paused = True
        self._loop.remove_reader(self._socket)

    def resume(self) -> None:
        self._is_paused = False
        if not self._closed:
            self._loop.add_reader(self._socket, self.read)

    def close(self) -> None:
        """Stops using the socket. Its owner closes it."""
        if not self._closed:
            self._closed = True
            self._loop.remove_reader(self._socket)
            self._loop.remove_writer(self._socket)
            self._unsent.clear()
            self._buffer = self._shared

    def _write(self, frame: bytes) -> None:
        if self._closed:
            return
        sent = 0 if self._unsent else self._send(frame)
        if sent < len(frame):
            if not self._unsent:
                self._loop.add_writer(self._socket, self._drain)
            self._unsent.append(memoryview(frame)[sent:])

    def _send(self, data: bytes | memoryview) -> int:
        try:
            return self._socket.send(data)
        except BlockingIOError:
            return 0
        except OSError:
            # The other end has gone, which the reader is about to see.
            return len(data)

    def _drain(self) -> None:
        while self._unsent:
            sent = self._send(self._unsent[0])
            if sent < len(self._unsent[0]):
                self._unsent[0] = self._unsent[0][sent:]
                return
            self._unsent.popleft()
        self._loop.remove_writer(self._socket)

    def _deliver(self) -> None:
        buffer, start, size = self._buffer, 0, 0
        while self._filled - start >= HEADER_BYTES:
            size = HEADER_BYTES + int.from_bytes(buffer[start : start + HEADER_BYTES])
            if size > HEADER_BYTES + MOST_FRAME_BYTES:
                raise breach(f"a frame claims {size} bytes, over the limit of {MOST_FRAME_BYTES}")
            if start + size > self._filled:
                break
            try:
                self._on_body(buffer[start + HEADER_BYTES : start + size])
            except SandboxError:
                raise
            except Exception as error:
                # A listener's bug must not leave this frame in the buffer, to be delivered again.
                self._loop.call_exception_handler({"message": "a module's reply failed", "exception": error})
            if self._closed:
                return
            start, size = start + size, 0
        if start or size > len(buffer):
            self._buffer = _mapping(size) if size > _SHARED_BYTES else self._shared
            self._buffer[: self._filled - start] = buffer[start : self._filled]
            self._filled -= start


def _mapping(size: int) -> memoryview:
    """It takes memory only as it fills, and gives all of it back."""
    return memoryview(mmap.mmap(-1, size, mmap.MAP_PRIVATE))
