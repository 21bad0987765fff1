"""A sweep's plan: every combination of its settings, checked, with the files that each one reads."""

import itertools
import logging
import math
import re
from collections.abc import Iterable, Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

import msgspec

from fogtrail import __version__
from fogtrail.crowds import taking_part
from fogtrail.errors import InputError
from fogtrail.site_settings import plain, show_value
from trials.planning.validation import check_site, check_walks
from trials.simulation.simulator.simulation import simulated_policy
from trials.simulation.simulator.single import checked_seconds, site_to_run
from trials.studies.sweeps import checksums
from trials.studies.sweeps.packing import digest, pack_site

log = logging.getLogger(__name__)

FORMAT = 1
MOST_RUNS = 10_000
_LONGEST_NAME = 100


class Combination(msgspec.Struct, frozen=True):
    """One value for each varied key, and the site that results."""

    settings: dict[str, Any]
    # The digest of each file of the site, by its path.
    files: dict[str, str]
    # A checksum of the package that installs its policy, if one does.
    policy_code: str = ""

    def run_name(self, seed: int) -> str:
        """Its trial's folder. A digest tells apart the values that a file's name cannot hold as they are."""
        full = "".join(f"{key}={show_value(value)}," for key, value in sorted(self.settings.items()))
        name = re.sub(r"[^a-z0-9_.,=-]+", "_", full.lower())[:_LONGEST_NAME]
        if name != full:
            name = f"{name.rstrip(',')}-{digest(full.encode(errors='replace'))[:8]},"
        return f"{name}seed={seed}"


class Grid(msgspec.Struct, frozen=True, kw_only=True):
    """What a sweep runs, as sweep.json holds it."""

    format: int
    site: str
    seconds: float
    seeds: list[int]
    live: bool
    runtime: str | None
    combinations: list[Combination]
    version: str
    # A checksum of fogtrail's source.
    code: str

    @property
    def runs(self) -> dict[str, tuple[Combination, int]]:
        return {each.run_name(seed): (each, seed) for each in self.combinations for seed in self.seeds}


def plan_grid(
    site: Path,
    seconds: float,
    seeds: int | Iterable[int],
    vary: Mapping[str, Iterable[Any]],
    *,
    live: bool = False,
    runtime: str | None = None,
    most_runs: int = MOST_RUNS,
) -> tuple[Grid, dict[str, bytes]]:
    """With the content of each file, by its digest: later edits do not reach a sweep that has begun."""
    seconds, values = checked_seconds(seconds), {key: _values(key, given) for key, given in vary.items()}
    chosen = _seeds(seeds)
    _say_size(values, len(chosen), seconds if live else None, most_runs)
    if runtime not in (None, "docker", "process") or (runtime and not live):
        raise InputError(
            "runtime", f"`{runtime}` is of no use here", "A live sweep takes `docker` or `process`."
        )
    contents: dict[str, bytes] = {}
    combinations, notes, name = [], set[str](), ""
    for choice in itertools.product(*values.values()):
        settings = dict(zip(values, choice, strict=True))
        loaded = taking_part(site_to_run(site, settings), seconds)
        if not live:
            simulated_policy(loaded)
        for note in check_site(loaded) if live else check_walks(loaded):
            if note not in notes:
                notes.add(note)
                log.info("%s", note)
        files = {}
        for path, content in pack_site(loaded).items():
            files[path] = digest(content)
            contents.setdefault(files[path], content)
        policy_code = "" if ":" in loaded.policy else checksums.of_policy(loaded.policy)
        combinations.append(Combination(settings, files, policy_code))
        name = loaded.name
    grid = Grid(
        format=FORMAT,
        site=name,
        seconds=seconds,
        seeds=list(chosen),
        live=live,
        runtime=runtime,
        combinations=combinations,
        version=__version__,
        code=checksums.of_fogtrail(),
    )
    return grid, contents


def _values(key: str, given: Iterable[Any]) -> list[Any]:
    if key == "seed":
        raise InputError(key, "is varied already", "Give the number of seeds, as in --seeds 5.")
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        raise InputError(key, f"{given!r} is not a list of values", f"Write [{given!r}].")
    values, seen = [plain(value) for value in given], set[str]()
    if not values:
        raise InputError(key, "has no values", "Give at least one.")
    for value in values:
        # 30 and 30.0 are the same setting.
        text = show_value(float(value) if type(value) is int and abs(value) < 2**53 else value)
        if text in seen:
            raise InputError(key, f"has the value {show_value(value)} twice", "Give each once.")
        seen.add(text)
    return values


def _seeds(seeds: int | Iterable[int]) -> range | list[int]:
    if isinstance(seeds, Integral):
        seeds = range(int(seeds))
    found = seeds if isinstance(seeds, range) else plain(list(seeds)) if isinstance(seeds, Iterable) else []
    is_sound = isinstance(found, range) or (
        all(type(seed) is int for seed in found) and len(set(found)) == len(found)
    )
    if not found or not is_sound or max(abs(found[0]), abs(found[-1])) >= 2**62:
        raise InputError("seeds", "are out of range", "Give how many, from 1 up, or different whole numbers.")
    return found


def _say_size(values: dict[str, list[Any]], seeds: int, live_s: float | None, most_runs: int) -> None:
    runs = seeds * math.prod(map(len, values.values()))
    factors = [
        *(f"{len(each):,} of {key}" for key, each in values.items()),
        f"{seeds:,} seed{'s' * (seeds > 1)}",
    ]
    size = f"{runs:,} run{'s' * (runs > 1)} ({' × '.join(factors)})"
    if live_s:
        size += f", with {runs * live_s / 60:,.1f} minutes of walking"
    if runs > most_runs:
        fix = f"Vary less, or allow it with --max-runs {runs}."
        raise InputError("the sweep", f"has {size}, which is more than {most_runs:,}", fix)
    log.info("%s", size)
