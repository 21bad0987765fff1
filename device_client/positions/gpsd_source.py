"""Position from gpsd, decoded by gpsd-py3 on a background thread.

The library's own connection is one global socket with no timeout, which could neither serve two walkers nor
notice that gpsd hangs. So the socket is ours, and each answer to a poll goes to the library's `GpsResponse`.
"""

import contextlib
import json
import math
import socket
import threading
import time
from datetime import datetime
from typing import Any, BinaryIO
from urllib.parse import urlsplit

import gpsd

from device_client.positions.fix import Fix
from device_client.positions.live import LatestFix, is_position, velocity_mps
from fogtrail.errors import InputError
from fogtrail.geo import Point

STALE_S = 5.0
_POLL_S, _RETRY_S = 0.05, 0.5
_LONGEST_LINE = 1 << 20
# gpsd gives errors at 95% confidence, which is two standard deviations.
_SIGMAS = 2


def gpsd_address(text: str) -> tuple[str, int]:
    try:
        parts = urlsplit(text if "://" in text else f"gpsd://{text}")
        if parts.scheme not in ("gpsd", "tcp") or parts.path.strip("/"):
            raise ValueError
        return parts.hostname or "127.0.0.1", parts.port or 2947
    except ValueError:
        raise InputError(text, "is not gpsd's address", "Write host:port, such as localhost:2947.") from None


class GpsdSource:
    """A source of position that follows gpsd."""

    scripted = False

    def __init__(self, address: str, stale_s: float = STALE_S, poll_s: float = _POLL_S) -> None:
        self._poll_s = poll_s
        self._address, self._stale_s = gpsd_address(address), stale_s
        self._name = "gpsd at {}:{}".format(*self._address)
        self._latest = LatestFix(stale_s)
        self._trouble: str | None = f"{self._name} has not answered yet. Wait a moment."
        self._last_report: object = None
        self._closed = threading.Event()
        threading.Thread(target=self._keep_polling, name="gpsd", daemon=True).start()

    @property
    def problem(self) -> str | None:
        if self._latest.fresh():
            return None
        if self._latest.refusal and not self._trouble:
            return f"{self._name} answers, but {self._latest.refusal}. Give the receiver a view of the sky."
        return self._trouble or f"the fix of {self._name} is stale. Check the receiver and its cable."

    def read(self, elapsed_s: float) -> Fix | None:
        return self._latest.fresh()

    def close(self) -> None:
        self._closed.set()

    def _keep_polling(self) -> None:
        while not self._closed.is_set():
            try:
                with (
                    socket.create_connection(self._address, self._stale_s) as link,
                    link.makefile("rb") as lines,
                ):
                    link.sendall(b'?WATCH={"enable":true}\n')
                    while not self._closed.is_set():
                        link.sendall(b"?POLL;\n")
                        self._take(_next_poll(lines))
                        self._closed.wait(self._poll_s)
            except TimeoutError:
                self._trouble = f"{self._name} does not answer. Restart it."
            except OSError as error:
                self._trouble = f"{self._name} cannot be reached ({error.strerror or error}). Start it."
            except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError):
                self._trouble = f"what answers as {self._name} does not speak its protocol. Check the port."
            self._closed.wait(_RETRY_S)

    def _take(self, poll: dict[str, Any]) -> None:
        if not poll.get("active") or not poll.get("tpv"):
            self._lose(f"{self._name} has no receiver. Plug one in, and check DEVICES in /etc/default/gpsd.")
            return
        placed = [tpv for tpv in poll["tpv"] if is_position(tpv.get("lat"), tpv.get("lon"))]
        tpv = max(placed, key=lambda tpv: (tpv.get("mode", 0) >= 2, tpv.get("time", "")), default={"mode": 0})
        try:
            # The library fails on the empty `sky` that newer gpsd sends, and we do not use it.
            response = gpsd.GpsResponse.from_json({"active": 1, "tpv": [{"mode": 0} | tpv], "sky": [{}]})
            point = Point(*response.position())
        except gpsd.NoFixError:
            self._lose(f"{self._name} has no fix. Give the receiver a view of the sky.")
            return
        self._trouble = None
        # gpsd answers from its cache for ever, and a replayed log has old dates: only change shows life.
        if (response.time, point) == self._last_report:
            return
        first, self._last_report = self._last_report is None, (response.time, point)
        time_s = time.time()
        with contextlib.suppress(ValueError):
            time_s = datetime.fromisoformat(response.time).timestamp()
        if first and abs(time.time() - time_s) > self._stale_s:
            return
        moving = "speed" in tpv and ("track" in tpv or not response.hspeed)
        velocity = velocity_mps(response.hspeed, response.track) if moving else None
        error_m = response.position_precision()[0] or tpv.get("eph", 0)
        if velocity is not None and not all(map(math.isfinite, velocity)):
            velocity = None
        self._latest.accept(point, time_s, velocity, error_m / _SIGMAS if 0 < error_m < math.inf else None)

    def _lose(self, trouble: str) -> None:
        self._trouble = trouble
        self._latest.forget()


def _next_poll(lines: BinaryIO) -> dict[str, Any]:
    """Passes over the greeting, and the notices that gpsd sends when a receiver comes or goes."""
    for _ in range(1000):
        line = lines.readline(_LONGEST_LINE)
        if not line:
            raise ConnectionError("it closed the connection")
        message: dict[str, Any] = json.loads(line)
        if message["class"] == "POLL":
            return message
    raise ValueError("no answer to the poll")
