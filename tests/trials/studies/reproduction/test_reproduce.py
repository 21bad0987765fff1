import csv
import json
import random
import shutil

import msgspec
import pytest

from fogtrail.errors import InputError
from tests.released.checkout import V1
from trials.cli import main
from trials.studies.reproduction import claims, experiments
from trials.studies.reproduction.jobs import TIMES_S, Job, outcome_of, run_jobs
from trials.studies.sweeps import checksums


def test_workers_give_what_one_process_does_and_a_cut_journal_resumes(tmp_path, caplog):
    jobs, journal = (
        [Job(name, "eeg", 1000, 3, 5, site="small") for name in ("dapt", "optimal")],
        tmp_path / "runs",
    )
    expected = {job: outcome_of(job) for job in jobs}
    assert run_jobs(jobs, journal) == expected
    journal.write_bytes(journal.read_bytes()[:-9])
    with caplog.at_level("INFO"):
        assert run_jobs(jobs, journal) == expected
    assert "running 1 simulations" in caplog.text


def test_resuming_never_mixes_the_results_of_different_code(tmp_path, caplog):
    policy, journal = tmp_path / "my.py", tmp_path / "runs"
    policy.write_text("from edge_node.policies import Dapt\nclass Mine(Dapt): pass\n")
    ours, theirs = (Job(name, "eeg", 1000, 2, 1, site="small") for name in ("dapt", f"{policy}:Mine"))

    def kept(jobs, **changes):
        """Those of the jobs whose results are taken from the journal."""
        lines = [json.loads(line) for line in journal.read_text().split("\n")[1:]]
        journal.write_text("".join("\n" + json.dumps(line | {"outcome": {}} | changes) for line in lines))
        return [job for job, outcome in run_jobs(jobs, journal, 1).items() if not outcome]

    run_jobs([ours, theirs], journal, 1)
    assert kept([ours, theirs]) == [ours, theirs]
    policy.write_text(policy.read_text().replace("pass", "review_s = 1.0"))
    assert kept([ours, theirs]) == [ours]
    assert kept([ours, theirs], code="other") == [ours, theirs]
    assert "from another version of fogtrail" in caplog.text
    assert kept([ours, msgspec.structs.replace(ours, seed=1001)]) == []
    with pytest.raises(InputError, match="format 2 is newer"):
        kept([ours], format=2)


def test_a_sites_checksum_follows_the_files_that_it_names(tmp_path):
    site = shutil.copytree(V1 / "site", tmp_path / "site") / "site.toml"
    seen = {checksums.of_site(site), checksums.of_site(V1 / "site/site.toml")}
    assert len(seen) == 1
    for name in ("walk.gpx", "modules.py"):
        with site.with_name(name).open("a") as file:
            file.write("\n")
        seen.add(checksums.of_site(site))
    assert len(seen) == 3


def test_a_difference_is_claimed_only_when_the_seeds_agree():
    assert claims.change([9, 19, 29], [10, 20, 30]) == ("-5.0% (-5.0 to -5.0)", "lower")
    assert claims.change([5, 24, 29], [10, 20, 30])[1] == "no difference shown"


def check_folder(out):
    with (out / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0]) == ["experiment", "app", "policy", "devices", "seconds", "seed", "metric", "value"]
    assert len({(row["experiment"], row["app"]) for row in rows}) == 7 * 2
    assert {row["devices"] for row in rows if row["experiment"] == "size"} == {"10", "20", "40", "80", "160"}
    assert all(float(row["value"]) >= 0 for row in rows)
    page = (out / "report.html").read_text()
    assert page.count("<figure") == 7 and "12,302" in page


def test_the_table_and_the_report_have_every_experiment(tmp_path):
    """From made-up outcomes; the real ones take minutes."""
    names, chance = {name for names in experiments.METRICS.values() for name in names}, random.Random(0)
    lines = (
        {
            "format": 1,
            "job": msgspec.to_builtins(job),
            "outcome": {t: dict.fromkeys(names, chance.random()) for t in (0, *TIMES_S)},
        }
        for _, job, _ in experiments.readings(range(2))
    )
    (tmp_path / "runs.jsonl").write_text("\n".join(map(json.dumps, lines)))
    assert main(["reproduce", "--out", str(tmp_path), "--seeds", "2"]) == 2
    assert main(["reproduce", "--out", str(tmp_path), "--seeds", "2", "--resume"]) == 0
    check_folder(tmp_path)


@pytest.mark.soak
@pytest.mark.timeout(1800)
def test_one_seed_from_end_to_end(tmp_path):
    assert main(["reproduce", "--out", str(tmp_path), "--seeds", "1"]) == 0
    check_folder(tmp_path)
