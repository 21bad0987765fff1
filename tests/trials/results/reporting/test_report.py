import json
import re
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from fogtrail.protocol.records import Event, Position, TasksLost
from tests import needs
from tests.trials.live.recording.rig import make_site, status, task
from tests.trials.results.store import made_up
from trials import open_trial
from trials.results.reporting import plots, style
from trials.results.reporting.page import Page, number
from trials.results.reporting.profile import Profile
from trials.results.reporting.report import write_report
from trials.results.store.totals import count
from trials.results.store.writer import Setup, TrialWriter

FIGURES = ["energy", "latency", "latency-tail", "migrations", "prediction", "time-spent", "timeline", "walks"]


@pytest.fixture(scope="module")
def reported(tmp_path_factory):
    root = tmp_path_factory.mktemp("report")
    folder = made_up.busy_trial(root / "<b>$x^$", make_site(root / "site"), ("w1", "_w2", "雨"))
    done = needs.fogtrail("report", folder)
    assert done.stdout == f"{folder / 'report.html'}\n"
    assert [line for line in done.stderr.splitlines() if "fonts lack some letters (雨)" not in line] == []
    return folder


def test_figures_come_as_svg_and_as_pdf_with_real_fonts(reported):
    assert sorted(path.name for path in (reported / "figures").iterdir()) == sorted(
        f"{name}.{kind}" for name in FIGURES for kind in ("svg", "pdf")
    )
    for name in FIGURES:
        pdf = (reported / "figures" / f"{name}.pdf").read_bytes()
        assert b"/FontFile2" in pdf
        assert b"/Type3" not in pdf
    assert {"_w2", "雨"} <= set(ElementTree.parse(reported / "figures/latency.svg").getroot().itertext())


def test_the_page_stands_alone_in_a_browser_and_keeps_text_as_text(reported, tmp_path):
    alone = tmp_path / "mailed.html"
    alone.write_bytes((reported / "report.html").read_bytes())
    with sync_playwright() as playwright:
        options = {"executable_path": needs.program("chromium"), "args": ["--disable-background-networking"]}
        page = playwright.chromium.launch(**options).new_page(offline=True)
        requests, complaints = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", complaints.append)
        page.goto(alone.as_uri())
        for width in (1280, 360):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate("[...document.images].filter(i => i.naturalWidth).length") == len(FIGURES)
        assert page.locator("script").count() == 0
        assert page.locator("h1").text_content() == "park <script>: <b>$x^$"
        cells = page.locator("td").all_text_contents()
        assert {text.replace("\r", "\n") for text in made_up.AWKWARD} <= set(cells)
        assert page.locator(".tiles b").all_text_contents()[:2] == ["3,000", "0"]
        assert {"480 ms", "1.50 s", "0.600 J", "measured (battery)"} <= set(cells)
        assert page.locator(".warning").count() == 0
    assert ([url for url in requests if not url.startswith("data:")], complaints) == ([alone.as_uri()], [])


def test_awkward_names_stay_text_in_a_figure():
    with style.paper_style():
        svg, _ = style.render(plots.estimates(["$x^$", "<script>", "a\0\nb"], [(1, 0, 2)] * 3, "ms"))
    assert {"$x^$", "<script>", "a  b"} <= set(ElementTree.fromstring(svg).itertext())


def test_what_is_missing_is_said_first_and_itemised(site, tmp_path):
    writer = TrialWriter.create(tmp_path / "out", site, Setup("field"))
    writer.add_all([task(0, 0), TasksLost(1, "w1", 1, 1, 4, "the buffer was full"), status(30, 5, 1, lost=4)])
    writer.add_all([Position(0, "w1", -37.7983, 144.961), Event(2, "overloaded", "busy", "warning")])
    writer.add_all([Event(3, "state-lost", "gone", "error"), Event(4, "gap", "asleep", "warning")])
    writer.close()
    html = write_report(tmp_path / "out").read_text()
    warnings = " ".join(re.findall(r'class="warning">(.*?)<', html))
    for said in (
        "never stopped",
        "bottleneck",
        "lost their state: 1",
        "page was hidden",
        "4 of 5 tasks have no result",
        "last counts of w1 are missing",
    ):
        assert said in warnings
    assert "the buffer was full" in html
    assert re.search(r"w1</td><td>position</td>.*?>0<.*?>30.0<", html)


