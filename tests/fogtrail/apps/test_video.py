"""The source `video`: files, drawn figures, and cameras that fail."""

import contextlib
import itertools
import socket
import threading

import cv2
import numpy as np
import pytest
from msgspec.structs import replace

from device_client.sampling import read_sensor
from fogtrail.application import load_application
from fogtrail.apps.sensors import is_paced, open_sensor
from fogtrail.apps.video import camera
from fogtrail.errors import InputError, RunError


def app_with(interval_ms=100, **params):
    app = load_application("vision")
    return replace(app, sensor=replace(app.sensor, interval_ms=interval_ms, params=params))


def write_video(path, fps, count, size=(160, 120)):
    """Frame n is grey, of level 5 n."""
    writer = cv2.VideoWriter(str(path), cv2.VideoWriter.fourcc(*"MJPG"), fps, size)
    for n in range(count):
        writer.write(np.full((size[1], size[0], 3), 5 * n, np.uint8))
    writer.release()
    return path


def numbers(frames):
    return [round(frame.mean() / 5) for frame in frames]


@pytest.mark.parametrize(
    ("fps", "count", "shown"), [(10, 4, [0, 1, 2, 3]), (30, 10, [0, 3, 6, 9]), (5, 3, [0, 0, 1, 1, 2, 2])]
)
def test_a_file_plays_at_its_own_speed(tmp_path, fps, count, shown):
    path = write_video(tmp_path / "a.avi", fps, count).rename(tmp_path / "Zoë's 100%d: a.avi")
    assert numbers(open_sensor(app_with(format="array", camera=0), input_path=path)) == shown


def test_a_frame_is_a_jpeg_that_is_shrunk_but_never_enlarged(tmp_path):
    path = write_video(tmp_path / "a.avi", 10, 1, (120, 160))
    for size_px, shape in ((80, (80, 60, 3)), (640, (160, 120, 3))):
        (frame,) = open_sensor(app_with(size_px=size_px), input_path=path)
        assert frame[:2] == b"\xff\xd8" and cv2.imdecode(np.frombuffer(frame, np.uint8), 1).shape == shape


def test_a_file_that_was_cut_short_plays_what_it_has_and_says_so(tmp_path, caplog):
    path = write_video(tmp_path / "a.avi", 10, 50, (640, 480))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert 15 < len(list(open_sensor(app_with(), input_path=path))) < 30
    assert "of its 5.0 s" in caplog.text


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.mp4", None, "cannot be read"),
        ("a.mp4", b"", "no video"),
        ("a.txt", b"t,x\n1,2\n" * 999, "no video"),
    ],
)
def test_a_file_with_no_video_is_refused_at_once(tmp_path, name, content, words):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=words):
        open_sensor(app_with(), input_path=tmp_path / name)


@pytest.mark.parametrize(
    ("params", "words"),
    [({"camra": 0}, "`camera`"), ({"quality": 0}, "1 to 100"), ({"camera": True}, "its number")],
)
def test_a_wrong_param_is_named(params, words):
    with pytest.raises(InputError, match=words):
        open_sensor(app_with(**params))


def test_the_drawn_video_follows_its_seed():
    first, again, other = (list(itertools.islice(open_sensor(app_with(), seed), 2)) for seed in (1, 1, 2))
    assert first == again != other and first[0] != first[1]


def test_only_a_camera_sets_its_own_times():
    assert is_paced(app_with(camera=0), has_input=False)
    assert not is_paced(app_with(camera=0), has_input=True) and not is_paced(app_with(), has_input=False)


def test_a_camera_that_is_not_there_fails_when_it_is_first_read(tmp_path):
    (tmp_path / "file").touch()
    for name, words in (("gone", "is unplugged: there is no"), ("file", "give it as --input")):
        readings = open_sensor(app_with(camera=str(tmp_path / name)))
        with pytest.raises(RunError, match=words) as raised:
            read_sensor(readings, 0)
        assert "Traceback" not in str(raised.value)


def test_a_device_that_gives_no_pictures_is_called_busy():
    with pytest.raises(RunError, match=r"is busy.*fuser /dev/null"):
        next(open_sensor(app_with(camera="/dev/null")))


def serve_stream(server, levels, may_end):
    """A network camera. Each connection gets frames of one level, until `may_end` is released."""
    head = b"HTTP/1.0 200 OK\r\nContent-Type: multipart/x-mixed-replace; boundary=b\r\n\r\n"
    with server:
        for level in levels:
            jpeg = cv2.imencode(".jpg", np.full((48, 64, 3), 5 * level, np.uint8))[1].tobytes()
            part = b"--b\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n%s\r\n" % (len(jpeg), jpeg)
            with server.accept()[0] as client, contextlib.suppress(OSError):
                client.recv(4096)
                client.sendall(head)
                while not may_end.acquire(timeout=0.002):
                    client.sendall(part)


def test_a_camera_may_come_back_but_not_stay_away(monkeypatch, caplog):
    monkeypatch.setattr(camera, "_RETRY_S", 0.01)
    server, may_end = socket.create_server(("127.0.0.1", 0)), threading.Semaphore(0)
    url = f"http://ada:secret@127.0.0.1:{server.getsockname()[1]}/live"
    threading.Thread(target=serve_stream, args=(server, (10, 20), may_end), daemon=True).start()
    readings = open_sensor(app_with(10, camera=url, format="array"))
    assert numbers([next(readings)]) == [10]
    may_end.release()
    assert next(n for frame in readings for n in numbers([frame]) if n != 10) == 20
    assert "has stopped" in caplog.text and "is back" in caplog.text
    monkeypatch.setattr(camera, "RETURN_S", 0.05)
    may_end.release()
    with pytest.raises(RunError, match=r"stopped 0\.05 s ago, and sends no video") as raised:
        list(readings)
    assert "secret" not in str(raised.value) + caplog.text
