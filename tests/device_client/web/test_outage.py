"""What a walker is told while no node that holds their state answers."""

import contextlib

import pytest

from fogtrail.protocol.records import TaskDone
from tests.device_client.web.field import Field, write_site
from tests.device_client.web.test_page import browser, new_phone, start  # noqa: F401


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    folder = tmp_path_factory.mktemp("field")
    with contextlib.closing(Field(folder, write_site(folder, {"a": 0, "b": 20, "c": 40}))) as field:
        field.start_nodes()
        field.start_recording()
        yield field


@pytest.mark.soak
def test_the_walker_is_told_that_their_readings_wait(field, new_phone):  # noqa: F811
    phone = start(new_phone(), field, "lu", "counting")
    phone.until(lambda: len(field.recorded(TaskDone, "lu")) > 100)
    field.kill("a", "b")
    phone.until_advice("state-unreachable")
    phone.look("state-unreachable")
    assert "state-lost" not in phone.advice
