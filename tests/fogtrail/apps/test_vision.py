"""The detector and the tracker."""

import itertools
import types

import numpy as np
import onnxruntime
import pytest

from fogtrail.application import load_application
from fogtrail.apps.sensors import open_sensor
from fogtrail.apps.tracker import LONGEST_GAP, PATIENCE, overlap, track
from fogtrail.apps.vision import Detector, picture_of
from fogtrail.modules import State, Task
from tests.fogtrail.apps.people import VIDEO, ids, in_one_process
from tests.needs import shared

APP = load_application("vision")


def boxes(detector, frame):
    return [person["box"] for person in detector(Task(0, {"sensor": frame}), State())["people"]]


def test_the_detector_finds_a_real_person_and_not_the_table():
    empty, standing = itertools.islice(open_sensor(APP, input_path=shared(VIDEO)), 0, 109, 108)
    detector = Detector({})
    assert boxes(detector, empty) == []
    for frame in (standing, picture_of(standing)[..., ::-1].copy()):
        (box,) = boxes(detector, frame)
        # Model-labelled.
        assert overlap(box, [0.5, 0.03, 0.67, 0.92]) > 0.6


def test_a_drawn_figure_keeps_its_id_with_frames_skipped():
    frames = dict(itertools.islice(enumerate(open_sensor(APP)), 0, 18, 3))
    assert [ids(result) for result in in_one_process(APP, frames).values()] == [[], [], [1], [1], [1], [1]]


@pytest.mark.parametrize("reading", [7, b"", b"\xff\xd8\xff cut short"])
def test_a_reading_that_is_no_picture_is_named(reading):
    with pytest.raises(ValueError, match="not a picture"):
        picture_of(reading)


def network(monkeypatch, tmp_path, kind, shape, outputs):
    """ONNX Runtime's session, with a model of this layout that always gives these outputs."""

    def run(names, feed):
        assert [n for n in feed["in"].shape if n != 3] == [1, *[320 if kind == "float" else 300] * 2]
        return [np.array([outputs[name]], np.float32) for name in names]

    given = types.SimpleNamespace(name="in", type=f"tensor({kind})", shape=shape)
    made = [types.SimpleNamespace(name=name) for name in outputs]
    session = types.SimpleNamespace(get_inputs=lambda: [given], get_outputs=lambda: made, run=run)
    monkeypatch.setattr(onnxruntime, "InferenceSession", lambda *_: session)
    (tmp_path / "m.onnx").touch()
    return Detector({"model": str(tmp_path / "m.onnx")})


def test_an_ssds_people_are_read_by_its_outputs_names(monkeypatch, tmp_path):
    outputs = {
        "detection_classes:0": [62, 1, 1],
        "num_detections:0": 3,
        "detection_boxes:0": [[0, 0, 1, 1], [0.1, 0.2, 0.9, 0.4], [0.1, 0.6, 0.9, 0.8]],
        "detection_scores:0": [0.9, 0.8, 0.1],
    }
    detector = network(monkeypatch, tmp_path, "uint8", ["n", "h", "w", 3], outputs)
    assert boxes(detector, np.zeros((90, 160, 3), np.uint8)) == [[0.2, 0.1, 0.4, 0.9]]


def test_a_yolos_boxes_are_merged_and_brought_back_from_its_square(monkeypatch, tmp_path):
    rows = np.zeros((84, 2100))
    rows[:6, :3] = np.transpose(
        [[80, 90, 32, 90, 0.9, 0], [82, 90, 32, 90, 0.7, 0], [200, 90, 32, 90, 0, 0.9]]
    )
    detector = network(monkeypatch, tmp_path, "float", [1, 3, 320, 320], {"output0": rows})
    assert boxes(detector, np.zeros((90, 160, 3), np.uint8)) == [[0.2, 0.25, 0.3, 0.75]]


def test_a_model_of_another_kind_fails_before_any_task(monkeypatch, tmp_path):
    with pytest.raises(ValueError, match="neither an SSD"):
        network(monkeypatch, tmp_path, "float", [1, 3, 320, 320], {"output": np.zeros((2100, 85))})
    with pytest.raises(FileNotFoundError, match=r"no model gone\.onnx"):
        Detector({"model": "gone.onnx"})


def tracked(frames):
    """Each frame is a list of a person's left edge and score. Gives each frame's ids, in that order."""
    state, found = {}, []
    for seq, people in frames.items():
        detected = [{"box": [x, 0.2, x + 0.1, 0.8], "score": score} for x, score in people]
        result = track(Task(seq, {"detect": {"people": detected}}), state)
        by_edge = {person["box"][0]: person["id"] for person in result["people"]}
        found.append([by_edge.get(x) for x, _ in people])
    return found


def test_two_people_who_cross_keep_their_ids():
    frames = {seq: [(0.1 + 0.02 * seq, 0.9), (0.81 - 0.02 * seq, 0.9)] for seq in range(36)}
    # One hides the other.
    frames |= {seq: frames[seq][:1] for seq in range(16, 20)}
    assert tracked(frames)[-1] == [1, 2]


def test_a_weak_box_continues_a_track_but_begins_none():
    frames = {seq: [(0.1, 0.9 if seq < 3 else 0.35), (0.6, 0.35)] for seq in range(30)}
    assert tracked(frames)[-1] == [1, None]


def test_a_box_of_half_the_height_does_not_take_a_persons_id():
    state = {}
    for seq, top in enumerate([0.0, 0.0, 0.0, 0.5]):
        result = track(Task(seq, {"detect": {"people": [{"box": [0.1, top, 0.3, 1], "score": 0.9}]}}), state)
    assert result == {"people": [], "seen": 1}


def test_a_flicker_gets_no_id():
    assert not any(map(any, tracked({seq: [(0.1, 0.9)] * (seq % 2) for seq in range(20)})))
    assert not any(map(any, tracked({seq: [(0.1, 0.35 if seq % 2 else 0.9)] for seq in range(20)})))


@pytest.mark.parametrize(
    ("empty", "gap", "later"), [(PATIENCE, 0, 1), (PATIENCE + 1, 0, 2), (0, 60, 1), (0, LONGEST_GAP, 2)]
)
def test_an_id_outlasts_a_short_absence_and_a_longer_gap_in_the_frames(empty, gap, later):
    here = [(0.1, 0.9)]
    frames = dict.fromkeys(range(3), here) | {3 + n: [] for n in range(empty)}
    assert tracked(frames | {3 + empty + gap + n: here for n in range(3)})[-1] == [later]
