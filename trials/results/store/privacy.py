"""Finds people and places in a trial's rows, and hides them for an export."""

import hmac
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from fogtrail.geo import Point, distance_m, offset_m
from fogtrail.protocol import topics
from trials.results.store import schema
from trials.results.store.reader import Trial
from trials.results.store.tables import Row, Schema

HIDDEN = "[position]"
_WORD = re.compile(r"\w+")
_DECIMAL = re.compile(r"-?\d+[.,]\d{2,}")
# A pair of precise decimals, or degrees with minutes: a position wherever it is.
_POSITION = re.compile(
    r"""-?\d{1,3}\.\d{3,}°?\s?[NS]?[,;/ ]\s*(?:lon\w*[ =:]*)?-?\d{1,3}\.\d{3,}°?"""
    r"""|-?\d{1,3}°\s*\d{1,2}(?:\.\d+)?['\u2032]\s*(?:\d{1,2}(?:\.\d+)?["\u2033])?"""
)
_POSITION_KEYS = {"lat", "lon", "lng", "latitude", "longitude"}
_NEAR_DEGREES = 0.5
# The way from a site to a known data centre would give the site away.
_FARTHEST_M = 50_000


def participants(trial: Trial) -> dict[str, str | None]:
    """Every device that the trial knows of, with its label."""
    query = "SELECT DISTINCT device FROM records WHERE device IS NOT NULL"
    sources = (source for source, _ in schema.read_streams(trial.database) if source.startswith("device/"))
    heard = [
        *trial.devices,
        *(name for (name,) in trial.database.execute(query)),
        *map(topics.id_of, sources),
    ]
    return dict.fromkeys(heard) | {walker.id: walker.label for walker in trial.site.walkers}


class NameReplacer:
    """Replaces whole names in text, whatever their case. The longest wins: `w1` spares `w10` and `w1-b`.

    A name whose replacement is None is left as it is.
    """

    def __init__(self, replacements: dict[str, str | None]) -> None:
        self._words = {name.casefold(): new for name, new in replacements.items()}
        self._longest = max(map(len, self._words), default=0)
        self._odd = {n: new for n, new in replacements.items() if new and not re.fullmatch(r"\w(.*\w)?", n)}

    def replace(self, text: str) -> str:
        for name, replacement in self._odd.items():
            text = text.replace(name, replacement)
        words = [match.span() for match in _WORD.finditer(text)]
        parts, done = [], 0
        for index, (start, _) in enumerate(words):
            if start < done:
                continue
            ends = [end for _, end in words[index : index + 32] if end - start <= self._longest]
            if end := next((end for end in reversed(ends) if text[start:end].casefold() in self._words), 0):
                parts += [text[done:start], self._words[text[start:end].casefold()] or text[start:end]]
                done = end
        return "".join(parts) + text[done:]


def in_text(value: Any, change: Callable[[str], str]) -> Any:
    """`value` with `change` applied to all the text in it."""
    if isinstance(value, dict):
        return {in_text(key, change): in_text(item, change) for key, item in value.items()}
    if isinstance(value, list):
        return [in_text(item, change) for item in value]
    return change(value) if isinstance(value, str) else value


def with_pseudonyms(trial: Trial, rows: Iterable[Row], key: bytes | None = None) -> Iterator[Row]:
    """Without `key`, a device has the same pseudonym in each table of this trial, and another in the next."""
    people = participants(trial)
    key = key or trial.facts.salt.encode()
    aliases = {name: "p-" + hmac.digest(key, name.encode(), "sha256").hex()[:12] for name in people}
    labels = {label: aliases[name] for name, label in people.items() if label}
    names = NameReplacer({**dict.fromkeys(trial.site.node), **labels, **aliases})
    for row in rows:
        for column, value in row.items():
            if column in ("text", "cause", "data", "value", "link_rtt_ms"):
                row[column] = in_text(value, names.replace)
            elif isinstance(value, str):
                # A module that is pinned to a device names it as its node.
                row[column] = aliases.get(value, value) if column not in ("app", "module", "kind") else value
        yield row


def relative_schema(columns: Schema) -> Schema:
    return {{"lat": "north_m", "lon": "east_m"}.get(name, name): kind for name, kind in columns.items()}


def without_absolute_positions(trial: Trial, rows: Iterable[Row]) -> Iterator[Row]:
    """Positions become metres from the first node of level 1; those in text and data are hidden."""
    origin = next(node for node in trial.site.nodes if node.level == 1)
    places = _Places([Point(node.lat, node.lon) for node in trial.site.nodes])
    for row in rows:
        for column in row.keys() & {"text", "cause", "data", "value"}:
            row[column] = places.hide(row[column])
        if "lat" in row:
            point = Point(row["lat"], row["lon"])
            near = distance_m(origin, point) < _FARTHEST_M
            row["lon"], row["lat"] = [round(m, 2) for m in offset_m(origin, point)] if near else (None, None)
            row = relative_schema(row)
        yield row


class _Places:
    def __init__(self, points: list[Point]) -> None:
        self._degrees = {round(abs(degrees), 1) for point in points for degrees in (point.lat, point.lon)}

    def hide(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {
                k: HIDDEN if k.lower() in _POSITION_KEYS else self.hide(item) for k, item in value.items()
            }
        if isinstance(value, list):
            pair = 2 <= len(value) <= 4 and sum(isinstance(v, float) and self._is_near(v) for v in value) >= 2
            return HIDDEN if pair else [self.hide(item) for item in value]
        if isinstance(value, str):
            return _DECIMAL.sub(self._hide_number, _POSITION.sub(HIDDEN, value))
        return value

    def _hide_number(self, match: re.Match[str]) -> str:
        return HIDDEN if self._is_near(float(match[0].replace(",", "."))) else match[0]

    def _is_near(self, number: float) -> bool:
        return any(abs(abs(number) - degrees) < _NEAR_DEGREES for degrees in self._degrees)
