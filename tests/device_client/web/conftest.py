import contextlib
import functools
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from tests.device_client.web.chromium import chromium
from tests.device_client.web.webdriver import BROWSER, driven_page
from trials.live.phone.files import File, page_files


class _Handler(BaseHTTPRequestHandler):
    def __init__(self, files, *arguments):
        self._files = files
        super().__init__(*arguments)

    def do_GET(self):
        file = self._files.get(self.path, File(b"<title>bench</title>", "text/html"))
        self.send_response(200)
        self.send_header("Content-Type", file.content_type)
        self.end_headers()
        self.wfile.write(file.content)

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def _blank_page(home):
    with chromium(home) if BROWSER == "chromium" else driven_page(BROWSER, home) as opened:
        yield opened.new_page() if BROWSER == "chromium" else opened


# For one module at a time: while Playwright is open, its thread can run no other event loop.
@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    """An empty page in which `bench` holds the exports of bench.js."""
    script = File(Path(__file__).with_name("bench.js").read_bytes(), "text/javascript")
    handler = functools.partial(_Handler, {**page_files(), "/bench.js": script})
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        with _blank_page(tmp_path_factory.mktemp("home")) as page:
            page.goto(f"http://127.0.0.1:{server.server_port}/")
            page.evaluate("async () => void (window.bench = await import('/bench.js'))")
            yield page
        server.shutdown()
