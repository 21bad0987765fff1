import pytest

from tests.released.checkout import Checkout


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    return Checkout(tmp_path_factory.mktemp("release"))
