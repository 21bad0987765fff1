import pytest

from tests import needs
from tests.trials.live.recording import rig
from trials.live.recording.influxd import PrivateInflux


@pytest.fixture
def site(tmp_path):
    return rig.make_site(tmp_path / "site")


@pytest.fixture
def broker(tmp_path):
    with rig.mosquitto(tmp_path) as endpoint:
        yield endpoint


@pytest.fixture
def influxd(tmp_path):
    with PrivateInflux(tmp_path / "influxd", needs.program("influxd")) as server:
        yield server
