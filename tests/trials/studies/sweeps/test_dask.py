"""A real scheduler and workers on loopback. A mount namespace hides the client's folders from each worker."""

import contextlib
import json
import subprocess
import sys

import pytest

import trials
from tests import needs
from trials.cli import main

DASK = [sys.executable, "-m", "dask"]
HIDING = ["unshare", "--user", "--map-root-user", "--mount", "sh", "-c"]


@contextlib.contextmanager
def cluster(folder, hidden):
    contact, processes = folder / "scheduler.json", []
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    try:
        scheduler = [*DASK, "scheduler", "--port", "0", "--scheduler-file", contact, *common]
        processes.append(subprocess.Popen(scheduler, cwd=folder))
        needs.until(lambda: contact.exists() and contact.read_text().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        hide = "".join(f"mount -t tmpfs none '{path}' && " for path in hidden) + 'exec "$@"'
        worker = [*HIDING, hide, "sh", *DASK, "worker", address, "--nthreads", "1", "--no-nanny", *common]
        processes += [subprocess.Popen([*worker, "--local-directory", folder], cwd=folder) for _ in range(2)]
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_dask_gives_the_same_rows_though_a_worker_is_killed(park, tmp_path):
    needs.need(subprocess.run([*HIDING, "true"]).returncode == 0, "user namespaces")
    out = tmp_path / "out"
    out.mkdir()
    words = ["sweep", str(park), "--seconds", "8", "--seeds", "2", "--vary", "policy=maas,my.py:FatalOnce"]
    with cluster(tmp_path, [park.parent, out]) as (address, workers):
        assert main([*words, "--out", str(out / "dask"), "--scheduler", address]) == 0
        assert {worker.poll() for worker in workers} == {None, -9}
    assert main([*words, "--out", str(out / "here")]) == 0
    assert (out / "dask/results.csv").read_text() == (out / "here/results.csv").read_text()
    for folder in (out / "dask/runs").iterdir():
        with trials.open_trial(folder) as trial:
            assert trial.site.name == "park" and trial.summary["tasks"]["completed"] > 0


@pytest.mark.soak
def test_a_scheduler_that_does_not_answer_is_named(park, tmp_path):
    words = ["--seconds", 1, "--out", tmp_path / "s", "--scheduler", "tcp://127.0.0.1:1"]
    assert "no Dask scheduler answers" in needs.fogtrail("sweep", park, *words, status=2).stderr
