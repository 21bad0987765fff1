"""Gives each person an id that lasts from frame to frame.

A track is matched to the box that best overlaps where it is expected. Confident boxes go first, and a weak one can
only continue a track with an id. Time is the readings' numbers, which count skipped frames too, and are
the same in every run.
"""

from typing import Any

from fogtrail.modules import State, Task

Box = list[float]
Entry = dict[str, Any]

# A track gets its id once it has had this score in so many frames in a row.
SURE_SCORE, SURE_SIGHTINGS = 0.5, 3
LEAST_OVERLAP = 0.15
# A box that is so many times taller or shorter is something else, such as a pair of legs.
MOST_GROWTH = 1.6
# It ends after this many readings in which it was looked for in vain. A frame stands for at most MOST_STEP, since
# nobody looked during a longer gap, as in a handover. But after LONGEST_GAP, whoever is there may be somebody else.
PATIENCE, MOST_STEP, LONGEST_GAP = 15, 5, 100


def track(task: Task, state: State) -> dict[str, Any]:
    """The people in this frame, and how many have been `seen` so far."""
    (found,) = task.inputs.values()
    seq, seen = task.seq, state.get("seen", 0)
    step = min(seq - state.get("seq", seq), MOST_STEP)
    tracks = [each for each in state.get("tracks", []) if seq - each["seq"] <= LONGEST_GAP]
    for each in tracks:
        each["missed"] += step
    people, matched = [], _match(tracks, found["people"], seq)
    for number, person in enumerate(found["people"]):
        if (each := matched.get(number)) is not None:
            _follow(each, person["box"], seq)
        elif person["score"] >= SURE_SCORE:
            each = {"id": 0, "box": person["box"], "speed": [0, 0], "seq": seq, "sightings": 1, "missed": 0}
            tracks.append(each)
        else:
            continue
        if not each["id"] and each["sightings"] >= SURE_SIGHTINGS:
            each["id"] = seen = seen + 1
        if each["id"]:
            people.append({"id": each["id"], **person})
    alive = [each for each in tracks if each["missed"] <= (PATIENCE if each["id"] else 0)]
    state.update(tracks=alive, seq=seq, seen=seen)
    return {"people": sorted(people, key=lambda person: person["id"]), "seen": seen}


def _match(tracks: list[Entry], people: list[Entry], seq: int) -> dict[int, Entry]:
    """Each track that goes on, by the number of its box."""
    pairs = [
        (person["score"] < SURE_SCORE, not each["id"], -shared, which, number)
        for which, each in enumerate(tracks)
        for number, person in enumerate(people)
        if (shared := overlap(_expected(each, seq), person["box"])) >= LEAST_OVERLAP
        and (each["id"] or person["score"] >= SURE_SCORE)
        and _is_as_tall(each["box"], person["box"])
    ]
    matched: dict[int, int] = {}
    for *_, which, number in sorted(pairs):
        if number not in matched and which not in matched.values():
            matched[number] = which
    return {number: tracks[which] for number, which in matched.items()}


def _is_as_tall(a: Box, b: Box) -> bool:
    shorter, taller = sorted((a[3] - a[1], b[3] - b[1]))
    return taller <= MOST_GROWTH * shorter


def _expected(each: Entry, seq: int) -> Box:
    ahead = min(seq - each["seq"], PATIENCE)
    return [side + each["speed"][n % 2] * ahead for n, side in enumerate(each["box"])]


def _follow(each: Entry, box: Box, seq: int) -> None:
    gap = seq - each["seq"]
    # Boxes jitter, so one step says little about the speed, and a long one more.
    weight = gap / (gap + 3)
    for axis in (0, 1):
        moved = (box[axis] + box[axis + 2] - each["box"][axis] - each["box"][axis + 2]) / 2
        each["speed"][axis] += weight * (moved / gap - each["speed"][axis])
    each.update(box=box, seq=seq, sightings=each["sightings"] + 1, missed=0)


def overlap(a: Box, b: Box) -> float:
    """Their intersection over their union."""
    shared = max(0, min(a[2], b[2]) - max(a[0], b[0])) * max(0, min(a[3], b[3]) - max(a[1], b[1]))
    return shared and shared / ((a[2] - a[0]) * (a[3] - a[1]) + (b[2] - b[0]) * (b[3] - b[1]) - shared)
