"""A phone in a walker's hand: a small touch screen, with scripted location and motion.

With SCREENSHOTS set to a folder, each state that a test looks at is saved there.
"""

import base64
import math
import os
import time
from pathlib import Path

from broker.link import wire
from fogtrail.geo import moved
from fogtrail.modules.values import decode
from fogtrail.protocol.tasks import Data
from tests.device_client.web.field import ORIGIN

STEPS_PER_S = 1.8
PERMISSIONS = ("geolocation", "accelerometer", "screen-wake-lock")
_SCREEN = {"viewport": {"width": 360, "height": 660}, "device_scale_factor": 1.5}
_SENSORS = ("accelerometer", "linear-acceleration", "gyroscope")
# A page under automation is always visible, so hiding it has to be scripted.
SET_HIDDEN = """hidden => {
  Object.defineProperty(document, "hidden", { value: hidden, configurable: true });
  document.dispatchEvent(new Event("visibilitychange"));
}"""
# Playwright can miss the last frames before a reload. The tab's own storage keeps them.
_KEEP_TASKS = """{
  const send = WebSocket.prototype.send;
  WebSocket.prototype.send = function (frame) {
    const text = String.fromCharCode(...frame);
    if (text.includes("/tasks/")) sessionStorage.setItem(sessionStorage.length, btoa(text));
    send.call(this, frame);
  };
}"""


class Phone:
    def __init__(self, browser, *, east_m=0.0, permissions=PERMISSIONS, has_motion=True, **options):
        self.context = browser.new_context(is_mobile=True, has_touch=True, **_SCREEN, **options)
        self.context.grant_permissions(permissions)
        self.context.add_init_script(_KEEP_TASKS)
        self.east_m, self.goal_m, self.speed_mps = east_m, east_m, 20.0
        self.errors, self.frames = [], []
        self._has_motion, self._stepped_at, self._fixed_at = has_motion, time.monotonic(), 0.0
        self.new_tab()

    def new_tab(self):
        self.page = self.context.new_page()
        self.page.on("pageerror", lambda error: self.errors.append(error.stack))
        self.page.on(
            "websocket", lambda socket: socket.on("framesent", lambda sent: self.frames.append(sent))
        )
        self.devtools = self.context.new_cdp_session(self.page)
        for sensor in _SENSORS if self._has_motion else ():
            self.devtools.send("Emulation.setSensorOverrideEnabled", {"enabled": True, "type": sensor})
            self._set_sensor(sensor, 0.0)

    def open(self, link):
        self.page.goto(link)
        self.until_state("consent")

    def tap(self, label):
        self.page.get_by_role("button", name=label).tap()

    def set_hidden(self, hidden):
        self.page.evaluate(SET_HIDDEN, hidden)

    def text(self, name):
        return self.page.evaluate(f"document.querySelector('[data-text={name}]').textContent")

    @property
    def advice(self):
        return self.page.evaluate(
            "[...document.querySelectorAll('[data-advice]')].map(e => e.dataset.advice)"
        )

    def until(self, condition, timeout_s=60):
        """Walks on meanwhile."""
        deadline, looked_at = time.monotonic() + timeout_s, 0.0
        while True:
            assert not self.errors
            assert time.monotonic() < deadline, f"the screen still says: {self.page.inner_text('body')}"
            self._step()
            if time.monotonic() - looked_at > 0.15:
                looked_at = time.monotonic()
                if found := condition():
                    return found
            self.page.wait_for_timeout(40)

    def until_state(self, state):
        self.until(lambda: self.page.evaluate("document.body.dataset.state") == state)
        self.look(state)

    def until_advice(self, key):
        self.until(lambda: key in self.advice)
        self.look(f"advice-{key}")

    def until_recording(self, node=None):
        self.until(lambda: self.text("status") == "Recording" and node in (None, self.text("node")))

    def walk_for(self, seconds):
        ends_at = time.monotonic() + seconds
        self.until(lambda: time.monotonic() >= ends_at)

    def look(self, name):
        assert self.page.evaluate("document.documentElement.scrollWidth") <= _SCREEN["viewport"]["width"]
        if folder := os.environ.get("SCREENSHOTS"):
            self.page.screenshot(path=Path(folder) / f"{name}.png")

    def readings(self):
        """As this tab sent them. A number that was sent twice must have had one value."""
        values, frames = {}, map(base64.b64decode, self.page.evaluate("Object.values(sessionStorage)"))
        for topic, payload in map(_published, frames):
            for packet in wire.decode("tasks", payload) if b"/tasks/" in topic else ():
                if isinstance(data := packet.body, Data):
                    for seq, item in enumerate(data.items, data.first + data.gap):
                        assert values.setdefault(seq, item[0]) == item[0]
        return [decode(values[seq]) for seq in range(len(values))]

    def _step(self):
        now = time.monotonic()
        if self._has_motion:
            self._set_sensor("accelerometer", 9.8 + 2.5 * math.sin(2 * math.pi * STEPS_PER_S * now))
        if self.east_m is not None:
            stride_m = self.speed_mps * min(0.5, now - self._stepped_at)
            self.east_m += max(-stride_m, min(stride_m, self.goal_m - self.east_m))
            if now - self._fixed_at >= 0.5:
                self._fixed_at, place = now, moved(ORIGIN, self.east_m, 0)
                self.context.set_geolocation({"latitude": place.lat, "longitude": place.lon, "accuracy": 6})
        self._stepped_at = now

    def _set_sensor(self, sensor, z):
        reading = {"xyz": {"x": 0.0, "y": 0.0, "z": z}}
        self.devtools.send("Emulation.setSensorOverrideReadings", {"type": sensor, "reading": reading})


def _published(frame):
    """The page sends one MQTT packet in each frame."""
    if frame[0] >> 4 != 3:
        return b"", b""
    start = 1 + next(at for at in range(1, 5) if frame[at] < 128)
    end = start + 2 + int.from_bytes(frame[start : start + 2])
    return frame[start + 2 : end], frame[end + (2 if frame[0] & 6 else 0) :]
