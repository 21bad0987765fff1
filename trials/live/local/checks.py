"""A finished local run's checks of itself."""

import shlex

from fogtrail.protocol.records import DeviceStatus, Event
from trials.live.local.testbed import Testbed
from trials.live.recording.influx import InfluxClient, InfluxError
from trials.results.store.reader import Trial


def task_points(testbed: Testbed) -> int | None:
    """None where there is no InfluxDB to ask, or it will not say, as with a token that may only write."""
    influx, trial = testbed.settings.influx, testbed.summary["trial"]
    if influx is None or not testbed.is_in_influx:
        return None
    try:
        with InfluxClient(influx) as client:
            series = client.query(f"SELECT count(latency_ms) FROM task WHERE trial = '{trial}'")
        return int(series[0]["values"][0][1]) if series else None
    except (InfluxError, LookupError, TypeError, ValueError):
        return None


def load_command(testbed: Testbed) -> str:
    return f"fogtrail trial load {shlex.quote(str(testbed.settings.out))} --influx URL"


def problems(testbed: Testbed, points: int | None) -> list[str]:
    tasks, out = testbed.summary["tasks"], testbed.settings.out
    with Trial(out) as trial:
        kinds = {event.kind for event in trial.records(Event)}
        served = {status.device for status in trial.records(DeviceStatus) if status.completed}
    idle = [] if testbed.interruptions else [w.id for w in testbed.site.walkers if w.id not in served]
    export = f"fogtrail export {shlex.quote(str(out))} --table"
    why = "there was no room" if "no-room" in kinds else f"see `{export} events`"
    is_short = not testbed.is_in_influx or points not in (None, tasks["completed"])
    checks = {
        f"{tasks['lost']:,} tasks were lost; see `{export} losses`": tasks["lost"],
        f"the recorder could not write everything; see {out / 'report.html'}": testbed.summary[
            "unstored_sources"
        ],
        f"{tasks['duplicated']:,} results were repeated": tasks["duplicated"],
        "state was lost, so some results differ from an undisturbed run's": "state-lost" in kinds,
        f"{', '.join(idle)} got no result; {why}": idle,
        f"{', '.join(testbed.casualties)} ended unexpectedly; see {out / 'logs'}": testbed.casualties,
        f"InfluxDB does not hold one point for each task; run `{load_command(testbed)}`": is_short,
    }
    return [problem for problem, applies in checks.items() if applies]
