"""That the benchmarks run and report. What they measure is for reading, never for asserting."""

import json
import subprocess

from tests.needs import FOGTRAIL, fogtrail, program


def test_a_figure_comes_with_its_baseline_and_decides_the_exit_status():
    program("mosquitto")
    arguments = ["bench", "round-trip", "--runtime=process", "--rounds=1", "--seconds=0.5", "--json"]
    done = subprocess.run([*FOGTRAIL, *arguments], capture_output=True, text=True, check=False)
    figures = [json.loads(line) for line in done.stdout.splitlines()]
    assert [figure["at_most"] for figure in figures] == [2, 3], done.stderr
    assert all(figure["value"] > 0 and "bare echo" in figure["note"] for figure in figures)
    assert done.returncode == any(figure["value"] > figure["at_most"] for figure in figures)


def test_a_misspelt_benchmark_is_named():
    assert "round-trip" in fogtrail("bench", "roundtrip", status=2).stderr
