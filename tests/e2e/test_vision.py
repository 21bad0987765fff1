"""The shared video through `vision`, in whole runs. MODEL names a detector, as `fogtrail init --model` does."""

import base64
import itertools
import os
import statistics
import time

import pytest

from fogtrail.application import load_application
from fogtrail.apps.sensors import open_sensor
from tests.e2e.runs import docker, start_run, summary, table, unique
from tests.e2e.sites import node, standing, walking, write_site
from tests.fogtrail.apps.people import VIDEO, ids, in_one_process, save_annotated
from tests.needs import fogtrail, shared

pytestmark = pytest.mark.timeout(900)


@pytest.fixture
def app(tmp_path):
    fogtrail("init", tmp_path / "video", "--template", "video", "--model", os.environ.get("MODEL", "hog"))
    return load_application(tmp_path / "video" / "app.toml")


def run(site, seconds, runtime, status=0):
    with start_run(site, "--seconds", seconds, "--runtime", runtime, "--no-influx") as command:
        command.end(status, timeout=700)
    return site.parent / "trial"


def test_frames_are_kept_on_request_and_an_unplugged_camera_stops_nobody_else(tmp_path, app):
    text = app.path.read_text().replace(
        "# params = { camera = 0 }", f'params = {{ camera = "{tmp_path}/gone" }}'
    )
    app.path.write_text(f'{text}\n[[flows]]\nfrom = "sensor"\nto = "actuator"\n')
    walkers = [
        standing("ada", app=str(app.path), input=str(shared(VIDEO))),
        standing("bo", app=str(app.path)),
    ]
    trial = run(write_site(tmp_path, [node("gate")], walkers, record_frames=True), 2, "process", status=1)
    assert "is unplugged" in (tmp_path / "run.log").read_text()
    frames, results = (
        list(itertools.islice(open_sensor(app, input_path=shared(VIDEO)), 20)),
        table(trial, "results"),
    )
    assert {row["device"] for row in results} == {"ada"}
    assert all(base64.b64decode(row["value"]["sensor"]) == frames[row["seq"]] for row in results)
    assert [row["device"] for row in table(trial, "events") if row["kind"] == "sensor-error"] == ["bo"]


@pytest.mark.soak
def test_people_keep_their_ids_past_three_nodes(tmp_path, app):
    with docker():
        names = unique("gate", "pond", "hill")
    # It changes node while the second person stands at the table, and again during the fifth.
    stops = [(0, 5), (26, 5), (32, 155), (101, 155), (107, 315)]
    walker = walking(tmp_path, "w", stops, str(app.path), input=str(shared(VIDEO)))
    nodes = [node(name, 160 * n) for n, name in enumerate(names)]
    trial = run(write_site(tmp_path, nodes, [walker], radio={"preset": "wifi-5"}), 140, "docker")

    results = {row["seq"]: row["value"] for row in table(trial, "results")}
    frames = dict(enumerate(open_sensor(app, input_path=shared(VIDEO))))
    counts, tasks = summary(trial)["tasks"], {row["seq"]: row for row in table(trial, "tasks")}
    nodes_of = {seq: task["controller"].partition("-")[0] for seq, task in tasks.items()}
    moves = [row for row in table(trial, "migrations") if row["module"] == "track"]
    print(f"\n{counts}, {results[max(results)]['track']['seen']} ids, {len(moves)} moves of the tracker")
    around = []
    for move in moves:
        # The state leaves only once the destination's container has started.
        began_s = move["start_s"] + move["phases_ms"]["start"] / 1000
        before = max(
            seq for seq, task in tasks.items() if task["due_s"] + task["latency_ms"] / 1000 < began_s
        )
        around.append((before, min(seq for seq, task in tasks.items() if task["due_s"] > move["end_s"])))
    shown = sorted({*sorted(results)[:: len(results) // 20], *itertools.chain(*around)})
    save_annotated("video", frames, results, {seq: nodes_of[seq] for seq in shown})
    print([(before, ids(results[before]), after, ids(results[after])) for before, after in around])

    assert results == in_one_process(app, {seq: frames[seq] for seq in results})
    assert (counts["sent"], counts["lost"], counts["duplicated"]) == (len(results), 0, 0)
    assert counts["sent"] + counts["skipped"] == len(frames) == 1394
    assert set(nodes_of.values()) == {"gate", "pond", "hill"}
    kept = [ids(results[before]) == ids(results[after]) for before, after in around if ids(results[before])]
    # On a busy machine a container's start can put a move off until nobody is in view.
    assert kept and all(kept)


@pytest.mark.soak
@pytest.mark.parametrize("runtime", ["process", "docker"])
def test_a_camera_three_times_faster_than_the_detector_builds_no_queue(tmp_path, app, runtime):
    """The times are for reading."""
    frames = dict(enumerate(itertools.islice(open_sensor(app, input_path=shared(VIDEO)), 40)))
    in_one_process(app, {0: frames[0]})
    began_s = time.thread_time()
    in_one_process(app, frames)
    interval_ms = round(1000 * (time.thread_time() - began_s) / len(frames) / 3, 1)
    app.path.write_text(app.path.read_text().replace("interval_ms = 100", f"interval_ms = {interval_ms}"))
    (name,) = unique("gate")
    walker = standing("w", 20, str(app.path), input=str(shared(VIDEO)))
    trial = run(write_site(tmp_path, [node(name)], [walker], radio={"preset": "wifi-5"}), 20, runtime)
    tasks, facts = table(trial, "tasks"), summary(trial)
    parts = ("latency_ms", "module_ms", "queue_ms", "link_ms")
    medians = {part: round(statistics.median(task[part] for task in tasks), 1) for part in parts}
    print(
        f"\nevery {interval_ms} ms: {medians} {facts['freshness']} {facts['tasks']} load {os.getloadavg()[0]}"
    )
    assert facts["tasks"]["skipped"] > len(tasks) == facts["tasks"]["sent"]
    for earlier, later in itertools.pairwise(tasks):
        assert later["due_s"] + later["latency_ms"] / 1000 > earlier["due_s"] + earlier["latency_ms"] / 1000
        assert later["due_s"] + later["queue_ms"] / 1000 >= earlier["due_s"] + earlier["module_ms"] / 1000
