"""The worked example: every cell in order, in a new interpreter, as a kernel runs them."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import trials

NOTEBOOK = Path(__file__).parents[3] / "examples" / "notebook" / "study.ipynb"
SMALL = "SECONDS, SEEDS, GENERATIONS, CANDIDATES, LIVE_SECONDS = 10, 1, 1, 4, 2"


@pytest.mark.timeout(1800)
@pytest.mark.parametrize(
    "parameters", [SMALL, pytest.param("", marks=pytest.mark.soak)], ids=["small", "whole"]
)
def test_the_notebook_runs_from_a_crowd_to_a_live_trial(tmp_path, parameters):
    script = []
    for cell in json.loads(NOTEBOOK.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            script += [
                "".join(cell["source"]),
                parameters if "parameters" in cell["metadata"].get("tags", ()) else "",
            ]
    env = os.environ | {"TMPDIR": str(tmp_path), "MPLBACKEND": "agg"}
    subprocess.run([sys.executable, "-c", "\n".join(script)], cwd=NOTEBOOK.parent, env=env, check=True)
    (out,) = tmp_path.glob("fogtrail-study-*")
    assert (out / "latency.png").stat().st_size
    assert (out / "live" / "policy" / "learned.py").read_bytes() == (out / "learned.py").read_bytes()
    with trials.open_trial(out / "live") as live:
        assert live.summary["tasks"]["completed"] > 0 == live.summary["tasks"]["lost"]
        assert "policy-error" not in live.arrow("events")["kind"].to_pylist()