def test_an_empty_trial_still_has_a_report(site, tmp_path):
    folder = made_up.write_trial(tmp_path / "out", site, [])
    html = write_report(folder, tmp_path / "elsewhere").read_text()
    assert "No task was completed" in html
    assert "fogtrail run site.toml --out ../again --seconds 10 --runtime docker" in html
    assert not (folder / "report.html").exists()


def test_runs_give_the_same_figures_as_their_tasks_one_by_one(site, tmp_path):
    fixes = [Position(second, "w1", -37.7983, 144.961 + second / 1e4) for second in range(0, 31, 3)]
    runs = [(0, 1234, 12.0), (1234, 7, 300.0), (1241, 1759, 20.0)]
    with TrialWriter.create(tmp_path / "bulk", site, Setup("simulated")) as writer:
        writer.add_all(fixes)
        for seq, size, latency_ms in runs:
            writer.add_run(
                "w1", seq, size, seq / 100, 0.01, latency_ms, 0.004, "gate", module_ms=1, queue_ms=0.5
            )
    tasks = [task(n / 100, n, latency_ms=ms) for seq, size, ms in runs for n in range(seq, seq + size)]
    made_up.write_trial(tmp_path / "single", site, fixes + tasks)
    bulk, single = (
        Profile(trial, count(trial)) for trial in map(open_trial, (writer.folder, tmp_path / "single"))
    )
    assert np.array_equal(bulk.over_time, single.over_time)
    assert bulk.over_time_ms(0.5)[[0, 123, 299]] == pytest.approx([12, 300, 20], rel=0.002)
    assert bulk.parts["all tasks"] == pytest.approx([3000, 14808 + 2100 + 35180 - 4500, 1500, 3000])
    for profile in (bulk, single):
        walk = profile.walks["w1"]
        expected_ms = [12] * 4 + [(34 * 12 + 7 * 300 + 259 * 20) / 300] + [20] * 5
        assert walk.latency_sums_ms / walk.tasks == pytest.approx(expected_ms, rel=0.005)
    assert "fogtrail simulate site.toml" in write_report(tmp_path / "bulk").read_text()


def test_numbers_keep_three_figures_and_unknown_is_not_zero(tmp_path):
    found = [number(value) for value in (None, float("nan"), 0.0, 0.004567, 12.345, 1234.5, 6000)]
    assert found == ["–", "–", "0", "0.00457", "12.3", "1,234", "6,000"]
    assert "&lt;i&gt;" in Page("<i>").write(tmp_path / "page.html", tmp_path / "figures").read_text()


MEASURE = """
import json, pathlib, resource, sys, time
started = time.monotonic()
from trials.results.reporting.report import write_report
write_report(pathlib.Path(sys.argv[1]))
peak_kb = int(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
print(json.dumps({"wall_s": time.monotonic() - started, "cpu_s": time.process_time(), "peak_mb": peak_kb / 1000}))
"""


@pytest.mark.soak
@pytest.mark.timeout(1800)
def test_ten_million_measured_tasks_report_in_linear_time_and_under_a_gigabyte(site, tmp_path):
    """Twenty walkers at 100 Hz, stored as the recorder stores them: a block for each quarter of a second."""
    costs, chance = {}, np.random.default_rng(0)
    for tasks in (1_000_000, 10_000_000):
        with TrialWriter.create(tmp_path / str(tasks), site, Setup("field")) as writer:
            writer.database.execute("PRAGMA synchronous = OFF")
            for first in range(0, tasks // 20, 25):
                for device in (f"w{index}" for index in range(20)):
                    for seq, ms in enumerate((10 + chance.lognormal(0, 1, 25)).tolist(), first):
                        writer.add(task(seq / 100, seq, device, ms))
                    writer.add(Position(first / 100, device, -37.7983, 144.961 + first * 1e-8))
                    if first % 100 == 0:
                        writer.add(status(first / 100, first, device=device))
                writer.commit()
        costs[tasks] = json.loads(subprocess.check_output([sys.executable, "-c", MEASURE, writer.folder]))
        print(tasks, costs[tasks], (writer.folder / "tables.sqlite").stat().st_size / tasks, "bytes a task")
    assert costs[10_000_000]["peak_mb"] < 1000
    assert costs[10_000_000]["cpu_s"] < 10 * costs[1_000_000]["cpu_s"]
