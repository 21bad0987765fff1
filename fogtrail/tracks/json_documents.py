"""What the JSON formats share: parsing within limits, and a record's time, stated error and user."""

import json
import re
from collections.abc import Sequence
from typing import Any

from fogtrail.tables.instants import epoch_s, stamp_s
from fogtrail.tables.source import SourceFile
from fogtrail.tracks.track import DEEPEST_NESTING

# A JSON object, with its keys as `plain_keys` gives them.
Fields = dict[str, Any]

TIME_KEYS = ("time", "timestamp", "timestampms", "datetime", "tst", "when", "recordedat", "trackedat", "date")
# Each takes about 200 bytes once parsed, however short it is in the file.
MOST_CONTAINERS = 4_000_000
_ACCURACY_KEYS = ("horizontalaccuracy", "accuracy", "accuracym", "accuracymeters", "acc", "hacc")
_USER_KEYS = ("user", "userid", "username", "deviceid", "device", "devicetag", "topic", "tid", "trackerid")
_SPACE = re.compile(r"[\s\x1e]*")


def documents(text: str, source: SourceFile) -> list[Any]:
    """One document, or a sequence of them."""
    if text.count("[") + text.count("{") > MOST_CONTAINERS:
        cause = f"has more than the limit of {MOST_CONTAINERS:,} lists and objects"
        source.fail(cause, "Split it or thin it out.")
    found, at, decoder = [], 0, json.JSONDecoder()
    while (at := _SPACE.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        try:
            document, at = decoder.raw_decode(text, at)
        except RecursionError:
            source.fail(f"is nested deeper than the limit of {DEEPEST_NESTING}", "Export it again.")
        except ValueError as error:
            source.fail(f"is cut short or is not valid JSON ({error})", "Fix that place, or export it again.")
        found.append(document)
    return found


def plain_keys(value: Any) -> Fields:
    """An object with its keys in lower case and without `_`; anything else is an empty one."""
    if not isinstance(value, dict):
        return {}
    return {key.lower().replace("_", ""): item for key, item in value.items()}


def first_of(fields: Fields, keys: Sequence[str]) -> Any:
    return next((fields[key] for key in keys if fields.get(key) not in (None, "")), None)


def number_of(value: Any) -> float | None:
    """Exports quote their numbers as often as not."""
    try:
        return None if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return None


def accuracy_m(fields: Fields) -> float | None:
    return number_of(first_of(fields, _ACCURACY_KEYS))


def time_s(when: Any, source: SourceFile) -> float | None:
    number = number_of(when)
    if number is not None and (since_1970_s := epoch_s(number)) is not None:
        return since_1970_s
    return stamp_s(when.strip(), source) if isinstance(when, str) else None


def users_of(records: Sequence[Fields]) -> list[str | None]:
    """Each record's user, by the first key that tells any apart. A key that only some have is the last resort."""
    present = {key for fields in records for key in fields}
    columns = [[_name(fields.get(key)) for fields in records] for key in _USER_KEYS if key in present]
    several = [names for names in columns if len(set(names) - {None}) > 1]
    complete = [names for names in several or columns if None not in names]
    return next(iter(complete or several), [None] * len(records))


def _name(value: Any) -> str | None:
    return (str(value).strip() or None) if isinstance(value, str | int | float) else None
