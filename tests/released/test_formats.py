"""What users stored with a release must open whole in every later one. The fleet's test is with provisioning."""

import json
import shutil

from fogtrail.site_file import load_site
from tests.e2e.runs import json_lines
from tests.needs import fogtrail
from tests.released.checkout import V1
from trials import open_trial


def test_a_version_1_site_checks_and_gives_the_same_results(tmp_path):
    site = load_site(V1 / "site/site.toml")
    assert ([node.id for node in site.nodes], list(site.catalogue)) == (
        ["gate", "pond", "oval", "office"],
        ["starter"],
    )
    fogtrail("check", V1 / "site/site.toml")
    results = json_lines(fogtrail("app", "run", V1 / "site/app.toml", "--tasks", 3).stdout)
    assert [result["value"] for result in results] == [{"total": 0}, {"total": 0.1}, {"total": 0.39}]


def test_a_version_1_trial_opens_whole(tmp_path):
    folder = shutil.copytree(V1 / "trial", tmp_path / "trial")
    stored = json.loads((folder / "summary.json").read_text())
    with open_trial(folder) as trial:
        stored["tasks"]["skipped"] = 0
        assert {key: trial.summary[key] for key in stored} == stored
        rows = {table: list(trial.rows(table)) for table in ("tasks", "results", "migrations", "handovers")}
    assert len(rows["tasks"]) == stored["tasks"]["sent"] > 0
    assert (len(rows["handovers"]), len(rows["migrations"])) == (stored["handovers"], stored["migrations"])
    wanted = json_lines(fogtrail("app", "run", V1 / "site/app.toml", "--tasks", len(rows["tasks"])).stdout)
    assert [row["value"] for row in rows["results"]] == [line["value"] for line in wanted]
    fogtrail("report", folder)
    assert "image/svg+xml" in (folder / "report.html").read_text()
