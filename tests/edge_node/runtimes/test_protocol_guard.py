import asyncio
import contextlib
import random
import socket

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge_node.runtimes.frame_socket import FrameSocket
from edge_node.runtimes.protocol_guard import ProtocolGuard
from edge_node.runtimes.sandbox import SandboxError
from fogtrail.modules.frames import pack
from fogtrail.modules.protocol import MOST_OUTPUT_BYTES, VERSION, Hello, Loaded, Open, Ran, Run, TaskOutcome

FINE = TaskOutcome(b"\x01", 1, [("key", b"\x02"), ("gone", None)])
encode = msgspec.msgpack.encode


def asked():
    protocol_guard = ProtocolGuard()
    protocol_guard.read(encode(Hello(VERSION)))
    protocol_guard.admit(Open(1, b"\x80"))
    protocol_guard.admit(Run(1, [(0, {})]))
    return protocol_guard


@pytest.mark.parametrize(
    "reply",
    [
        Hello(VERSION),
        Loaded(1),
        Ran(2, [FINE]),
        Ran(1, []),
        Ran(1, [FINE, FINE]),
        Ran(1, [FINE], "key"),
        Ran(1, [TaskOutcome(b"", 1, [])]),
        Ran(1, [TaskOutcome(bytes(MOST_OUTPUT_BYTES + 1), 1, [])]),
        Ran(1, [TaskOutcome(b"\xc0", 1, FINE.writes, "failed")]),
    ],
)
def test_a_reply_that_does_not_fit_its_request_is_a_breach(reply):
    with pytest.raises(SandboxError, match="broke the container protocol"):
        asked().read(encode(reply))


def test_a_newer_protocol_is_refused():
    with pytest.raises(SandboxError, match="Upgrade fogtrail"):
        ProtocolGuard().read(encode(Hello(VERSION + 1)))


def feed(chunks, on_body):
    """Sends the chunks through a channel, and returns how it ended."""

    async def main():
        loop = asyncio.get_running_loop()
        ended = loop.create_future()
        ours, theirs = socket.socketpair()
        with ours, theirs:
            theirs.setblocking(False)
            channel = FrameSocket(ours, on_body, lambda fault: (channel.close(), ended.set_result(fault)))
            for chunk in chunks:
                await loop.sock_sendall(theirs, chunk)
                await asyncio.sleep(0)
            theirs.close()
            return await ended

    return asyncio.run(main())


@given(st.lists(st.sampled_from([0, 1, 300, 65531, 65532, 65533, 200_000]), max_size=5), st.data())
def test_frames_arrive_whole_however_the_stream_is_cut(sizes, data):
    bodies = [random.Random(n).randbytes(size) for n, size in enumerate(sizes)]
    stream = b"".join(len(body).to_bytes(4) + body for body in bodies)
    cuts = sorted(data.draw(st.lists(st.integers(0, len(stream)), max_size=6)))
    chunks, received = [stream[a:b] for a, b in zip([0, *cuts], [*cuts, None], strict=True)], []
    assert feed(chunks, lambda body: received.append(bytes(body))) is None
    assert received == bodies


@pytest.mark.fuzz
@given(st.integers(0, 30), st.integers(0, 4), st.binary(max_size=6))
def test_a_damaged_reply_is_read_or_is_a_breach(at, removed, inserted):
    frame = pack(Ran(1, [FINE]))
    damaged = frame[:at] + inserted + frame[at + removed :]
    protocol_guard, crashes = asked(), []

    def read(body):
        try:
            protocol_guard.read(body)
        except Exception as error:
            crashes.extend([] if isinstance(error, SandboxError) else [error])
            raise

    feed([damaged], read)
    assert not crashes
    with contextlib.suppress(SandboxError):
        assert asyncio.run(asked().read_in_steps(memoryview(damaged[4:]))) == asked().read(damaged[4:])
