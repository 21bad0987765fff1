"""The shared video, and how to check and look at what `vision` made of it.

With SCREENSHOTS set to a folder, annotated frames are saved there.
"""

import os
from pathlib import Path

import cv2
import numpy as np

from fogtrail.application import ACTUATOR
from fogtrail.apps.vision import picture_of
from fogtrail.modules.reference import Pipeline
from fogtrail.modules.values import decode

VIDEO = "video/one-by-one-person-detection.mp4"


def in_one_process(app, frames):
    """`frames` has those that were sent, by number."""
    pipeline = Pipeline(app)
    return {seq: decode(pipeline.run(seq, frames[seq])[0][ACTUATOR]) for seq in sorted(frames)}


def ids(result):
    return [person["id"] for person in result["track"]["people"]]


def save_annotated(name, frames, results, captions):
    if not (folder := os.environ.get("SCREENSHOTS")):
        return
    tiles = []
    for seq, caption in captions.items():
        tile = cv2.resize(picture_of(frames[seq]), (320, 180))
        for person in results[seq]["track"]["people"]:
            box = (np.array(person["box"]) * (320, 180, 320, 180)).astype(int).tolist()
            cv2.rectangle(tile, box[:2], box[2:], (0, 220, 0), 2)
            cv2.putText(tile, f"#{person['id']}", (box[2] + 3, box[1] + 22), 0, 0.7, (0, 0, 220), 2)
        cv2.putText(tile, f"{seq} {caption}", (4, 172), 0, 0.55, (255, 255, 255), 2)
        tiles.append(tile)
    tiles += [0 * tiles[0]] * (-len(tiles) % 4)
    rows = [np.hstack(tiles[at : at + 4]) for at in range(0, len(tiles), 4)]
    cv2.imwrite(str(Path(folder) / f"{name}.png"), np.vstack(rows))
