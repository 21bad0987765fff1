import math
import subprocess

import pytest

import trials
from fogtrail.errors import InputError
from fogtrail.geo import Point, offset_m
from fogtrail.site_file import load_site
from tests import needs
from trials.cli import main
from trials.planning.forecast import forecast

ORIGIN = Point(-37.8, 144.96)
CROWD = '[[crowds]]\nfile = "crowd"\norigin = [-37.8, 144.96]\napp = "steps"\n'
# The second user has a node's name, and the third a name that is no id.
TABLE = "user,time_s,x,y\nann,100,0,0\nann,108,16,0\ngate,106,0,10\ngate,109,0,40\nc d,102,5,5\nc d,104,5,6\n"


def write_site(folder, crowd=TABLE, rest=CROWD, slots=6):
    (folder / "crowd").write_text(crowd)
    node = f'[[nodes]]\nid = "gate"\nlevel = 1\nlat = -37.8\nlon = 144.96\nrange_m = 500\nslots = {slots}\n'
    (folder / "site.toml").write_text(f'name = "square"\n{node}{rest}')
    return folder / "site.toml"


def check_spans(trial, spans):
    tasks, rate_hz = list(trial.rows("tasks")), trial.site.catalogue["steps"].rate_hz
    assert trial.summary["telemetry"]["complete"] and trial.summary["tasks"]["lost"] == 0
    assert {task["device"] for task in tasks} == set(spans)
    for device, (start_s, end_s) in spans.items():
        times_s = [task["due_s"] for task in tasks if task["device"] == device]
        assert len(times_s) == math.ceil((end_s - start_s) * rate_hz)
        assert start_s - 0.01 <= min(times_s) <= start_s + 1 / rate_hz + 0.01


def test_walkers_come_and_go_on_the_files_clock(tmp_path):
    site = write_site(tmp_path, TABLE + "late,200,0,0\nlate,201,1,1\n")
    with trials.simulate(site, 12, tmp_path / "t") as trial:
        check_spans(trial, {"ann": (0, 8), "c-d": (2, 4), "c1-gate": (6, 9)})
        fixes = [row for row in trial.rows("positions") if row["device"] == "c1-gate"]
        assert [round(offset_m(ORIGIN, Point(row["lat"], row["lon"]))[1]) for row in fixes] == [
            10,
            20,
            30,
            40,
        ]
        assert list(trial.rows("nodes"))[-1]["instances"] == 0
    route = forecast(load_site(site)).routes[2]
    assert [bool(route.node_at(time_s)) for time_s in (5, 7, 10)] == [False, True, False]


def test_one_who_leaves_makes_room_for_the_next(tmp_path):
    walker = '[[walkers]]\nid = "{}"\napp = "steps"\nlat = -37.8\nlon = 144.96\n{}\n'
    rest = walker.format("a", "end_s = 4") + walker.format("b", "start_s = 10")
    site = write_site(tmp_path, rest=rest)
    app = load_site(site).catalogue["steps"]
    site = write_site(
        tmp_path, rest=rest, slots=sum(module.pin != "device" for module in app.modules.values())
    )
    assert not forecast(load_site(site)).shortages
    with trials.simulate(site, 14, tmp_path / "t") as trial:
        check_spans(trial, {"a": (0, 4), "b": (10, 14)})


def test_a_count_takes_the_first_users_or_makes_random_walkers(tmp_path):
    site = load_site(write_site(tmp_path, rest=f"{CROWD}count = 2\nspeedup = 2\n[[crowds]]\ncount = 2\n"))
    spans = [(walker.id, walker.start_s, walker.end_s) for walker in site.walkers]
    assert spans == [("ann", 0, 4), ("c-d", 1, 2), ("w1", 0, None), ("w2", 0, None)]


@pytest.mark.soak
def test_a_crowd_from_sumo_itself(tmp_path):
    quiet = ["--xml-validation", "never"]
    grid = ["--grid", "--grid.number", "2", "--sidewalks.guess", "-o", "net.xml"]
    subprocess.run([needs.program("netgenerate"), *grid, *quiet], cwd=tmp_path, check=True)
    people = "".join(
        f'<person id="p{n}" depart="{3 * n}"><walk from="A0B0" to="B0B1"/></person>' for n in range(3)
    )
    (tmp_path / "routes.xml").write_text(
        f'<routes>{people}<trip id="bus" depart="7" from="A0B0" to="B0B1"/></routes>'
    )
    site = write_site(tmp_path, slots=20)
    files = ["-n", "net.xml", "-r", "routes.xml", "--fcd-output", "crowd", "--end", "13"]
    subprocess.run(
        [needs.program("sumo"), *files, *quiet, "--xml-validation.net", "never"], cwd=tmp_path, check=True
    )
    with trials.simulate(site, 20, tmp_path / "t") as trial:
        check_spans(trial, {"p0": (0, 12), "p1": (3, 12), "p2": (6, 12), "bus": (7, 12)})


@pytest.mark.parametrize(
    ("rest", "said"),
    [
        (CROWD.replace("-37.8,", "-37.9,"), r"crowds\[0\]: the crowd in crowd is outside the site, 10.6 km"),
        (CROWD.replace("origin", "#"), "units of crowd are unclear.*origin"),
        (CROWD.replace("[-37.8, 144.96]", "[144.96, -37.8]"), "swapped"),
        (CROWD + "count = 4", "only 3 users"),
        (CROWD.replace('"crowd"', '"gone"'), "there is no file"),
        (CROWD + "start_s = 60", "starts at 60 s, when the trial has ended"),
        ("[[crowds]]\n", "no `file`"),
        ('[[walkers]]\nid = "a"\nstart_s = 5\nend_s = 5', "leaves before it has come"),
    ],
)
def test_a_bad_crowd_is_named(tmp_path, rest, said):
    with pytest.raises(InputError, match=said):
        trials.simulate(write_site(tmp_path, rest=rest), 10, tmp_path / "t")


def test_check_counts_those_who_never_come_in_range(tmp_path, capsys):
    site = write_site(tmp_path, TABLE + "far,100,900,0\nfar,110,910,0\n")
    assert main(["check", str(site)]) == 0
    assert "1 of its 4 walkers never come in range of a node (far)" in "".join(capsys.readouterr())


@pytest.mark.soak
def test_a_live_crowd_comes_and_goes(tmp_path):
    site = write_site(tmp_path, TABLE + "e,107,0,0\ne,110,1,1\nlate,200,0,0\nlate,201,1,1\n", slots=20)
    needs.fogtrail(
        "run", site, "--out", tmp_path / "t", "--seconds", 12, "--runtime", "process", "--no-influx"
    )
    with trials.open_trial(tmp_path / "t") as trial:
        check_spans(trial, {"ann": (0, 8), "c-d": (2, 4), "c1-gate": (6, 9), "e": (7, 10)})
