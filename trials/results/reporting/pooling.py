"""Finds which of several trials are the same experiment with another seed."""

import hashlib
import tomllib
import typing
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import msgspec

from fogtrail.site import SiteFile
from fogtrail.site_settings import plain, show_value
from trials.results.reporting.pooled import PooledRuns, SeededRun
from trials.results.store.reader import Trial
from trials.results.store.schema import SITE_FILE

# Where a trial keeps the files that its site names.
_SITE_FOLDERS = ("apps", "tracks", "inputs", "links", "policy")
_MOST_KEYS = 3


def pool_trials(folders: Sequence[Path], labels: Sequence[str]) -> PooledRuns | None:
    """None where they are better shown one by one: no two differ only in their seed, or just a pair does."""
    found: dict[tuple[tuple[str, str], ...], dict[int, tuple[str, Path]]] = defaultdict(dict)
    for folder, label in zip(folders, labels, strict=True):
        with Trial(folder) as trial:
            facts = trial.facts
        # In the field the seed decides nothing, and nor does it in a replay's walks.
        if facts.setup.mode == "field" or "replay_of" in facts.setup.details:
            return None
        how = {"mode": facts.setup.mode, "runtime": facts.setup.runtime, "seconds": facts.setup.seconds}
        settings = {"policy": facts.policy, "migration": facts.migration} | how | dict(_site_settings(folder))
        seeds = found[tuple(sorted((key, show_value(value)) for key, value in settings.items()))]
        if facts.seed in seeds:
            return None
        seeds[facts.seed] = label, folder
    if len(found) == len(folders) or len(folders) == 2:
        return None
    runs, pools = [], [dict(settings) for settings in found]
    firsts = [next(iter(seeds.values()))[0] for seeds in found.values()]
    for names, seeds in zip(_names(pools, firsts), found.values(), strict=True):
        for seed, (_, folder) in seeds.items():
            with Trial(folder) as trial:
                runs.append(SeededRun(names, seed, trial.summary))
    return PooledRuns(runs)


def _site_settings(folder: Path) -> Iterator[tuple[str, Any]]:
    data = tomllib.loads((folder / SITE_FILE).read_text(encoding="utf-8"))
    for key, value in data.items():
        if isinstance(value, dict):
            yield from ((f"{key}.{inner}", item) for inner, item in value.items())
        elif value and isinstance(value, list) and isinstance(value[0], dict):
            yield key, len(value)
            for inner in {inner for entry in value for inner in entry}:
                items = [entry.get(inner) for entry in value]
                is_shared = all(item == items[0] for item in items)
                yield f"{key}.{inner}", items[0] if is_shared else _Unnamed(repr(items).encode())
        elif key != "seed":
            yield key, value
    for name in _SITE_FOLDERS:
        files = sorted(
            file for file in (folder / name).rglob("*") if file.is_file() and file.suffix != ".pyc"
        )
        yield f"{name}/", _Unnamed(b"".join(hashlib.sha256(file.read_bytes()).digest() for file in files))


class _Unnamed:
    """A setting that tells trials apart, but is too long to label them."""

    MARK = "\0"

    def __init__(self, content: bytes) -> None:
        self._digest = hashlib.sha256(content).hexdigest()

    def __str__(self) -> str:
        return self.MARK + self._digest


def _names(pools: list[dict[str, str]], firsts: list[str]) -> list[dict[str, str]]:
    """The few keys that tell the pools apart, or else the first folder of each."""
    keys = sorted({key for pool in pools for key in pool})
    columns = {key: [pool.get(key) or _default(key) for pool in pools] for key in keys}
    named = [
        key
        for key, values in columns.items()
        if len(set(values)) > 1 and not any(value.startswith(_Unnamed.MARK) for value in values)
    ]
    names = [{key: columns[key][index] for key in named} for index in range(len(pools))]
    if len(named) <= _MOST_KEYS and len({tuple(each.values()) for each in names}) == len(pools):
        return names
    return [{"trial": f"{first} and its like"} for first in firsts]


def _default(key: str) -> str:
    """A stored site leaves out what is at its default."""
    table, _, inner = key.partition(".")
    field = next((each for each in msgspec.structs.fields(SiteFile) if each.name == table), None)
    value = field.default if field else None
    if inner and isinstance(value, tuple) and field:
        entry = typing.get_args(field.type)[0]
        value = next((each.default for each in msgspec.structs.fields(entry) if each.name == inner), None)
    elif inner:
        value = getattr(value, inner, None)
    return show_value(0 if value == () else None if value is msgspec.NODEFAULT else plain(value))
