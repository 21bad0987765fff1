"""Finds the people in a frame. A box is [left, top, right, bottom], in fractions of the frame."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from cv2.typing import MatLike

from fogtrail.modules import State, Task

# A box and its score, from 0 to 1.
Found = tuple[Iterable[float], float]


class Detector:
    """The module. Its params are `model`, which is "hog" or an ONNX file, `least_score` and `threads`."""

    def __init__(self, params: dict[str, Any]) -> None:
        model, threads = params.get("model", "hog"), params.get("threads", 1)
        self._least_score = params.get("least_score", 0.3)
        cv2.setNumThreads(threads)
        self._model = Hog() if model == "hog" else OnnxDetector(Path(__file__).parent / model, threads)
        # The first frame costs the most, and a model that cannot work should fail now.
        self._model.find(np.zeros((360, 640, 3), np.uint8), 1.0)

    def __call__(self, task: Task, state: State) -> dict[str, Any]:
        (frame,) = task.inputs.values()
        people = [
            {"box": [round(min(max(float(side), 0.0), 1.0), 3) for side in box], "score": round(score, 2)}
            for box, score in self._model.find(picture_of(frame), self._least_score)
        ]
        return {"people": sorted(people, key=lambda person: person["box"])}


def picture_of(frame: object) -> MatLike:
    """In OpenCV's order of colours, from a JPEG, a PNG or an RGB array."""
    if isinstance(frame, np.ndarray):
        return cv2.cvtColor(frame, cv2.COLOR_RGB2BGR)
    if isinstance(frame, bytes) and frame:
        picture = cv2.imdecode(np.frombuffer(frame, np.uint8), cv2.IMREAD_COLOR)
        if picture is not None:
            return picture
    raise ValueError('the reading is not a picture; give the sensor source = "video"')


class Hog:
    """Dalal and Triggs's detector, whose weights are in OpenCV. It finds whole, upright people."""

    # Its window is 128 pixels high, of which a person fills 96. So it finds those over 44% of the frame's height.
    HEIGHT_PX = 216
    # The window needs room around a person who fills the frame.
    BORDER_PX = 40

    def __init__(self) -> None:
        self._hog = cv2.HOGDescriptor()
        self._hog.setSVMDetector(np.array(self._hog.getDefaultPeopleDetector()))

    def find(self, picture: MatLike, least_score: float) -> list[Found]:
        height, border = self.HEIGHT_PX, self.BORDER_PX
        width = max(64, round(picture.shape[1] * height / picture.shape[0]))
        small = cv2.resize(picture, (width, height), interpolation=cv2.INTER_AREA)
        framed = cv2.copyMakeBorder(small, border, border, border // 2, border // 2, cv2.BORDER_REPLICATE)
        windows, margins = self._hog.detectMultiScale(framed, -0.3, (8, 8), (0, 0), 1.05)
        corners = np.array(windows, float).reshape(-1, 4) - (border // 2, border, 0, 0)
        centres, sizes = corners[:, :2] + corners[:, 2:] / 2, corners[:, 2:] * (0.6, 0.8)
        # The margin is no probability. This only puts it on the networks' scale, with 0 at a half.
        scores = 1 / (1 + np.exp(-2 * np.array(margins, float).ravel()))
        return _best(centres / (width, height), sizes / (width, height), scores, least_score)


class OnnxDetector:
    """A COCO detector in ONNX: an SSD from TensorFlow's object detection API, or a YOLO from version 8 on."""

    def __init__(self, path: Path, threads: int) -> None:
        os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
        import onnxruntime

        if not path.is_file():
            raise FileNotFoundError(f"there is no model {path.name}; put it beside the application file")
        onnxruntime.disable_telemetry_events()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = threads, 3
        self._session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
        self._input = self._session.get_inputs()[0]
        self._is_ssd = self._input.type == "tensor(uint8)"
        self._outputs = [output.name for output in self._session.get_outputs()]
        wanted = ("detection_boxes", "detection_scores", "detection_classes")
        if self._is_ssd:
            self._outputs = [name for part in wanted for name in self._outputs if name.startswith(part)]
        if len(self._input.shape) != 4 or len(self._outputs) != (3 if self._is_ssd else 1):
            raise ValueError(_UNKNOWN_MODEL)

    def find(self, picture: MatLike, least_score: float) -> list[Found]:
        rgb = cv2.cvtColor(picture, cv2.COLOR_BGR2RGB)
        return self._ssd(rgb, least_score) if self._is_ssd else self._yolo(rgb, least_score)

    def _run(self, batch: MatLike) -> list[Any]:
        return [output[0] for output in self._session.run(self._outputs, {self._input.name: batch})]

    def _ssd(self, rgb: MatLike, least_score: float) -> list[Found]:
        height, width = (side if isinstance(side, int) else 300 for side in self._input.shape[1:3])
        boxes, scores, classes = self._run(
            cv2.resize(rgb, (width, height), interpolation=cv2.INTER_AREA)[None]
        )
        boxes = boxes[:, [1, 0, 3, 2]]
        centres, sizes = (boxes[:, :2] + boxes[:, 2:]) / 2, boxes[:, 2:] - boxes[:, :2]
        return _best(centres, sizes, scores * (classes == 1), least_score)

    def _yolo(self, rgb: MatLike, least_score: float) -> list[Found]:
        height, width = (side if isinstance(side, int) else 320 for side in self._input.shape[2:])
        scale = min(height / rgb.shape[0], width / rgb.shape[1])
        used = max(1, int(rgb.shape[1] * scale)), max(1, int(rgb.shape[0] * scale))
        square = np.full((height, width, 3), 114, np.float32)
        square[: used[1], : used[0]] = cv2.resize(rgb, used, interpolation=cv2.INTER_AREA)
        (rows,) = self._run(np.ascontiguousarray(square.transpose(2, 0, 1))[None] / np.float32(255))
        # A row each for x, y, width, height and the classes, and a column for each place in the picture.
        if rows.ndim != 2 or not 5 <= rows.shape[0] < rows.shape[1]:
            raise ValueError(_UNKNOWN_MODEL)
        return _best(rows[:2].T / used, rows[2:4].T / used, rows[4], least_score)


_UNKNOWN_MODEL = (
    "the model is neither an SSD with `detection_boxes`, nor a YOLO with one output of (4 + classes) rows"
)


def _best(centres: Any, sizes: Any, scores: Any, least_score: float) -> list[Found]:
    """Of boxes that mostly cover one another, the one with the highest score."""
    boxes = np.hstack([centres - sizes / 2, centres + sizes / 2])
    order = sorted(np.flatnonzero(scores >= max(least_score, 1e-6)), key=lambda n: (-scores[n], *boxes[n]))
    kept: list[int] = []
    for n in order:
        shared = np.minimum(boxes[kept, 2:], boxes[n, 2:]) - np.maximum(boxes[kept, :2], boxes[n, :2])
        smaller = np.minimum(sizes[kept].prod(axis=1), sizes[n].prod())
        if not (shared.clip(0).prod(axis=1) > 0.7 * smaller).any():
            kept.append(int(n))
    return [(boxes[n], float(scores[n])) for n in kept]
