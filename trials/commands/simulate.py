"""`fogtrail simulate`: a site, or a finished trial's walks, in virtual time."""

import argparse
import gc
import logging
import tempfile
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from fogtrail.errors import InputError
from fogtrail.protocol.records import Event
from fogtrail.site import Site
from fogtrail.site_file import load_site
from trials.commands.site_options import add_override_arguments, overridden
from trials.live.progress import summary_lines
from trials.results.store.schema import TABLES_FILE
from trials.results.store.writer import refuse_to_overwrite
from trials.simulation.simulator.measured import Measurements
from trials.simulation.simulator.output import simulate_into
from trials.simulation.simulator.simulation import Simulation
from trials.simulation.simulator.single import checked_seconds, site_to_run

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("site", type=Path, metavar="SITE", help="a site file, or a finished trial's folder to replay")
    add("--out", type=Path, metavar="DIR", required=True, help="a new folder for the trial")
    add(
        "--seconds",
        type=float,
        metavar="N",
        help="from the first task (for a replay, default: the whole trial)",
    )
    add_override_arguments(parser)
    add("--contention", action="store_true", help="the instances on a node share its CPU")
    add("--nodes", type=Path, metavar="SITE", help="replay the trial on the nodes of this site file")
    add("--no-report", action="store_true", help="leave report.html for `fogtrail report` to write")


def run(args: argparse.Namespace) -> int:
    if args.seconds is not None:
        checked_seconds(args.seconds, "--seconds")
    refuse_to_overwrite(args.out)
    # A simulation makes little garbage that needs the collector, and a great deal for it to look through.
    gc.set_threshold(200_000, 50, 50)
    with tempfile.TemporaryDirectory(prefix="fogtrail-") as scratch:
        site, seconds, measured, details = _what_to_simulate(args, Path(scratch))
        site = replace(site, model=replace(site.model, contention=args.contention or site.model.contention))
        simulation = Simulation(overridden(site, args), seconds, measured)
        summary = simulate_into(args.out, simulation, details)
    _tell(simulation, summary)
    if args.no_report:
        print(args.out / "summary.json")
    else:
        from trials.results.reporting.report import write_report

        print(write_report(args.out))
    has_errors = any(isinstance(r, Event) and r.kind == "policy-error" for r in simulation.records)
    return int(has_errors or summary["tasks"]["lost"] > 0)


def _what_to_simulate(
    args: argparse.Namespace, scratch: Path
) -> tuple[Site, float, Measurements, dict[str, Any]]:
    if (args.site / TABLES_FILE).is_file():
        from trials.simulation.simulator.replay import open_replay

        replay = open_replay(args.site, scratch, load_site(args.nodes) if args.nodes else None)
        for note in replay.notes:
            log.info("note: %s", note)
        return replay.site, args.seconds or replay.seconds, replay.measured, {"replay_of": replay.trial_id}
    site = site_to_run(args.site)
    if args.nodes:
        raise InputError(
            "--nodes", "is for replaying a trial", "Leave it out, or give a trial's folder as SITE."
        )
    if args.seconds is None:
        raise InputError("--seconds", "is missing", "Say how long to simulate, as in --seconds 400.")
    return site, args.seconds, Measurements(), {}


def _tell(simulation: Simulation, summary: dict[str, Any]) -> None:
    problems = (
        r for r in simulation.records if isinstance(r, Event) and r.level != "info" and r.kind != "fault"
    )
    by_kind: dict[str, list[Event]] = {}
    for event in problems:
        by_kind.setdefault(event.kind, []).append(event)
    for first, *others in by_kind.values():
        more = f" (and {len(others)} more like it)" if others else ""
        log.warning("%s at %.1f s: %s%s", first.level, first.t, first.text.rstrip(), more)
    log.info("%s", "\n".join(summary_lines(summary)))
