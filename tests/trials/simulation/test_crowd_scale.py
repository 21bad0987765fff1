"""How a simulation's time and memory grow with a crowd that SUMO wrote. Run it with `-s -m soak`."""

import os
import random
import subprocess
from xml.etree import ElementTree

import pytest

from fogtrail.geo import Point, moved
from tests import needs
from trials import open_trial

ORIGIN, SECONDS = Point(-37.8, 144.96), 120
OFFLINE = ["--xml-validation", "never"]


def write_crowd(folder, people):
    """They set out within the first minute, between random streets of a 600 m grid."""
    grid = ["--grid", "--grid.number", "7", "--grid.length", "100", "--sidewalks.guess", "-o", "net.xml"]
    subprocess.run([needs.program("netgenerate"), *grid, *OFFLINE], cwd=folder, check=True)
    edges = ElementTree.parse(folder / "net.xml").iter("edge")
    streets, chance = [edge.get("id") for edge in edges if not edge.get("function")], random.Random(0)
    walk = '<person id="p{}" depart="{:.2f}"><walk from="{}" to="{}"/></person>'
    walks = (walk.format(n, 60 * n / people, *chance.sample(streets, 2)) for n in range(people))
    (folder / "routes.xml").write_text(f"<routes>{''.join(walks)}</routes>")
    files = ["-n", "net.xml", "-r", "routes.xml", "--fcd-output", "fcd.xml", "--end", str(SECONDS)]
    quiet = [*OFFLINE, "--xml-validation.net", "never", "--no-step-log", "--no-warnings"]
    subprocess.run([needs.program("sumo"), *files, *quiet], cwd=folder, check=True)


def write_site(folder):
    places = [(1, x, y) for x in (100, 300, 500) for y in (100, 300, 500)] + [(2, 300, 300)]
    text = (
        f'name = "grid"\n[[crowds]]\nfile = "fcd.xml"\norigin = [{ORIGIN.lat}, {ORIGIN.lon}]\napp = "steps"\n'
    )
    for number, (level, x, y) in enumerate(places):
        at = moved(ORIGIN, x, y)
        text += f'[[nodes]]\nid = "n{number}"\nlevel = {level}\nlat = {at.lat}\nlon = {at.lon}\n'
        text += "slots = 5000\nmips = 1e6\n"
    (folder / "site.toml").write_text(text)


@pytest.mark.soak
@pytest.mark.timeout(1800)
def test_ten_times_the_crowd(tmp_path):
    for people in (200, 2000):
        (folder := tmp_path / str(people)).mkdir()
        write_crowd(folder, people)
        write_site(folder)
        words = ["simulate", "site.toml", "--seconds", str(SECONDS), "--out", "trial", "--no-report"]
        _, status, usage = os.wait4(subprocess.Popen([*needs.FOGTRAIL, *words], cwd=folder).pid, 0)
        with open_trial(folder / "trial") as trial:
            summary = trial.summary
        assert (status, summary["devices"], summary["tasks"]["lost"]) == (0, people, 0)
        cpu_s, tasks = usage.ru_utime + usage.ru_stime, summary["tasks"]["completed"]
        print(f"{people} people, {tasks:,} tasks: {cpu_s:.1f} s of CPU, {usage.ru_maxrss / 1024:.0f} MiB")
