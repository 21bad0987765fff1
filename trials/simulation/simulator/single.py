"""One simulation of a site file into a trial's folder, for scripts and sweeps."""

from pathlib import Path

from edge_node.policies.loading import from_command_line
from fogtrail.errors import InputError
from fogtrail.site import Site
from fogtrail.site_file import load_site
from fogtrail.site_settings import Settings
from trials.results.store.writer import refuse_to_overwrite
from trials.simulation.simulator.output import simulate_into
from trials.simulation.simulator.simulation import Simulation

LONGEST_S = 7 * 86_400


def checked_seconds(seconds: float, place: str = "seconds") -> float:
    if isinstance(seconds, str | bool) or seconds is None or not 0 < seconds <= LONGEST_S:
        raise InputError(place, f"{seconds!r} is out of range", f"Give a number up to {LONGEST_S}.")
    return float(seconds)


def site_to_run(path: Path, settings: Settings | None = None) -> Site:
    """A policy's file is looked for in the working folder first, as that of `--policy` is."""
    settings = dict(settings or {})
    if isinstance(settings.get("policy"), str):
        settings["policy"] = from_command_line(settings["policy"])
    site = load_site(path / "site.toml" if path.is_dir() else path, settings)
    if not site.walkers:
        raise InputError(site.path, "has no walkers, so nothing would happen", "Add a [[walkers]] table.")
    return site


def simulate_site(site: Site, seconds: float, out: Path) -> None:
    refuse_to_overwrite(out)
    simulate_into(out, Simulation(site, checked_seconds(seconds)), {})
