"""Two of Debian's servers follow a walker with their volumes. `-m soak -s` runs it, and prints the stops in service."""

import os
import re
import shutil
import sqlite3
import statistics
import subprocess
import time
from pathlib import Path

import pytest

from tests.e2e.runs import ENDLESS, containers, docker, start_run, summary, table, unique
from tests.e2e.sites import fault, node, standing, walking, write_site
from tests.needs import program

pytestmark = pytest.mark.soak

EXAMPLE = Path(__file__).parents[2] / "examples" / "services"
# For each application, how its result gives the number of tasks that the server has counted.
COUNTS = {"keys": lambda value: value["row"], "visits": lambda value: value["count"]["INCR"]}


@pytest.fixture(scope="module")
def engine():
    program("mmdebstrap")
    with docker() as engine:
        for name in ("redis", "powerdns"):
            if not engine.images.list(f"fogtrail-example/{name}:latest"):
                subprocess.run([EXAMPLE / "build.sh", name], check=True)
        yield engine


def walkers(folder, **how):
    return [walking(folder, name, app=str(EXAMPLE / f"{name}.toml"), **how) for name in COUNTS]


def assert_counted_once(trial, apps):
    results, tasks = table(trial, "results"), summary(trial)["tasks"]
    assert (tasks["completed"], tasks["lost"], tasks["duplicated"]) == (tasks["sent"], 0, 0)
    for name in apps:
        counts = [COUNTS[name](row["value"]) for row in results if row["device"] == name]
        assert counts == list(range(1, len(counts) + 1)) != [], name


@pytest.mark.parametrize("mode", ["standby", "live", "postcopy", "cold"])
def test_they_follow_a_walk_past_three_nodes(engine, tmp_path, mode):
    names = unique("a", "b", "c")
    nodes = [node(name, 300 * index) for index, name in enumerate(names)]
    site = write_site(tmp_path, nodes, walkers(tmp_path, stops=[(0, 0), (40, 600)]), migration=mode)
    with start_run(site, *ENDLESS, "--no-influx") as run:
        run.hear(rf"(dns|count) .*-> {names[2]}", 2)
        run.see_results_flow()
        run.stop()
    assert_counted_once(tmp_path / "trial", COUNTS)
    assert not containers(engine, *names)
    moves = [row for row in table(tmp_path / "trial", "migrations") if row["module"] in ("dns", "count")]
    assert len(moves) == 4
    print(f"\n{mode}:", *(f"{row['module']} {row['downtime_ms']:.0f} ms, {row['bytes']} B;" for row in moves))


def test_they_come_back_from_the_death_of_their_containers_and_then_of_their_node(engine, tmp_path):
    near, far = unique("near", "far")
    people = [standing(name, app=str(EXAMPLE / f"{name}.toml")) for name in COUNTS]
    faults = [fault("kill-container", near, 7), fault("kill-node", near, 35)]
    site = write_site(tmp_path, [node(near), node(far, 100)], people, faults=faults)
    with start_run(site, *ENDLESS, "--no-influx") as run:
        run.hear(r"/(dns|count) restored", 2)
        run.see_results_flow()
        run.stop()
    assert_counted_once(tmp_path / "trial", COUNTS)
    died = {
        row["data"]["module"]
        for row in table(tmp_path / "trial", "events")
        if row["kind"] == "container-died"
    }
    assert died >= {"dns", "count"}


def test_a_move_of_64_mib_stops_service_for_little_more_than_the_servers_start(engine, tmp_path):
    """The figures are for reading, not asserting."""
    image, app = f"fogtrail-test-{unique('powerdns')[0]}", tmp_path / "keys.toml"
    _with_large_database(engine, tmp_path / "context", image)
    try:
        shutil.copy(EXAMPLE / "requests_of.py", tmp_path)
        text = (
            (EXAMPLE / "keys.toml")
            .read_text()
            .replace('"fogtrail-example/powerdns"', f'"{image}"\nram_mb = 96')
        )
        app.write_text(re.sub(r"(run = .*)", r'\1\npin = "device"', text))
        starts_ms = [_own_start_ms(engine, image) for _ in range(5)]
        a, b = unique("a", "b")
        stops = [(18 * leg, 300 * (leg % 2)) for leg in range(20)]
        walker = walking(tmp_path, "keys", stops, str(app))
        site = write_site(tmp_path, [node(a), node(b, 300)], [walker], migration="precopy")
        with start_run(site, *ENDLESS, "--no-influx") as run:
            run.hear("moved: ", 5, timeout=200)
            run.see_results_flow()
            run.stop()
    finally:
        engine.images.remove(image, force=True)
    trial = tmp_path / "trial"
    assert_counted_once(trial, ["keys"])
    moves = table(trial, "migrations")
    assert moves[0]["bytes"] > 64 << 20
    tasks = table(trial, "tasks")
    worst_ms = [
        max(row["latency_ms"] for row in tasks if abs(row["due_s"] - move["end_s"]) < 6) for move in moves
    ]
    for name, figures in {
        "the server's own start": starts_ms,
        "downtime_ms": [row["downtime_ms"] for row in moves],
        "the worst latency around a move": worst_ms,
    }.items():
        print(
            f"\n| {name} | {statistics.median(figures):.0f} ms | {min(figures):.0f}-{max(figures):.0f} |",
            end="",
        )
    print(f"\nload {os.getloadavg()[0]:.1f}; MiB:", *(f"{row['bytes'] / 2**20:.1f}" for row in moves))


def _with_large_database(engine, context, tag):
    context.mkdir()
    container = engine.containers.create("fogtrail-example/powerdns", network_mode="none")
    subprocess.run(["docker", "cp", f"{container.id}:/data/dns.sqlite", context], check=True)
    container.remove()
    database = sqlite3.connect(context / "dns.sqlite")
    with database:
        database.execute("CREATE TABLE archive (data BLOB)")
        database.executemany("INSERT INTO archive VALUES (?)", ((os.urandom(1 << 20),) for _ in range(64)))
    database.close()
    (context / "Dockerfile").write_text("FROM fogtrail-example/powerdns\nCOPY dns.sqlite /data/\n")
    engine.images.build(path=str(context), tag=tag, rm=True)


def _own_start_ms(engine, image):
    """From the return of `docker start` until it listens: so the engine's own time counts against fogtrail."""
    container = engine.containers.create(image, network_mode="none", volumes=["/data"])
    try:
        container.start()
        began = time.monotonic()
        container.reload()
        while ":1F91 " not in Path(f"/proc/{container.attrs['State']['Pid']}/net/tcp").read_text():
            time.sleep(0.002)
        return (time.monotonic() - began) * 1000
    finally:
        container.remove(v=True, force=True)
