"""The phone client in real Chromium, over HTTPS and secure WebSockets, with a real fleet's credentials."""

import contextlib

import pytest

from fogtrail.modules.reference import run_application
from fogtrail.modules.values import decode
from fogtrail.protocol.records import Event, Handover, Migration, Position, TaskDone
from tests.device_client.web.chromium import chromium
from tests.device_client.web.field import Field, write_site
from tests.device_client.web.phone import Phone

NODES = {"gate": 0, "pond": 90, "hill": 180}
OFFLINE_S = 20


@pytest.fixture
def field(tmp_path):
    with contextlib.closing(Field(tmp_path, write_site(tmp_path, NODES))) as field:
        yield field


def test_a_walk_has_exact_results_through_a_reload_an_outage_and_its_controllers_death(field, tmp_path):
    link = field.enrol("ada").link
    field.start_nodes()
    field.start_recording()
    with chromium(tmp_path, field.download_certificate()) as browser:
        phone = Phone(browser, east_m=-10.0)
        phone.open(link)
        assert not phone.frames
        phone.tap("I agree, start")
        phone.until_recording("gate")
        phone.until(lambda: phone.text("more") not in ("", "0 per minute"))
        phone.look("walking")

        phone.page.reload()
        phone.until_recording("gate")
        phone.look("reloaded")

        phone.goal_m = 110
        phone.until_recording("pond")
        phone.until(lambda: field.recorded(Migration, "ada", destination="pond"))
        phone.look("handed-over")

        phone.context.set_offline(True)
        phone.until_advice("offline")
        phone.walk_for(OFFLINE_S / 2)
        # The page comes from the service worker now, and a hundred readings from storage.
        phone.page.reload()
        phone.walk_for(OFFLINE_S / 2)
        phone.look("offline")
        phone.context.set_offline(False)
        phone.until_recording()
        phone.goal_m = 200
        phone.until_recording("hill")
        phone.until(lambda: field.recorded(Migration, "ada", destination="hill"))

        # Long enough for the moved modules to have their checkpoints on another node.
        phone.walk_for(3 * field.site.timing.checkpoint_s)
        field.kill("hill")
        phone.until(lambda: field.recorded(TaskDone, "ada")[-1].controller == "pond")
        phone.until_recording("pond")
        phone.look("recovered")
        phone.tap("Stop")
        phone.until_state("stopped")
        readings = phone.readings()

    summary = field.wait_for(field.recorder.stop())
    results = field.recorded(TaskDone, "ada")
    expected = list(run_application(field.site.catalogue["steps"], readings))
    assert [(task.seq, decode(task.value)) for task in results] == expected
    assert len({task.session for task in results}) == 1
    assert summary["tasks"]["sent"] == summary["tasks"]["completed"] == len(readings)
    assert summary["telemetry"]["complete"] and not summary["telemetry"]["timed_by_wall_clock"]

    bounces = [z - 9.8 for reading in readings for _, _, _, z in reading]
    assert -2.6 < min(bounces) < -2 and 2 < max(bounces) < 2.6
    assert expected[-1][1]["counter"]["steps"] >= 4
    assert field.recorded(Position, "ada")[-1].lon > field.site.node["pond"].lon
    changes = [(each.source, each.destination, each.reason) for each in field.recorded(Handover, "ada")]
    assert any(reason == "planned" for _, _, reason in changes)
    assert {task.controller for task in results} == set(NODES)
    assert ("hill", "pond", "failure") in changes
    assert len(field.recorded(Event, "ada", kind="gap")) >= 2
    # Time with no network is latency; only time with no page is not.
    assert max(task.latency_ms for task in results) > 0.9 * OFFLINE_S * 1000
