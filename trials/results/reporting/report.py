"""A trial's report: report.html, with its figures beside it as SVG and PDF."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from fogtrail.errors import InputError
from fogtrail.protocol.records import Event, Handover, Migration
from fogtrail.site import Site
from trials.results.reporting import appendix, gaps, links, plots, proximity
from trials.results.reporting.page import Cell, Page, number
from trials.results.reporting.profile import MOST_WALKS, PARTS, Profile, read_walks
from trials.results.reporting.servers import add_servers
from trials.results.reporting.standbys import add_standbys
from trials.results.reporting.style import paper_style
from trials.results.reporting.walk_map import walk_map
from trials.results.store.downtime import measured_moves
from trials.results.store.reader import Trial
from trials.results.store.summary import save_summary, summarise
from trials.results.store.totals import Totals, count

MODES = {"simulated": "Simulated", "emulated": "Emulated on one machine", "field": "Recorded in the field"}
_PAPER = {
    "pdt_ms": ("placement deployment time", "PDT", "ms"),
    "artt_ms": ("average response time of tasks", "ARTT", "ms"),
    "aect_j": ("average energy consumption of tasks", "AECT", "J"),
    "awct": ("average weighted cost of tasks", "AWCT", ""),
    "cmt_s": ("cumulative migration time", "CMT", "s"),
    "cmec_j": ("cumulative migration energy consumption", "CMEC", "J"),
    "cmwc": ("cumulative migration weighted cost", "CMWC", ""),
    "tit": ("total interrupted tasks", "TIT", ""),
}


def write_report(folder: Path, out: Path | None = None) -> Path:
    """Writes report.html and figures/ into `out`, or else into the trial, whose summary.json it renews."""
    with Trial(folder) as trial, trial.snapshot(), paper_style():
        totals = count(trial)
        summary = summarise(trial, totals)
        page = _compose(trial, totals, summary)
    path = page.write((out or folder) / "report.html", (out or folder) / "figures")
    if out is None:
        save_summary(folder, summary)
    return path


def _compose(trial: Trial, totals: Totals, summary: dict[str, Any]) -> Page:
    facts = trial.facts
    handovers, moves, events = (
        [*trial.records(Handover)],
        measured_moves(trial),
        [*trial.records(Event)],
    )
    profile = Profile(trial, totals) if totals.rows else None
    about = [MODES[facts.setup.mode], f"policy {facts.policy}", f"{facts.migration} migration"]
    about += [
        f"{name} {summary[name]}" for name in ("runtime", "broker", "seed") if summary[name] is not None
    ]
    about.append(summary["started"][:16].replace("T", " ") + " UTC")
    page = Page(f"{facts.site}: {facts.name}", " · ".join(about))
    for caution in gaps.cautions(summary):
        page.warning(caution)
    site: Site | None = None
    try:
        site = trial.site
    except InputError as error:
        page.warning(f"The trial's site cannot be read, so there is no map. {error}")
    round_trips = proximity.round_trips(trial, site) if site else {}
    if doubt := proximity.caution(round_trips):
        page.warning(doubt)
    page.tiles(_headline(summary))
    if profile:
        _add_latency(page, totals, profile, summary, handovers, moves, events)
        _add_freshness(page, summary)
    if site and (walks := profile.walks if profile else read_walks(trial)):
        page.section("Walks")
        caption = "Each walk, coloured by the mean latency of the tasks that started on each segment."
        caption += f" The first {MOST_WALKS} devices are shown." * (len(totals.devices) > MOST_WALKS)
        page.figure("walks", walk_map(site, walks, handovers), caption)
    if profile:
        _add_time_spent(page, profile, facts.setup.mode == "simulated")
    links.add_links(page, trial)
    proximity.add_proximity(page, round_trips)
    _add_moves(page, summary, handovers, moves)
    add_standbys(page, summary)
    if profile:
        _add_energy(page, totals, summary)
    _add_paper(page, summary)
    page.section("Devices and nodes")
    appendix.add_devices(page, totals, profile, handovers, moves)
    appendix.add_nodes(page, trial)
    add_servers(page, trial)
    gaps.add_gaps(page, trial, totals)
    appendix.add_events(page, events)
    appendix.add_setup(page, trial, site, summary)
    return page


def _headline(summary: dict[str, Any]) -> list[tuple[str, str, str]]:
    tasks, latency_ms, energy_j = summary["tasks"], summary["latency_ms"], summary["energy_j"]["per_task"]
    devices = _counted(summary["devices"], "device")
    tail = f"p99 {number(latency_ms['p99'], 'ms')}" + ", without the lost tasks" * bool(tasks["lost"])
    skipped = f", {tasks['skipped']:,} readings skipped" * bool(tasks["skipped"])
    return [
        ("Tasks completed", number(tasks["completed"]), f"{devices}, {number(summary['duration_s'], 's')}"),
        ("Lost", number(tasks["lost"]), f"{tasks['duplicated']:,} duplicated{skipped}"),
        ("Median latency", number(latency_ms["p50"], "ms"), tail),
        ("Energy per task", number(energy_j and energy_j * 1000, "mJ"), "modelled"),
        ("Handovers", number(summary["handovers"]), _counted(summary["migrations"], "migration")),
        ("Interrupted tasks", number(tasks["interrupted"]), "by a pause or an outage"),
    ]


def _counted(how_many: int, noun: str) -> str:
    return f"{how_many:,} {noun}{'s' * (how_many != 1)}"


def _add_latency(
    page: Page,
    totals: Totals,
    profile: Profile,
    summary: dict[str, Any],
    handovers: list[Handover],
    moves: list[Migration],
    events: list[Event],
) -> None:
    page.section("Latency")
    how = "by the simulator's model" if summary["mode"] == "simulated" else "on the device's own clock"
    page.text(f"From a sensor reading's scheduled time to the arrival of its result, {how}.")
    head, figures = [f"{name} (ms)" for name in summary["latency_ms"]], [*summary["latency_ms"].values()]
    if summary["tasks"]["lost"]:
        everything = [summary["latency_with_lost_ms"].get(name) for name in summary["latency_ms"]]
        page.text("A lost task is slower than any other, so a figure that depends on one has no value.")
        page.table(["tasks", *head], [["completed", *figures], ["completed and lost", *everything]])
    else:
        page.table(head, [figures])
    if (deadline := summary["deadline"]) and deadline["tasks"]:
        limits = ", ".join(f"{app}: {ms:g} ms" for app, ms in deadline["ms"].items())
        missed = f"{deadline['missed']:,} of {deadline['tasks']:,} tasks ({number(deadline['share'] * 100)}%)"
        page.text(f"{missed} missed their deadline ({limits}). A lost task counts as a miss.")
    width = number(float(profile.edges_s[1] - profile.edges_s[0]), "s")
    caption = f"Latency of all devices' tasks by their start time, in bins of {width}."
    page.figure("timeline", plots.timeline(profile, handovers, moves, events), caption)
    page.figure(
        "latency", plots.distribution({"all": totals}, profile), "Latency CDF, up to the 99th percentile."
    )
    page.figure("latency-tail", plots.tail({"all": totals}), "Latency tail (CCDF) of all completed tasks.")


def _add_freshness(page: Page, summary: dict[str, Any]) -> None:
    tasks, figures = summary["tasks"], summary["freshness"]
    page.section("Rate and age of results")
    page.text(
        "The age is the time since the reading behind a user's newest result, averaged over time. Unlike latency, "
        "it rises when readings are skipped or lost. The rate is one user's."
    )
    head = ["readings", "skipped", "results per second", "mean age (ms)", "peak age (ms)"]
    page.table(head, [[(tasks["sent"] or 0) + tasks["skipped"], tasks["skipped"], *figures.values()]])


def _add_time_spent(page: Page, profile: Profile, simulated: bool) -> None:
    page.section("Latency breakdown")
    caption = "Along each task's critical path. Time in neither a queue nor a module counts as link."
    page.figure("time-spent", plots.time_spent(profile), caption)
    tasks, predicted_ms, measured_ms, error_ms = profile.predictions.sum(axis=1).tolist()
    against = "simulated" if simulated else "measured"
    if tasks:
        caption = f"The cost model against {against} latency. Each dot is the tasks with one prediction, and "
        page.figure("prediction", plots.prediction(profile), caption + "grows with their number.")
    groups = [(name, round(n), *(ms / n for ms in sums)) for name, (n, *sums) in profile.parts.items() if n]
    page.table(["tasks", "count", *(f"{part} (ms)" for part in PARTS)], groups)
    if tasks:
        means = [number(total / tasks, "ms") for total in (predicted_ms, measured_ms, error_ms)]
        page.text(
            f"For {round(tasks):,} tasks the cost model predicted a mean of {means[0]}, and {means[1]} was "
            f"{against}. Its mean absolute error was {means[2]}."
        )
    else:
        page.text("No task carries a prediction of the cost model.")


def _add_moves(
    page: Page, summary: dict[str, Any], handovers: list[Handover], moves: list[Migration]
) -> None:
    page.section("Migrations")
    counts = f"Completed: {len(moves):,}. Failed: {summary['failed_migrations']:,}."
    page.text(f"A migration moves one instance of a module. {counts}")
    if any("stop" not in move.phases_ms and move.downtime_ms > 0 for move in moves):
        page.text(
            "Where a mode never stops the instance, downtime is the longest stall in the device's results "
            "during the move. It includes the link's jitter and any change of route."
        )
    by_mode = defaultdict(list)
    for move in moves:
        by_mode[move.mode].append((move.downtime_ms, move.total_ms, move.bytes / 1000))
    head = [
        "mode",
        "moves",
        "median downtime (ms)",
        "worst downtime (ms)",
        "median duration (ms)",
        "sent (kB)",
    ]
    columns = {mode: np.array(figures).T for mode, figures in by_mode.items()}
    page.table(
        head,
        [
            (mode, len(d), *_median_and_worst(d), np.median(t), kb.sum())
            for mode, (d, t, kb) in columns.items()
        ],
    )
    if moves:
        longest = sorted(sorted(moves, key=lambda move: -move.total_ms)[: plots.MOST_BARS], key=lambda m: m.t)
        which = "each migration" if len(longest) == len(moves) else f"the {len(longest)} longest migrations"
        page.figure("migrations", plots.phases(longest), f"The phases of {which}, with when it ended.")
    phases = [name for name in plots.PHASES if any(name in move.phases_ms for move in moves)]
    head = ["ended (s)", "device", "module", "move", "mode", "downtime (ms)", "total (ms)"]
    head += [*(f"{name.replace('_', ' ')} (ms)" for name in phases), "rounds", "bytes"]
    rows: list[tuple[Cell, ...]] = [
        (
            *(f"{m.t:,.1f}", m.device, m.module, f"{m.source} → {m.destination}", m.mode),
            *(m.downtime_ms, m.total_ms, *map(m.phases_ms.get, phases), m.rounds, m.bytes),
        )
        for m in moves
    ]
    appendix.add_table(page, "migrations", head, rows, "migrations")
    rows = [
        (f"{h.t:,.1f}", h.device, f"{h.source} → {h.destination}", h.reason, h.duration_ms) for h in handovers
    ]
    head = ["time (s)", "device", "handover", "reason", "duration (ms)"]
    appendix.add_table(page, "handovers", head, rows, "handovers")


def _median_and_worst(values: Any) -> tuple[Cell, Cell]:
    known = values[np.isfinite(values)]
    return (np.median(known), known.max()) if len(known) else (None, None)


def _add_energy(page: Page, totals: Totals, summary: dict[str, Any]) -> None:
    page.section("Energy")
    energy_j, measured = summary["energy_j"], summary["energy_j"]["measured"]
    rows: list[tuple[Cell, ...]] = [("devices", "modelled", energy_j["total"], energy_j["per_task"] * 1000)]
    if measured:
        what = f"{measured['devices']:,} of {summary['devices']:,} devices"
        per_task_mj = measured["per_task"] and measured["per_task"] * 1000
        rows.append((what, f"measured ({', '.join(measured['sensors'])})", measured["total"], per_task_mj))
    nodes = sorted((energy_j["measured_on_nodes"] or {}).items())
    rows += [(f"node {name}", "measured", joules, None) for name, joules in nodes[: appendix.MOST_ROWS]]
    text = "Modelled energy is the site's power constants times the time that a device computed, sent and waited. "
    text += "" if summary["energy_counts_overlap"] else "A second in which several tasks waited counts once. "
    if measured or nodes:
        page.text(text + "A sensor measures all that it powers, idle or busy, so the two are not comparable.")
    else:
        page.text(text + "No sensor measured energy in this trial.")
    page.table(["of", "kind", "total (J)", "per task (mJ)"], rows)
    page.figure("energy", plots.energy(totals), "Each device's mean energy per task.")


def _add_paper(page: Page, summary: dict[str, Any]) -> None:
    page.section("The paper's metrics")
    paper = summary["paper"]
    basis = {
        "schedules": "Tasks are costed schedule by schedule, as in the paper, not along the critical path.",
        "latency": "A task's response time is its latency as recorded, and its energy is modelled as if no "
        "other task were waiting.",
    }
    page.text(
        f"As defined by Goudarzi, Palaniswami and Buyya (2021). {basis[paper['basis']]} "
        "Migration costs are the model's, added over the moves that were made."
    )
    rows = [(name, short, number(paper[key], unit)) for key, (name, short, unit) in _PAPER.items()]
    page.table(["metric", "", "value"], rows)
