"""The dashboard in real Chromium, as `fogtrail demo` and `fogtrail record` serve it."""

import json
import re
import signal
import ssl
import subprocess
from urllib.parse import parse_qs

import pytest
import segno
from playwright.sync_api import expect

from fogtrail.protocol.records import Event, Migration
from tests.device_client.web.chromium import chromium
from tests.needs import until
from tests.trials.live.dashboard.conftest import kept_to_loopback  # noqa: F401
from tests.trials.live.dashboard.fleet import Fleet
from tests.trials.live.dashboard.rig import PHONE, Room, ask, fits, probe, started
from trials import open_trial
from trials.live.dashboard.address import Address
from trials.live.phone.trust import fingerprint

expect.set_options(timeout=60_000)
NOTE = '=1+1, "rain"\n<script>alert(1)</script>'
DRAG_HERE = """(goal, walker) => {
  const { x, y, width, height } = goal.getBoundingClientRect();
  const there = { clientX: x + width / 2, clientY: y + height / 2 };
  for (const [type, spot] of [["pointerdown", {}], ["pointermove", there], ["pointerup", there]]) {
    document.querySelector(walker).dispatchEvent(new PointerEvent(type, { bubbles: true, pointerId: 1, ...spot }));
  }
}"""


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("home")) as browser:
        yield browser


def test_the_demo_prints_a_dashboard_that_works_and_ends_with_its_report(browser, tmp_path):
    out, log = tmp_path / "demo", tmp_path / "log"
    arguments = ["demo", "--out", out, "--seconds", 200, "--runtime", "process"]
    with log.open("w") as errors, started(*arguments, stdout=subprocess.PIPE, stderr=errors) as demo:
        url = until(lambda: re.search(r"dashboard: (\S+)\n", log.read_text()))[1]
        with probe(browser, url) as page:
            expect(page.locator("#total-latency")).to_contain_text(re.compile(r"\d"), timeout=120_000)
            expect(page.locator("#movers .walker")).to_have_count(3)
            page.get_by_label("Note").fill(NOTE)
            page.get_by_label("Note").press("Enter")

            row = page.locator("#walkers tbody tr").first
            walker, first = row.get_attribute("data-walker"), row.locator("td").nth(1).text_content()
            other = page.locator(f"#movers .node:not(.upper):not([data-node={first}])").last
            goal = other.get_attribute("data-node")
            # In one go, since the walker would run from under a real pointer.
            other.locator(".body").evaluate(DRAG_HERE, f"#movers [data-walker={walker}] .body")
            expect(row.locator("td").nth(1)).to_have_text(goal)
            expect(page.locator("#total-migrations dd")).to_have_text(re.compile(r"^[1-9]"))

            page.get_by_label(f"Kill {first}").click()
            expect(page.locator("#alerts")).to_contain_text(f"Node silent: {first}")
            page.set_viewport_size(PHONE)
            page.get_by_label(f"Restart {first}").click()
            expect(page.locator(f"#nodes tr[data-node={first}] .badge")).to_have_text("up")
            assert fits(page)
            page.get_by_role("button", name="Stop the trial").click()
            page.get_by_role("button", name="Stop", exact=True).click()
            expect(page.locator("#connection")).to_contain_text("has ended")
            shown = page.text_content("#total-completed dd")
        last_line = demo.communicate(timeout=120)[0].splitlines()[-1]
    assert last_line.split()[-1] == (out / "report.html").as_uri()
    assert shown == f"{json.loads((out / 'summary.json').read_text())['tasks']['completed']:,}"
    with probe(browser, last_line.split()[-1], PHONE) as report:
        assert NOTE in report.text_content("body") and fits(report)


