"""The OwnTracks Recorder's .rec files: on each line a time, the end of a topic, and the phone's message."""

import json

from fogtrail.tracks.builder import TrackBuilder
from fogtrail.tracks.json_documents import plain_keys
from fogtrail.tracks.json_records import add_records, has_position


def read(text: str, track: TrackBuilder) -> None:
    track.expect(text.count('"lat"'))
    records = []
    for track.at, line in enumerate(text.split("\n"), 1):
        if not line.strip():
            continue
        try:
            fields = plain_keys(json.loads(line[line.index("{") :]))
        except (ValueError, RecursionError):
            track.skip("cut short or not in JSON")
            continue
        if has_position(fields):
            records.append((track.at, {"tst": line.split(None, 1)[0]} | fields))
    add_records(records, track)
