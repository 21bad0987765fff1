"""What a trial lacks: said at the top of its report, and itemised further down."""

import statistics
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from fogtrail.protocol import topics
from fogtrail.protocol.records import DeviceStatus, NodeStatus, Position, TasksLost
from trials.results.reporting.page import Cell, Page
from trials.results.store import schema
from trials.results.store.reader import Trial
from trials.results.store.totals import Totals

MOST_ROWS = 200
# A source that reports about once a second has been silent if this long passes without a word.
_SILENCE_S = 5.0


def cautions(summary: dict[str, Any]) -> Iterator[str]:
    """What a reader must know before quoting any figure."""
    tasks, telemetry = summary["tasks"], summary["telemetry"]
    if summary["status"] == "recording":
        yield "This trial was never stopped: it is still being recorded, or its recorder was killed."
    elif summary["status"] == "interrupted":
        yield "This trial was interrupted before its end."
    if summary["overloaded"]:
        yield "The machine that ran this trial was the bottleneck, so its latencies and energies are too high."
    if count := summary["states_lost"]:
        yield f"Instances that lost their state: {count:,}. Later results differ from an undisturbed run's."
    if count := summary["sensor_gaps"]:
        yield f"Periods in which a device slept or its page was hidden: {count:,}. No latency includes them."
    if names := summary["slow_sensors"]:
        yield f"The sensors of {_some(names)} were slower than `interval_ms`. No latency includes their wait."
    if summary["energy_counts_overlap"]:
        yield (
            "An earlier version recorded this trial, and its figures are shown as recorded: each of several "
            "waiting tasks pays for the same idle time, only a paused instance counts as an interruption, and "
            "the downtime of a `live` move was not measured."
        )
    if names := [topics.id_of(source) for source in summary["unstored_sources"]]:
        fix = "Add their spools with `fogtrail trial import`."
        yield f"The recorder could not write the last records of {_some(names)}, so every count is too low. {fix}"
    if not tasks["completed"]:
        yield "No task was completed, so there is no latency or energy to report."
    if tasks["lost"]:
        lost = f"{tasks['lost']:,} of {tasks['sent']:,} tasks have no result in this trial"
        yield f"{lost}. Latency and energy are those of the others, and so may be too low."
    if tasks["duplicated"]:
        yield f"{tasks['duplicated']:,} results reached the actuator more than once."
    if count := telemetry["unrecorded_tasks"]:
        yield f"The devices counted {count:,} finished tasks whose records never arrived."
    if count := telemetry["dropped_records"]:
        yield f"{count:,} records were dropped at their source, because a spool or a disk was full."
    if count := telemetry["malformed"]:
        yield f"{count:,} malformed records or messages were refused."
    if names := telemetry["unfinished_devices"]:
        fix = "If their spools hold more, add them with `fogtrail trial import`."
        yield f"The last counts of {_some(names)} are missing, so more may have been sent. {fix}"
    if names := telemetry["absent_devices"]:
        yield f"Nothing was heard from {_some(names)}."
    if names := [topics.id_of(source) for source in telemetry["timed_by_wall_clock"]]:
        yield f"Some records of {_some(names)} are placed in time only by their own wall clocks."


def add_gaps(page: Page, trial: Trial, totals: Totals) -> None:
    page.section("Gaps in the data")
    holes, silences = list(_holes(trial, totals)), sorted(_silences(trial, totals), key=lambda row: row[2])
    if holes:
        page.table(["device", "session", "first task", "tasks", "cause"], holes[:MOST_ROWS])
    else:
        page.text("Every task that the devices counted as sent has its result in the tables.")
    if silences:
        page.table(["source", "missing", "from (s)", "to (s)"], silences[:MOST_ROWS])
    elif trial.facts.setup.mode != "simulated":
        page.text(
            f"No status or position, once begun, paused for over {_SILENCE_S:g} s beyond its usual pace."
        )
    if max(len(holes), len(silences)) > MOST_ROWS:
        page.text(f"Each table shows its first {MOST_ROWS} rows, of {len(holes):,} and {len(silences):,}.")
    clocks = {
        (topics.id_of(source), stream.clock): (stream.method, stream.error_ms)
        for (source, _), stream in schema.read_streams(trial.database).items()
    }
    rows = [(name, *timing) for (name, _), timing in sorted(clocks.items())]
    head = ["source", "clock synchronised by", "error at most (ms)"]
    page.table(head, rows[:MOST_ROWS], folded="Clocks. Latencies do not depend on them.")


def _some(names: list[str]) -> str:
    return ", ".join(names[:8]) + (f" and {len(names) - 8:,} more" if names[8:] else "")


def _holes(trial: Trial, totals: Totals) -> Iterator[tuple[Cell, ...]]:
    losses = defaultdict(list)
    for loss in trial.records(TasksLost):
        losses[loss.device, loss.session].append(loss)
    for name, device in totals.devices.items():
        for session, start, stop in device.holes[: MOST_ROWS + 1]:
            causes = {loss.cause for loss in losses[name, session] if start - loss.count < loss.seq < stop}
            cause = (
                "; ".join(sorted(causes)) or "no record: still under way at the end, or telemetry was lost"
            )
            yield name, str(session), start, stop - start, cause


def _silences(trial: Trial, totals: Totals) -> Iterator[tuple[str, str, float, float]]:
    if trial.facts.setup.mode == "simulated":
        return
    times_s: dict[tuple[str, str], list[float]] = defaultdict(list)
    for node in trial.records(NodeStatus):
        times_s[node.node, "node status"].append(node.t)
    for status in trial.records(DeviceStatus):
        times_s[status.device, "device status"].append(status.t)
    for fix in trial.records(Position):
        times_s[fix.device, "position"].append(fix.t)
    for (name, what), heard_s in times_s.items():
        usual_s = statistics.median_low(b - a for a, b in pairwise(heard_s)) if heard_s[2:] else 0.0
        # A node should last to the end, and a device's fixes for as long as the device.
        ends = {"node status": [totals.last_due_s], "position": times_s.get((name, "device status"), [])[-1:]}
        for before_s, after_s in pairwise([*heard_s, *ends.get(what, [])]):
            if after_s - before_s > usual_s + _SILENCE_S:
                yield name, what, before_s, after_s
