"""One run of a sweep, as its worker makes it."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

from msgspec.structs import replace

from fogtrail.errors import RunError
from fogtrail.protocol.records import Event
from fogtrail.site_file import load_site
from fogtrail.tracks.of_site import forget_tracks
from trials.results.store.schema import SUMMARY_FILE
from trials.results.store.stored_trial import StoredTrial
from trials.simulation.simulator.single import simulate_site
from trials.studies.sweeps.folder import SweepFolder
from trials.studies.sweeps.packing import Files, pack_folder, unpacked_site


class RunRequest(NamedTuple):
    """All that a worker needs. Without the sweep's folder to write into, it sends the trial back."""

    name: str
    site: Files
    seed: int
    seconds: float
    live: bool
    runtime: str | None
    sweep_folder: Path | None


class RunResult(NamedTuple):
    """A trial that was made. With an `error`, its figures are not those of the settings that were asked for."""

    summary: dict[str, Any]
    error: str
    # The checks that a live run failed.
    warnings: list[str]
    # The trial's files, less those that the client sent, which are only named.
    files: Files
    unchanged: list[str]


def make_run(request: RunRequest) -> RunResult:
    # Each run has a copy of its own, so what was read for the last one only takes memory.
    forget_tracks()
    with unpacked_site(request.site) as site:
        folder, warnings = SweepFolder(request.sweep_folder or site.parent), []
        folder.set_aside(request.name)
        out = folder.trial(request.name)
        if request.live:
            warnings = _run_live(request, site, out)
        else:
            simulate_site(replace(load_site(site), seed=request.seed), request.seconds, out)
        summary = json.loads((out / SUMMARY_FILE).read_bytes())
        with StoredTrial(out) as trial:
            errors = [event.text for event in trial.records(Event) if event.kind == "policy-error"]
        if summary["status"] != "finished":
            errors.append("it was interrupted")
        files = {} if request.sweep_folder else pack_folder(out)
    unchanged = [name for name, content in files.items() if request.site.get(name) == content]
    changed = {name: content for name, content in files.items() if name not in unchanged}
    return RunResult(summary, errors[0].strip() if errors else "", warnings, changed, unchanged)


def _run_live(request: RunRequest, site: Path, out: Path) -> list[str]:
    """In a process of its own, since a live run takes over the signals and the event loop."""
    command = [sys.executable, "-m", "trials", "run", str(site), f"--out={out}", "--no-influx"]
    command += [f"--seconds={request.seconds}", f"--seed={request.seed}"]
    command += [f"--runtime={request.runtime}"] if request.runtime else []
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", stdin=subprocess.DEVNULL)
    if (out / "logs").is_dir():
        (out / "logs" / "run.log").write_text(done.stderr + done.stdout, encoding="utf-8")
    lines = done.stderr.splitlines()
    failed = [line.removeprefix("failed: ") for line in lines if line.startswith("failed: ")]
    if done.returncode and not failed:
        last_words = lines[-1].removeprefix("error: ") if lines else ""
        raise RunError("fogtrail run", f"ended with status {done.returncode}", last_words)
    return failed
