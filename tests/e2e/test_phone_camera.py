"""The phone page with Chromium's fake camera, which plays the shared video to a real fleet."""

import base64
import contextlib
import itertools

import cv2
import pytest

from fogtrail.application import load_application
from fogtrail.apps.sensors import open_sensor
from fogtrail.apps.vision import picture_of
from fogtrail.modules.values import decode
from fogtrail.protocol.records import Event, Migration, TaskDone
from fogtrail.site_file import load_site
from tests.device_client.web.chromium import chromium
from tests.device_client.web.field import Field, write_site
from tests.device_client.web.phone import PERMISSIONS, Phone
from tests.e2e.runs import docker, unique
from tests.fogtrail.apps.people import VIDEO, ids, in_one_process, save_annotated
from tests.needs import shared

# The second person stands at the table throughout these frames.
STANDING = (260, 400)
# Stands between the page and the camera, to keep each JPEG, and to be a camera that another program holds.
WATCH = """{
  window.frames_made = [];
  window.tracks = [];
  const toDataURL = HTMLCanvasElement.prototype.toDataURL;
  HTMLCanvasElement.prototype.toDataURL = function (...settings) {
    frames_made.push(toDataURL.apply(this, settings));
    return frames_made.at(-1);
  };
  const open = navigator.mediaDevices.getUserMedia.bind(navigator.mediaDevices);
  navigator.mediaDevices.getUserMedia = async (wanted) => {
    if (window.is_busy) throw new DOMException("in use", "NotReadableError");
    const stream = await open(wanted);
    tracks.push(...stream.getTracks());
    return stream;
  };
}"""


def write_camera_file(path):
    """Forwards and then backwards, so that the loop has no jump."""
    frames = itertools.islice(open_sensor(load_application("vision"), input_path=shared(VIDEO)), *STANDING, 2)
    planes = [cv2.cvtColor(picture_of(frame), cv2.COLOR_BGR2YUV_I420).tobytes() for frame in frames]
    body = b"".join(b"FRAME\n" + plane for plane in planes + planes[::-1])
    path.write_bytes(b"YUV4MPEG2 W640 H360 F5:1 Ip A1:1 C420jpeg\n" + body)
    return path


@contextlib.contextmanager
def camera_walk(folder, nodes, runtime):
    path = write_site(folder, nodes).path
    text = path.read_text("utf-8").replace('apps = ["steps"', 'apps = ["vision", "steps"')
    path.write_text(f"{text}\n[timing]\nsilence_s = 10\nstart_s = 120\n", "utf-8")
    camera = ["--use-fake-device-for-media-stream"]
    camera += [f"--use-file-for-fake-video-capture={write_camera_file(folder / 'camera.y4m')}"]
    with contextlib.closing(Field(folder, load_site(path))) as field:
        link = field.enrol("ada", "vision").link
        field.start_nodes(runtime)
        field.start_recording()
        with chromium(folder, field.download_certificate(), camera) as browser:
            phone = Phone(browser, east_m=-10.0, permissions=(*PERMISSIONS, "camera"), has_motion=False)
            phone.context.add_init_script(WATCH)
            phone.open(link)
            yield field, phone


def boxes(phone):
    return phone.page.evaluate("[...document.querySelectorAll('#picture div')].map(box => box.textContent)")


def stop_and_compare(field, phone):
    phone.tap("Stop")
    phone.until_state("stopped")
    assert set(phone.page.evaluate("tracks.map(track => track.readyState)")) == {"ended"}
    made = [base64.b64decode(url.partition(",")[2]) for url in phone.page.evaluate("frames_made")]
    tasks = field.wait_for(field.recorder.stop())["tasks"]
    results = {task.seq: decode(task.value) for task in field.recorded(TaskDone, "ada")}
    frames = dict(zip(results, made, strict=True))
    assert results == in_one_process(field.site.catalogue["vision"], frames)
    assert (tasks["sent"], tasks["lost"]) == (len(results), 0)
    stored = b"".join(path.read_bytes() for path in (field.folder / "trial").rglob("*") if path.is_file())
    assert not any(frame[-500:] in stored for frame in (made[0], made[-1]))
    return frames, results


def test_the_camera_is_named_asked_for_drawn_over_and_turned_off(tmp_path):
    with camera_walk(tmp_path, {"gate": 0}, "process") as (field, phone):
        consent = phone.page.inner_text("body")
        assert "what the camera sees" in consent and "the pictures are not" in consent
        assert not phone.page.evaluate("tracks.length")
        phone.page.evaluate("window.is_busy = true")
        phone.tap("I agree, start")
        phone.until_advice("camera-busy")
        phone.page.evaluate("window.is_busy = false")
        phone.until(lambda: boxes(phone) == ["#1"], 120)
        phone.look("camera")
        assert phone.text("result") == "1 in view"

        phone.page.evaluate("tracks[0].stop(), tracks[0].dispatchEvent(new Event('ended'))")
        phone.until_advice("camera-missing")
        count = phone.page.evaluate("frames_made.length")
        phone.until(lambda: phone.page.evaluate("frames_made.length") > count)
        stop_and_compare(field, phone)
        assert not field.recorded(Event, "ada", kind="tasks-dropped")


@pytest.mark.soak
@pytest.mark.timeout(900)
def test_a_person_keeps_their_id_as_the_phone_passes_three_nodes_in_docker(tmp_path):
    with docker():
        nodes = dict(zip(unique("gate", "pond", "hill"), (0, 90, 180), strict=True))
    with camera_walk(tmp_path, nodes, "docker") as (field, phone):
        phone.tap("I agree, start")
        phone.until(lambda: boxes(phone) == ["#1"], 300)
        for name, goal_m in zip(list(nodes)[1:], (110, 200), strict=True):
            phone.goal_m = goal_m
            phone.until(lambda: field.recorded(Migration, "ada", module="track", destination=name), 200)  # noqa: B023
            count = len(field.recorded(TaskDone, "ada"))
            phone.until(lambda: len(field.recorded(TaskDone, "ada")) > count + 20, 200)  # noqa: B023
        phone.look("camera-moved")
        frames, results = stop_and_compare(field, phone)
        nodes_of = {task.seq: task.controller.partition("-")[0] for task in field.recorded(TaskDone, "ada")}
    save_annotated("phone", frames, results, dict(list(nodes_of.items())[:: len(results) // 11]))
    print(f"\n{len(results)} results of {max(results) + 1} frames")
    assert {nodes_of[seq] for seq, result in results.items() if 1 in ids(result)} == {"gate", "pond", "hill"}
