"""The baseline: two plain paho clients, in two processes, with one message each way through a broker."""

import contextlib
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator

from paho.mqtt import client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

from fogtrail.errors import RunError
from fogtrail.modules.heap import keep_freed_pages

PAYLOAD_BYTES = 500
# Enough to keep both ends and the broker busy, and too few to queue for long.
_IN_FLIGHT = 100
_PATIENCE_S = 30.0


def _connect(port: int, topic: str, on_message: Callable[[mqtt.Client, bytes], object]) -> mqtt.Client:
    """Returns once the subscription holds."""
    client, subscribed = mqtt.Client(CallbackAPIVersion.VERSION2), threading.Event()
    client.on_message = lambda client, _, message: on_message(client, bytes(message.payload))  # type: ignore[assignment]
    client.on_subscribe = lambda *_: subscribed.set()
    client.connect("127.0.0.1", port)
    connection = client.socket()
    assert isinstance(connection, socket.socket)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.subscribe(topic)
    client.loop_start()
    if not subscribed.wait(_PATIENCE_S):
        raise RunError("the bare echo", "got no answer from its broker", "Run it again on a quieter machine.")
    return client


@contextlib.contextmanager
def _echoing(port: int, on_echo: Callable[[mqtt.Client, bytes], object]) -> Iterator[mqtt.Client]:
    command = [sys.executable, "-m", __name__, str(port)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
        assert server.stdout is not None
        server.stdout.readline()
        client = _connect(port, "echo/back", on_echo)
        try:
            yield client
        finally:
            client.disconnect()
            client.loop_stop()


def round_trips_ms(
    port: int, seconds: float, rate_hz: float = 100, size_bytes: int = PAYLOAD_BYTES
) -> list[float]:
    """Timed from the call to `publish`, so a late timer counts against fogtrail only."""
    trips: list[float] = []
    returned = threading.Semaphore(0)

    def on_echo(_: mqtt.Client, payload: bytes) -> None:
        trips.append((time.monotonic_ns() - int.from_bytes(payload[:8])) / 1e6)
        returned.release()

    with _echoing(port, on_echo) as client:
        start, payload = time.monotonic(), bytearray(size_bytes)
        for count in range(round(seconds * rate_hz)):
            payload[:8] = time.monotonic_ns().to_bytes(8)
            client.publish("echo/out", payload)
            # So that none waits behind another, however large they are.
            if not returned.acquire(timeout=_PATIENCE_S):
                raise RunError("the bare echo", "did not come back", "Run it again on a quieter machine.")
            time.sleep(max(0.0, start + (count + 1) / rate_hz - time.monotonic()))
    return trips


def highest_rate_hz(port: int, seconds: float) -> float:
    """Each echo that returns sends the next."""
    count = 0

    def on_echo(client: mqtt.Client, payload: bytes) -> None:
        nonlocal count
        count += 1
        client.publish("echo/out", payload)

    with _echoing(port, on_echo) as client:
        for _ in range(_IN_FLIGHT):
            client.publish("echo/out", bytes(PAYLOAD_BYTES))
        time.sleep(0.5)
        start, before = time.monotonic(), count
        time.sleep(seconds)
        return (count - before) / (time.monotonic() - start)


if __name__ == "__main__":
    # As our own processes do.
    keep_freed_pages()
    _connect(int(sys.argv[1]), "echo/out", lambda client, payload: client.publish("echo/back", payload))
    print("ready", flush=True)
    sys.stdin.read()
