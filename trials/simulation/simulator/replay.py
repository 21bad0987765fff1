"""Makes a finished trial into a simulation: its recorded walks, its link delays and its modules' times."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from msgspec.structs import replace

from device_client.positions.selection import is_live, walking_area
from device_client.positions.walks import Walk, Waypoint
from fogtrail.errors import InputError
from fogtrail.protocol.records import DeviceStatus, Position
from fogtrail.site import Site, Walker
from trials.results.store.reader import Trial
from trials.simulation.simulator.measured import Measurements
from trials.simulation.simulator.measuring import measure

# A receiver gives a fix about once a second, and a device repeats it until the next.
_REPEATS_S = 2.0


@dataclass
class Replay:
    trial_id: str
    site: Site
    seconds: float
    measured: Measurements = field(default_factory=Measurements)
    notes: list[str] = field(default_factory=list)


def open_replay(folder: Path, scratch: Path, layout: Site | None = None) -> Replay:
    """Tracks are written into `scratch`, for the new trial to keep. `layout` gives other nodes."""
    with Trial(folder) as trial, trial.snapshot():
        replay = Replay(trial.facts.id, trial.site, trial.facts.setup.seconds or 0.0)
        if not trial.devices:
            raise InputError(folder, "holds no tasks, so there is nothing to replay", "Give another trial.")
        if trial.facts.setup.mode != "simulated":
            _take_recordings(replay, trial, scratch)
        elif "replay_of" in trial.facts.setup.details:
            raise InputError(
                folder, "is itself a replay, and has no measurements", "Give the trial that it replays."
            )
    if layout:
        _change_nodes(replay, layout)
    return replay


def _take_recordings(replay: Replay, trial: Trial, scratch: Path) -> None:
    site = replay.site
    references = {app.name: reference for reference, app in site.applications.items()}
    apps = trial.facts.apps | {status.device: status.app for status in trial.records(DeviceStatus)}
    apps = {device: apps[device] for device in trial.devices if apps.get(device) in references}
    replay.measured = measured = measure(trial, apps)
    planned, tracks, walkers = {w.id: w for w in site.walkers}, _recorded_tracks(trial.records(Position)), []
    for number, device in enumerate(trial.devices):
        walker = planned.get(device)
        is_scripted = walker is not None and not is_live(walker) and trial.facts.setup.mode == "emulated"
        if walker and is_scripted and (walker.gps_noise_m or device not in tracks):
            # What was recorded has the noise in it, but coverage followed the true walk.
            walkers.append(walker)
        elif device in tracks and device in apps:
            measured.walks[device] = Walk(tracks[device])
            path = _write_track(scratch / f"walk-{number + 1}.csv", tracks[device])
            trace = walker.link_trace if walker and trial.facts.setup.mode == "emulated" else None
            walkers.append(Walker(device, references[apps[device]], track=str(path), link_trace=trace))
        else:
            replay.notes.append(
                f"{device} is left out: the trial has no positions for it, or not its application"
            )
    if not walkers:
        raise InputError(
            trial.folder, "has no recorded walk", "Give a trial whose devices reported positions."
        )
    replay.site = replace(site, walkers=tuple(walkers))
    ends_s = (
        first_s + count / site.catalogue[apps[device]].rate_hz
        for device, (first_s, count) in measured.spans.items()
    )
    replay.seconds = round(max(ends_s, default=replay.seconds), 6)


def _recorded_tracks(positions: Iterable[Position]) -> dict[str, list[Waypoint]]:
    tracks: dict[str, list[Waypoint]] = defaultdict(list)
    for position in positions:
        track, point = tracks[position.device], (max(0.0, position.t), position.lat, position.lon)
        if position.t <= 0:
            track[:] = [point]
        elif not track or point[1:] != track[-1][1:] or point[0] - track[-1][0] >= _REPEATS_S:
            track.append(point)
    return tracks


def _write_track(path: Path, track: list[Waypoint]) -> Path:
    # Only the differences between the times matter.
    start = datetime(2000, 1, 1, tzinfo=UTC).timestamp()
    lines = (
        f"{datetime.fromtimestamp(start + time_s, UTC).isoformat(timespec='milliseconds')},{lat:.8f},{lon:.8f}\n"
        for time_s, lat, lon in [(0.0, *track[0][1:]), *track][track[0][0] <= 0 :]
    )
    path.write_text("time,lat,lon\n" + "".join(lines), encoding="utf-8")
    return path


def _change_nodes(replay: Replay, layout: Site) -> None:
    site = replay.site
    known = {None, *layout.node, *(walker.id for walker in site.walkers)}
    faults = tuple(fault for fault in site.faults if {fault.target, fault.peer} <= known)
    if len(faults) < len(site.faults):
        replay.notes.append(
            f"{len(site.faults) - len(faults)} faults are left out: they name nodes that are gone"
        )
    # Random walks fill the box around the nodes, and must stay as they were.
    replay.site = replace(
        site, nodes=layout.nodes, clusters=layout.clusters, faults=faults, area=walking_area(site)
    )
    changed = {
        node.id for node in layout.nodes if node.id in site.node and node.mips != site.node[node.id].mips
    }
    moved = {
        node.id for node in layout.nodes if node.id in site.node and node.level != site.node[node.id].level
    }
    measured = replay.measured
    measured.module_s = {key: time_s for key, time_s in measured.module_s.items() if key[2] not in changed}
    measured.link_s = {ends: delay_s for ends, delay_s in measured.link_s.items() if moved.isdisjoint(ends)}
    measured.node_traces = {
        ends: trace for ends, trace in measured.node_traces.items() if ends in measured.link_s
    }
    # What a walker heard tells nothing of other nodes, or of the same ones elsewhere.
    if measured.signals and _access_points(layout) != _access_points(site):
        measured.signals = {}
        replay.notes.append("the recorded signal is left out, since level 1 has changed")


def _access_points(site: Site) -> set[tuple[str, float, float]]:
    return {(node.id, node.lat, node.lon) for node in site.nodes if node.level == 1}
