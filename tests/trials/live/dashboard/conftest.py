import re

import pytest

from tests.device_client.web.chromium import chromium
from tests.trials.live.dashboard.rig import ANY_PORT, Room
from tests.trials.live.recording.conftest import broker, site  # noqa: F401
from trials.live.dashboard import server


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("home")) as browser:
        yield browser


@pytest.fixture
def room(site, broker, tmp_path):  # noqa: F811
    with Room(site, lambda _: broker, trial=tmp_path / "trial") as room:
        yield room


@pytest.fixture
def kept_to_loopback(monkeypatch):
    """A server that is asked to listen everywhere behaves so, but binds loopback. Gives its address there."""
    listen = server._listen
    monkeypatch.setattr(server, "_listen", lambda runner, _, tls: listen(runner, ANY_PORT, tls))
    return lambda url: re.sub(r"//[^:]+:", "//127.0.0.1:", url)
