"""A real recorder and dashboard on a thread of their own, and a page that may reach nothing but loopback."""

import asyncio
import contextlib
import inspect
import json
import subprocess
import threading
import time
import urllib.error
import urllib.request
from urllib.parse import urlsplit

from tests import needs
from trials.live.dashboard.address import Address
from trials.live.dashboard.frames import Focus
from trials.live.dashboard.live import Controls, serve_dashboard
from trials.live.recording.recorder import Recorder, Setup

LAPTOP, PHONE = {"width": 1366, "height": 768}, {"width": 375, "height": 740}
ANY_PORT = Address(port=0)


class Room:
    """With `trials`, it records them in turn there, as `fogtrail record` does."""

    def __init__(self, site, locate, *, trial=None, trials=None, address=ANY_PORT, influx=None, **controls):
        self.loop = asyncio.new_event_loop()
        self.thread = threading.Thread(target=self.loop.run_forever, daemon=True)
        self.thread.start()
        self.recorder = self.call(
            Recorder, site, locate, outside=trials and trials / "between", influx=influx
        )
        if trials:
            controls["start"] = lambda name, site: self.recorder.start(trials / name, Setup("field"), site)
            controls["stop"] = self.recorder.stop
        if trial:
            self.call(self.recorder.start, trial, Setup("emulated"))
        self.dashboard = self.call(serve_dashboard, self.recorder, Controls(**controls), address)
        self.url = self.dashboard.url

    def call(self, function, *arguments, **options):
        async def on_loop():
            outcome = function(*arguments, **options)
            return await outcome if inspect.isawaitable(outcome) else outcome

        return asyncio.run_coroutine_threadsafe(on_loop(), self.loop).result(60)

    def tell(self, *records):
        """Their times count from now."""
        now = time.monotonic()
        for record in records:
            record.t += now
        self.call(lambda: [self.recorder.record(record) for record in records])

    def frame(self, **focus):
        return self.call(self.dashboard.frame, Focus(**focus))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.call(self.dashboard.close)
        self.call(self.recorder.close, 0)
        self.loop.call_soon_threadsafe(self.loop.stop)
        self.thread.join()


def opener(tls=None):
    return urllib.request.build_opener(
        urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=tls)
    )


def ask(url, path, body=None, tls=None, **headers):
    """The status, and the body."""
    headers = {"Content-Type": "application/json"} | {k.replace("_", "-"): v for k, v in headers.items()}
    request = urllib.request.Request(url.partition("#")[0] + path, body, headers)
    try:
        with opener(tls).open(request, timeout=60) as response:
            return response.status, response.readline() if "stream" in path else response.read()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read()


def order(url, status=200, **fields):
    found, body = ask(url, "api/order", json.dumps(fields).encode())
    assert found == status, body
    return json.loads(body)


def first_frame(url):
    return json.loads(ask(url, "api/stream")[1])


@contextlib.contextmanager
def started(*arguments, **options):
    """A `fogtrail` command in the background."""
    with subprocess.Popen([*needs.FOGTRAIL, *map(str, arguments)], text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def probe(browser, url, viewport=LAPTOP, **options):
    """Fails on a script's error, an alert box, a breach of the page's policy, or a request beyond loopback."""
    wrong = []

    def check(request):
        parts = urlsplit(request.url)
        if parts.scheme not in ("data", "file") and parts.hostname not in ("127.0.0.1", "localhost"):
            wrong.append(request.url)

    with browser.new_context(viewport=viewport, **options) as context:
        page = context.new_page()
        context.on("request", check)
        page.on("pageerror", lambda error: wrong.append(error.stack))
        page.on("dialog", lambda dialog: (wrong.append(dialog.message), dialog.dismiss()))
        page.on("console", lambda line: "Content Security Policy" in line.text and wrong.append(line.text))
        page.goto(url)
        yield page
    assert not wrong


def fits(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def without_trails(frame):
    """A trail is thinned as it comes, so only its end is the same every time."""
    return {**frame, "spots": {name: path[-1] for name, path in frame["spots"].items()}}