def test_an_operator_runs_two_trials_under_two_policies_from_the_page(browser, tmp_path):
    def record(name, policy, migration):
        page.get_by_role("button", name="Start a trial").click()
        page.get_by_label("Name").fill(name)
        page.get_by_label("Policy").select_option(policy)
        page.get_by_label("Migration").select_option(migration)
        page.get_by_role("button", name="Start", exact=True).click()
        expect(page.locator("#heading")).to_contain_text(
            f"trial {name} · field · policy {policy} · {migration}"
        )

    def stop():
        page.get_by_role("button", name="Stop the trial").click()
        page.get_by_role("button", name="Stop", exact=True).click()
        expect(page.locator("#heading")).to_contain_text("not recording")

    with Fleet(tmp_path) as fleet:
        nodes, recorder, _ = fleet.start_nodes(), fleet.start_recorder(), fleet.start_walker()
        with probe(browser, fleet.url) as page:
            expect(page.locator("#nodes .badge")).to_have_text(["up", "up"])
            expect(page.locator("#walkers td.modules")).to_contain_text("echo on gate")
            record("first", "maas", "cold")
            nodes["pond"].kill()
            expect(page.locator("#alerts")).to_contain_text("Node silent: pond")
            fleet.start_node("pond")
            expect(page.locator("#events")).to_contain_text("pond has confirmed maas with cold migration")
            stop()

            record("second", "dapt", "precopy")
            page.get_by_label("Drain gate").click()
            expect(page.locator("#events")).to_contain_text("echo moved, gate → pond")
            page.get_by_label("Undrain gate").click()
            expect(page.locator("#nodes .badge")).to_have_text(["up", "up"])

            page.get_by_role("button", name="Enrol a phone").click()
            expect(page.locator("#trust pre")).to_have_text(fingerprint(fleet.local.hub.authority_der))
            page.get_by_role("button", name="Next").click()
            page.get_by_label("Device id").fill("ada")
            page.get_by_role("button", name="Make a code").click()
            shown = page.get_by_alt_text("The enrolment QR code").get_attribute("src")
            page.get_by_role("button", name="Close").click()
            expect(page.locator("#enrol img")).to_have_count(0)
        recorder.send_signal(signal.SIGINT)
        assert recorder.wait(60) == 0

    port = int(re.search(r":(\d+)/trust", fleet.log("record"))[1])
    link = fleet.local.hub.enrol("ada", port=port).link
    assert shown == segno.make(link, micro=False).svg_data_uri(scale=6, light="#fff")
    secret = parse_qs(link.partition("#")[2])["secret"][0].encode()
    written = [*tmp_path.glob("*.log"), *(path for path in fleet.out.rglob("*") if path.is_file())]
    assert not [path for path in written if secret in path.read_bytes()]
    with open_trial(fleet.out / "first") as first, open_trial(fleet.out / "second") as second:
        assert (first.summary["policy"], first.summary["migration"], first.site.policy) == (
            "maas",
            "cold",
            "maas",
        )
        told = [(e.kind, e.node) for e in first.records(Event) if e.kind.startswith("policy")]
        assert told == [("policy", None), ("policy-differs", "pond"), ("policy-confirmed", "pond")]
        assert second.summary["policy"] == "dapt"
        assert {move.mode for move in second.records(Migration)} == {"precopy"}


def test_a_hub_serves_https_with_a_token_that_outlives_a_restart(tmp_path, kept_to_loopback):  # noqa: F811
    hub, tokens = Fleet(tmp_path).local.hub, []
    tls = ssl.create_default_context(cadata=hub.authority_pem)
    for _ in range(2):
        with Room(
            hub.site, hub.locate, trials=tmp_path / "out", address=Address("0.0.0.0", 0), hub=hub
        ) as room:
            assert room.url.startswith("https://127.0.0.1:")
            tokens.append(room.url.partition("#token=")[2])
            assert ask(room.url, "api/stream", tls=tls)[0] == 403
            assert ask(room.url, "api/stream", tls=tls, Authorization=f"Bearer {tokens[0]}")[0] == 200
    assert tokens[0] == tokens[1]
