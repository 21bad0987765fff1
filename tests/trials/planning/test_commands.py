import math
import re
import subprocess
import sys

import pytest

from fogtrail.site_file import load_site
from tests.needs import fogtrail, shared
from trials.cli import main
from trials.planning.paper import paper_site
from trials.planning.templates import starter_files, write_new


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*args, status=0):
        capsys.readouterr()
        assert main(list(map(str, args))) == status
        return "".join(capsys.readouterr())

    return run


def edit(path, old, new):
    text = path.read_text()
    assert re.search(old, text)
    path.write_text(re.sub(old, new, text))


def test_the_starter_checks_without_matplotlib(command):
    command("init")
    script = "import sys; sys.modules['matplotlib'] = None; from trials.cli import main; exit(main())"
    printed = subprocess.check_output([sys.executable, "-c", script, "check", "site.toml"], text=True)
    assert "gate -> pond at 7 s -> oval at 23 s" in printed
    assert "32 MB take 4.0 s; it stays 16 s" in printed
    assert re.search(r"pond +office .* gate, oval", printed)
    assert "warning" not in printed


def test_init_overwrites_nothing_and_then_writes_nothing(command, tmp_path):
    (tmp_path / "walk.gpx").write_text("mine")
    assert "walk.gpx: already exists" in command("init", status=2)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    assert "no effect" in command("init", "new", "--devices", 3, status=2)


def test_the_paper_template_is_the_papers_site(command):
    command("init", "--template", "paper", "--seed", 2)
    written, built = load_site("site.toml"), paper_site(2)
    assert all(getattr(written, key) == getattr(built, key) for key in ("nodes", "walkers", "links", "area"))


def test_a_route_gets_nodes_that_cover_it(command):
    command("init", "new", "--route", shared("tracks/mapsource-multitrack.gpx"))
    printed = command("check", "new")
    assert "a median of" in printed
    command("init", "discs", "--route", shared("tracks/mapsource-multitrack.gpx"), "--range-m", 200)
    assert "expect 6 handovers" in command("check", "discs")
    assert "long gaps" in printed
    assert "warning" not in printed


def test_a_gap_and_a_full_node_are_warnings_and_are_drawn(command, tmp_path):
    command("init")
    edit(tmp_path / "site.toml", 'preset = "wifi-5"', "rates = [[-60, 10]]\nshadowing_db = 0")
    edit(tmp_path / "site.toml", "slots = 8", "slots = 1")
    edit(tmp_path / "site.toml", '"park"', "'$^$ <script>'")
    printed = command("check", "site.toml", "--plot", "plan.svg")
    assert re.search(r"gap in coverage: w1 is out of range from \d\.0 to \d+\.0 s", printed)
    assert "gate will run out of room" in printed
    picture = (tmp_path / "plan.svg").read_text()
    assert all(
        label in picture for label in ("gap in coverage", "short of room", "handover", "expected rate")
    )
    assert "<script>" not in picture
    assert "End it in .svg" in command("check", "site.toml", "--plot", "site.toml", status=2)


@pytest.mark.parametrize(
    ("file", "old", "new", "cause"),
    [
        ("walk.gpx", 'lat="-', 'lat="', "sign looks lost"),
        ("walk.gpx", 'lon="144', 'lon="140', "init --route"),
        ("walk.gpx", "</gpx>", "", "cut short"),
        ("modules.py", "def total", "def other", "no function `total`"),
        ("app.toml", '"counter"', '"countr"', "counter"),
        ("site.toml", 'policy = "lookahead"', 'policy = "dpat"', "site.toml, policy"),
        ("site.toml", 'track = "walk.gpx"', 'gpsd = "localhost:port"', "gpsd's address"),
        ("site.toml", 'name = "park"', 'name = "park"\narea = [2, 2, 1, 1]', "not a box"),
    ],
)
def test_check_names_what_is_wrong(command, tmp_path, file, old, new, cause):
    # Not through `init`, which would leave the unbroken module imported.
    write_new(tmp_path, starter_files())
    edit(tmp_path / file, old, new)
    assert cause in command("check", "site.toml", status=2)


def test_a_track_with_swapped_coordinates(command, tmp_path):
    (tmp_path / "walk.csv").write_text("lat,lon\n48.0,8.0\n48.001,8.0\n")
    command("init", "--route", "walk.csv")
    edit(tmp_path / "walk.csv", "lat,lon", "lon,lat ")
    assert "look swapped" in command("check", "site.toml", status=2)


@pytest.mark.parametrize("spacing", [1e-6, 1e-2], ids=["dense", "sparse"])
def test_the_distances_that_check_works_out_grow_with_the_nodes(command, tmp_path, monkeypatch, spacing):
    def distances(count):
        rows = (f"{48 + spacing * (n // 40)},{11 + spacing * (n % 40)}\n" for n in range(count))
        (tmp_path / "nodes.csv").write_text("lat,lon\n" + "".join(rows))
        command("init", f"s{count}", "--nodes", "nodes.csv")
        calls = []
        with monkeypatch.context() as patch:
            patch.setattr(math, "asin", lambda x, asin=math.asin: calls.append(x) or asin(x))
            assert "more nodes" in command("check", f"s{count}")
        return len(calls)

    assert distances(1000) < 15 * distances(100)


@pytest.mark.parametrize("suffix", ["png", "svg"])
def test_names_in_any_script_give_at_most_one_plain_note(tmp_path, suffix):
    node = '[[nodes]]\nid = "入口"\nlevel = 1\nlat = 37.5\nlon = 127.0\n'
    (tmp_path / "site.toml").write_text(f'name = "서울 नदी $x^"\n{node}', encoding="utf-8")
    *notes, drew = fogtrail("check", tmp_path, "--plot", tmp_path / f"plan.{suffix}").stderr.splitlines()
    assert drew.startswith("Drew")
    assert len(notes) <= 1 and all(note.startswith("note: ") for note in notes)
