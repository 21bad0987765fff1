"""A report's last sections: each device and node, the events, and how to repeat the trial."""

import json
import shlex
from collections import Counter, defaultdict
from typing import Any

from fogtrail.protocol.records import Event, Handover, Migration, NodeStatus
from fogtrail.site import Site
from trials.results.reporting.page import Cell, Page
from trials.results.reporting.profile import Profile
from trials.results.store.freshness import freshness_figures
from trials.results.store.reader import Trial
from trials.results.store.schema import SITE_FILE
from trials.results.store.totals import Totals

MOST_ROWS = 500
# A longer table starts folded.
_OPEN_ROWS = 12
_MOST_TEXT = 100_000


def add_table(
    page: Page,
    what: str,
    head: list[str],
    rows: list[tuple[Cell, ...]],
    table: str,
    open_rows: int = _OPEN_ROWS,
) -> None:
    folded = f"All {len(rows):,} {what}" if len(rows) > open_rows else None
    if len(rows) > MOST_ROWS:
        folded = (
            f"The first {MOST_ROWS} of {len(rows):,} {what}; `fogtrail export --table {table}` has the rest"
        )
    page.table(head, rows[:MOST_ROWS], folded=folded)


def add_devices(
    page: Page, totals: Totals, profile: Profile | None, handovers: list[Handover], moves: list[Migration]
) -> None:
    worst_ms = dict(zip(profile.devices, profile.worst_ms.tolist(), strict=True)) if profile else {}
    handed, moved = Counter(h.device for h in handovers), Counter(move.device for move in moves)
    head = [
        "device",
        "app",
        "sent",
        "lost",
        "interrupted",
        "mean (ms)",
        "worst (ms)",
        "handovers",
        "migrations",
        "skipped",
        "results per second",
        "mean age (ms)",
    ]
    rows: list[tuple[Cell, ...]] = [
        (
            *(name, device.app, device.sent, device.lost, round(device.sums["interrupted"])),
            device.sums["latency_ms"] / device.rows if device.rows else None,
            *(worst_ms.get(name), handed[name], moved[name], device.skipped),
            *map(freshness_figures(device.ages).get, ("delivered_hz", "mean_age_ms")),
        )
        for name, device in totals.devices.items()
    ]
    add_table(page, "devices", head, rows, "tasks")


def add_nodes(page: Page, trial: Trial) -> None:
    peaks: dict[str, dict[str, Any]] = defaultdict(dict)
    names = ("level", "instances", "slots", "cpu_percent", "rss_mb", "temperature_c", "lag_ms", "throttled")
    for status in trial.records(NodeStatus):
        peak = peaks[status.node]
        for name in names:
            # A simulated node has no timers, and its record's default is no measurement.
            is_unknown = name == "lag_ms" and trial.facts.setup.mode == "simulated"
            if (value := getattr(status, name)) is not None and not is_unknown:
                peak[name] = max(value, peak.get(name, value))
    head = [
        "node",
        "level",
        "instances",
        "slots",
        "CPU (%)",
        "daemon (MB)",
        "temperature (°C)",
        "timer lag (ms)",
    ]
    rows: list[tuple[Cell, ...]] = [
        (node, *map(peak.get, names[:-1]), {True: "yes", False: "no", None: None}[peak.get("throttled")])
        for node, peak in sorted(peaks.items())
    ]
    if rows:
        page.text("Each node at its peak:")
        add_table(page, "nodes", [*head, "throttled"], rows, "nodes")


def add_events(page: Page, events: list[Event]) -> None:
    if not events:
        return
    page.section("Notes and events")
    head = ["time (s)", "kind", "level", "about", "text"]
    notable = [event for event in events if event.kind in ("note", "fault") or event.level != "info"]
    rows = [
        [(f"{e.t:,.1f}", e.kind, e.level, e.device or e.node or "", e.text[:2000]) for e in chosen]
        for chosen in (notable, events)
    ]
    # Notes come first when there is no room for all.
    shown = sorted(sorted(range(len(notable)), key=lambda i: notable[i].kind != "note")[: MOST_ROWS // 5])
    page.table(head, [rows[0][index] for index in shown])
    if len(shown) < len(events):
        add_table(page, "events", head, [*rows[1]], "events", 0 if shown else _OPEN_ROWS)


def add_setup(page: Page, trial: Trial, site: Site | None, summary: dict[str, Any]) -> None:
    page.section("Set-up")
    known = {
        key: summary[key] for key in ("trial", "started", "mode", "policy", "migration", "runtime", "broker")
    }
    known |= {"seed": str(summary["seed"]), **summary["versions"], **summary["details"]}
    texts = {
        key: value if isinstance(value, str) else json.dumps(value) for key, value in known.items() if value
    }
    page.table(["setting", "value"], [(key, text[:2000]) for key, text in texts.items()])
    setup = trial.facts.setup
    command = ["fogtrail", "simulate" if setup.mode == "simulated" else "run", SITE_FILE, "--out", "../again"]
    command += ["--seconds", f"{setup.seconds or max(1, round(summary['duration_s'])):.10g}"]
    command += ["--runtime", setup.runtime] if setup.mode == "emulated" and setup.runtime else []
    if setup.mode == "field":
        page.text("To replay its recorded walks in the simulator, run this in the trial's folder:")
        command[1:3] = ["simulate", "."]
    else:
        page.text("The trial's folder holds its site, applications and tracks. To repeat it, run this there:")
    page.code(shlex.join(command))
    files = {SITE_FILE: trial.folder / SITE_FILE}
    files |= {f"The application {name}": app.path for name, app in (site.catalogue if site else {}).items()}
    for title, path in files.items():
        if path.is_file():
            text = path.read_text(encoding="utf-8", errors="replace")
            page.code(text[:_MOST_TEXT] + "\n# The file goes on." * (len(text) > _MOST_TEXT), folded=title)
