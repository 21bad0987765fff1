"""A walker's latest result, in a few words."""

import functools
import json
from typing import Any

from fogtrail.modules.values import to_json

_MOST_CHARACTERS = 160
# A larger one would take long to decode for every frame of the page, and could not be read anyway.
_MOST_BYTES = 16_000


def result_text(value: bytes | None) -> str | None:
    if not value:
        return None
    return f"{len(value) / 1000:,.0f} kB" if len(value) > _MOST_BYTES else _text(value)


@functools.lru_cache(maxsize=1024)
def _text(encoded: bytes) -> str:
    value = json.loads(to_json(encoded))
    # With one last module, its name says nothing.
    if isinstance(value, dict) and len(value) == 1:
        (value,) = value.values()
    text = _people(value) or _words(value, is_nested=False)
    return text if len(text) <= _MOST_CHARACTERS else f"{text[: _MOST_CHARACTERS - 1]}…"


def _people(value: Any) -> str | None:
    match value:
        case {"people": [*people], "seen": int(seen)} if all(
            isinstance(p, dict) and "id" in p for p in people
        ):
            ids = ", ".join(f"#{person['id']}" for person in people)
            return f"{ids or 'nobody'} in view; {seen:,} seen"
    return None


def _words(value: Any, *, is_nested: bool = True) -> str:
    if isinstance(value, dict):
        inside = ", ".join(f"{key}: {_words(item)}" for key, item in value.items())
        return f"{{{inside}}}" if is_nested or not inside else inside
    if isinstance(value, list):
        return f"[{', '.join(map(_words, value))}]"
    if isinstance(value, float):
        return f"{value:.6g}"
    return value if isinstance(value, str) else json.dumps(value)
