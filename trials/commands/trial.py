import argparse
import logging
import shlex
import sys
import time
from importlib import resources
from pathlib import Path

from fogtrail.errors import InputError, RunError
from trials.live.recording import influx_export
from trials.live.recording.importing import Imported, import_spools
from trials.live.recording.influx import (
    CannotDeleteError,
    Influx,
    InfluxClient,
    InfluxError,
    add_influx_arguments,
    influx_from,
)
from trials.results.store.erasure import erase
from trials.results.store.reader import Trial

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(metavar="ACTION", required=True)
    importing = actions.add_parser("import", help="add the spool of a source that never reconnected")
    loading = actions.add_parser("load", help="send a trial to InfluxDB")
    erasing = actions.add_parser("erase", help="erase one participant, for good")
    for command, action in ((importing, _import), (loading, _load), (erasing, _erase)):
        command.add_argument("folder", metavar="DIR", type=Path, help="a trial's folder")
        command.set_defaults(action=action)
        add_influx_arguments(command)
    actions.add_parser("grafana", help="print a dashboard for Grafana to import").set_defaults(
        action=_grafana
    )
    importing.add_argument("spools", metavar="SPOOL", type=Path, nargs="+", help="its folder, or one above")
    importing.add_argument(
        "--shift-s",
        metavar="N",
        type=float,
        default=0.0,
        help="seconds to add to times from a wrong wall clock",
    )
    importing.add_argument("--dry-run", action="store_true", help="only say what would be added")
    loading.add_argument("--again", action="store_true", help="send even what was sent there before")
    erasing.add_argument("device", metavar="DEVICE", help="the participant's device id")
    erasing.add_argument("--yes", action="store_true", help="do not ask first")


def run(args: argparse.Namespace) -> int:
    args.action(args, influx_from(args) if "influx" in args else None)
    return 0


def _grafana(_args: argparse.Namespace, _influx: Influx | None) -> None:
    sys.stdout.write((resources.files("trials.live.recording") / "grafana.json").read_text())


def _import(args: argparse.Namespace, influx: Influx | None) -> None:
    if not abs(args.shift_s) < 1e11:
        raise InputError("--shift-s", f"{args.shift_s} is not a usable time", "Give plain seconds.")
    outcomes = import_spools(args.folder, args.spools, args.shift_s, args.dry_run)
    for outcome in outcomes:
        print(_describe(outcome, args.dry_run))
    if not args.dry_run:
        if (args.folder / "report.html").exists():
            _rewrite_report(args.folder)
        if influx:
            _send(args.folder, influx, again=False)
    if any(outcome.outside and not (outcome.added or outcome.repeated) for outcome in outcomes):
        fix = "Check that it is the right trial. Correct a wrong wall clock with --shift-s."
        raise RunError(args.folder, "a spool holds nothing that was made during this trial", fix)


def _describe(outcome: Imported, dry_run: bool) -> str:
    counts = {
        "would be added" if dry_run else "added": outcome.added,
        "already there": outcome.repeated,
        "from outside the trial": outcome.outside,
        "malformed": outcome.malformed,
    }
    text = f"{outcome.source}: " + ", ".join(f"{count:,} {what}" for what, count in counts.items())
    if outcome.first_s <= outcome.last_s:
        text += f"; made from {outcome.first_s:.1f} to {outcome.last_s:.1f} s"
    return text + (" by its own wall clock" if outcome.by_wall_clock else "")


def _load(args: argparse.Namespace, influx: Influx | None) -> None:
    if influx is None:
        raise InputError("--influx", "is missing", "Add it, such as --influx http://localhost:8086.")
    _send(args.folder, influx, again=args.again)


def _send(folder: Path, influx: Influx, again: bool) -> None:
    sent, said_at = 0, time.monotonic()

    def progress(points: int) -> None:
        nonlocal sent, said_at
        sent += points
        if time.monotonic() - said_at > 2:
            said_at = time.monotonic()
            log.info("%s points sent", f"{sent:,}")

    def wait(seconds: float) -> bool:
        text = (
            "%s points sent. InfluxDB limits the rate, so waiting %.0f s; after Ctrl-C, `trial load` goes on."
        )
        log.info(text, f"{sent:,}", seconds)
        time.sleep(seconds)
        return True

    with Trial(folder) as trial, InfluxClient(influx) as client:
        resumes = not again and influx_export.can_resume(folder, client)
        if resumes:
            log.info("leaving out what was sent there before; --again sends that too")
        refusals = influx_export.load(folder, client, afresh=not resumes, on_write=progress, wait=wait)
    if refusals:
        raise RunError(influx.url, f"some points were refused: {refusals[0]}", "Fix that, and load it again.")
    print(f"{sent:,} points sent to `{influx.database}` at {influx.url}, tagged trial={trial.facts.id}")


def _erase(args: argparse.Namespace, influx: Influx | None) -> None:
    if sys.stdin and sys.stdin.isatty() and not args.yes:
        print(f"Erase {args.device} from {args.folder} for good? [y/N] ", end="", file=sys.stderr, flush=True)
        if sys.stdin.readline().strip().lower() not in ("y", "yes"):
            raise RunError(args.folder, "nothing was erased", "Answer `y`, or add --yes.")
    had_report = (args.folder / "report.html").exists()
    done = erase(args.folder, args.device)
    print(f"{args.folder}: erased {done.rows:,} rows and {len(done.files)} files")
    for path in done.left:
        log.warning("%s was left, but names %s or is shared with them. Look at it.", path, args.device)
    if had_report:
        _rewrite_report(args.folder)
    for cursor in influx_export.read_cursors(args.folder):
        if influx is None or (cursor.url, cursor.database) != (influx.url, influx.database):
            again = f"--influx {cursor.url} --influx-bucket {cursor.database}"
            log.warning(
                "This trial was sent to InfluxDB. If that still exists, run this again with %s", again
            )
    if influx:
        _erase_from_influx(args.folder, args.device, influx)


def _erase_from_influx(folder: Path, device: str, influx: Influx) -> None:
    cause = f"{device} is gone from the folder, but not from InfluxDB"
    try:
        with InfluxClient(influx) as client:
            influx_export.erase(folder, client, device)
    except CannotDeleteError as error:
        options = ["--influx", influx.url, "--influx-bucket", influx.database]
        options += ["--influx-org", influx.org] if influx.org else []
        drop = shlex.join(["influxdb3", "delete", "database", "--hard-delete", "now", influx.database])
        load = shlex.join(["fogtrail", "trial", "load", str(folder), "--again", *options])
        fix = (
            f"Delete the whole of `{influx.database}`, with every trial in it: on InfluxDB 3, `{drop}`; on InfluxDB "
            f"Cloud, delete the bucket. Create it anew, then run `{load}`, and the same for each other trial."
        )
        raise RunError(influx.url, f"{cause}, which cannot delete by tag ({error.cause})", fix) from None
    except InfluxError as error:
        raise RunError(influx.url, f"{cause}: {error.cause}", f"{error.fix} Then run this again.") from None
    print(f"{influx.url}: erased from `{influx.database}`")


def _rewrite_report(folder: Path) -> None:
    from trials.results.reporting.report import write_report

    log.info("rewrote %s", write_report(folder))
