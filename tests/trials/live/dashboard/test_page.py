"""The page in real Chromium."""

import contextlib
import http.server
import math
import signal
import subprocess
import threading

import pytest
from msgspec.structs import replace
from playwright.sync_api import expect

from fogtrail.errors import InputError
from fogtrail.geo import Point, distance_m
from fogtrail.protocol.records import Event, Migration, NodeStatus, PlacementChange, Position
from tests.needs import until
from tests.trials.live.dashboard.rig import LAPTOP, PHONE, Room, fits, probe, started
from tests.trials.live.recording.rig import status, task
from tests.trials.results.store.made_up import AWKWARD, busy_trial
from trials import open_trial
from trials.live.dashboard import scene
from trials.live.dashboard.address import Address
from trials.planning.paper import paper_site

expect.set_options(timeout=30_000)
MARKUP = '<img src=x onerror=alert(1)> "a", =1+1\n</svg><script>alert(2)</script>'


@pytest.fixture(autouse=True)
def patience(monkeypatch):
    """These nodes and walkers report once, however slow the machine is."""
    monkeypatch.setattr(scene, "SILENCE_S", 600)


def everyone(site):
    for node in site.nodes:
        yield NodeStatus(0, node.id, node.level, node.lat, node.lon, None, [], 1, 8, 1, cpu_percent=7.0)
    for index, walker in enumerate(site.walkers):
        near = site.nodes[index % len(site.nodes)]
        yield Position(0, walker.id, near.lat + 0.0005, near.lon)
        yield PlacementChange(0, walker.id, "total", near.id, near.id, 1, "placed", "controller")
        yield status(0, 1, device=walker.id, battery_percent=80.0)
        yield task(0, 0, walker.id)


def centre(page, selector):
    box = page.locator(f"#movers {selector} .body").bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def test_names_labels_and_notes_stay_text(browser, site, broker, tmp_path):
    labelled = {
        key: tuple(replace(each, label=MARKUP) for each in getattr(site, key)) for key in ("nodes", "walkers")
    }
    site = replace(site, name=MARKUP, **labelled)
    with Room(site, lambda _: broker, trial=tmp_path / "<b>trial") as room, probe(browser, room.url) as page:
        room.tell(*everyone(site), Event(0, MARKUP, MARKUP, "error"))
        room.tell(
            PlacementChange(0, "w1", MARKUP, MARKUP, "gate", 1, "placed", "other"), task(0, 1, value=MARKUP)
        )
        expect(page.locator("#walkers .result").first).to_have_text(MARKUP)
        typed = [text.rstrip("\r") for text in AWKWARD]
        for text in typed:
            page.get_by_label("Note").fill(text)
            page.get_by_label("Note").press("Enter")
            expect(page.get_by_label("Note")).to_have_value("")
        expect(page.locator("#events .note")).to_have_count(len(typed))
        assert sorted(page.locator("#events .note span").all_text_contents()) == sorted(typed)
        for selector in ("h1", "#nodes .id", "#walkers .name", ".alert p", ".walker title"):
            assert page.locator(selector).first.text_content() == MARKUP
        assert "trial <b>trial" in page.text_content("#heading")
        assert page.locator("main img, body script").count() == 0
    with open_trial(tmp_path / "<b>trial") as trial:
        assert [event.text for event in trial.records(Event) if event.kind == "note"] == typed


def test_the_map_is_to_scale_and_a_walker_can_be_dragged_and_a_node_killed(browser, site, broker, tmp_path):
    def kill(node):
        raise InputError(node, "is dead already", "Restart it.")

    drags, gate, pond = [], site.node["gate"], site.node["pond"]
    controls = {"drag": lambda *given: drags.append(given), "kill": kill}
    with (
        Room(site, lambda _: broker, trial=tmp_path / "t", **controls) as room,
        probe(browser, room.url) as page,
    ):
        room.tell(*everyone(site))
        expect(page.locator("#walkers .modules span")).to_have_text("total on gate")
        expect(page.locator("#total-energy")).to_have_text("Modelled energy4.00 mJ/task")
        expect(page.locator("#movers [data-node=gate] .pip")).to_have_count(1)
        page.get_by_label("Zoom out").click()
        apart_px = math.dist(centre(page, "[data-node=gate]"), centre(page, "[data-node=pond]"))
        px_per_m = page.locator("#scale").bounding_box()["width"] / int(
            page.text_content("#scale").split()[0]
        )
        assert apart_px / px_per_m == pytest.approx(distance_m(gate, pond), rel=0.01)
        assert float(page.get_attribute("circle.coverage", "r")) / px_per_m == pytest.approx(200, rel=0.01)

        page.mouse.move(*centre(page, ".walker"))
        page.mouse.down()
        page.mouse.move(*centre(page, "[data-node=pond]"), steps=3)
        page.mouse.up()
        ((walker, *place),) = until(lambda: drags)
        assert walker == "w1" and distance_m(Point(*place), pond) < 3

        room.tell(Migration(0, "w1", "total", "gate", "pond", "live", 500.0, 3.0, 10, 1, {}))
        expect(page.locator("#movers .move path")).to_have_count(1)
        expect(page.locator("#walkers .modules span")).to_have_text("total on pond")
        page.get_by_label("Kill gate").click()
        expect(page.locator("#toast")).to_have_text("gate: is dead already. Restart it.")


@pytest.mark.parametrize("viewport", [LAPTOP, PHONE], ids=["laptop", "phone"])
def test_a_crowd_fits_and_one_walker_can_be_picked_out(browser, broker, tmp_path, viewport):
    site = paper_site(1, 80)
    with (
        Room(site, lambda _: broker, trial=tmp_path / "t") as room,
        probe(browser, room.url, viewport) as page,
    ):
        room.tell(*everyone(site), Event(0, "no-fix", "w80 has no position", "warning", "w80"))
        expect(page.locator("#movers .walker")).to_have_count(80)
        expect(page.locator("#walkers .name").first).to_have_text("w80")
        assert fits(page) and page.locator(".walker text").count() == 0
        page.locator("#walkers .name").first.click()
        expect(page.locator(".walker text")).to_have_text("w80")
        expect(page.locator("#charts h2")).to_have_text("w80")
        page.get_by_label("Show all walkers").click()
        expect(page.locator(".walker text")).to_have_count(0)
        page.get_by_label("Dismiss: No position").click()
        expect(page.locator(".alert")).to_have_count(0)


def test_the_token_leaves_the_address_bar_and_a_dead_server_shows(
    browser, site, broker, tmp_path, kept_to_loopback
):
    with contextlib.ExitStack() as stack:
        room = stack.enter_context(
            Room(site, lambda _: broker, trial=tmp_path / "t", address=Address("0.0.0.0", 0))
        )
        url = kept_to_loopback(room.url)
        with probe(browser, url.partition("#")[0]) as page:
            expect(page.locator("#connection")).to_contain_text("needs its token")
            page.goto(url)
            expect(page.locator("h1")).to_have_text(site.name)
            assert "token" not in page.url
            page.reload()
            expect(page.locator("h1")).to_have_text(site.name)
            room.call(
                lambda: [each.transport.abort() for each in room.dashboard._server.runner.server.connections]
            )
            expect(page.locator("#connection")).to_contain_text("out of date")
            expect(page.locator("#connection")).to_be_hidden()
            stack.close()
            expect(page.locator("#connection")).to_contain_text("has ended")


@contextlib.contextmanager
def neighbour():
    """Another server on this machine, which notes what it is asked for."""
    asked = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_response(200)
            self.send_header("Content-Type", "image/svg+xml" if "svg" in self.path else "text/html")
            self.end_headers()
            self.wfile.write(b'<svg xmlns="http://www.w3.org/2000/svg" width="256" height="256"/>')

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", asked
        server.shutdown()


def test_a_page_from_another_port_gets_nothing(browser, room):
    attempts = """async (url) => {
      const body = JSON.stringify({ do: "note", text: "forged" });
      const json = { method: "POST", body, headers: { "Content-Type": "application/json" } };
      const tries = [fetch(url + "api/settings"), fetch(url + "api/order", json),
                     fetch(url + "api/order", { method: "POST", body, mode: "no-cors" })];
      return (await Promise.allSettled(tries)).map(({ status }) => status);
    }"""
    with neighbour() as (origin, _), probe(browser, origin) as page:
        assert page.evaluate(attempts, room.url) == ["rejected"] * 3
    room.tell(Event(0, "note", "ours"))
    assert [event["text"] for event in until(lambda: room.frame()["events"])] == ["ours"]


def test_replay_plays_seeks_and_lines_up_its_tiles(browser, site, tmp_path):
    folder, gate = busy_trial(tmp_path / "trial", site), site.node["gate"]
    with neighbour() as (origin, asked):
        options = ["--dashboard", 0, "--tiles", origin + "/{z}/{x}/{y}.svg", "--tiles-credit", "<b>ours"]
        with started("replay", folder, *options, stdout=subprocess.PIPE) as replay:
            with probe(browser, replay.stdout.readline().strip(), PHONE) as page:
                expect(page.locator("#played")).to_have_text("0:00 / 0:10")
                expect(page.locator("#credit")).to_have_text("<b>ours")
                assert fits(page) and page.locator("[data-order], #note:visible").count() == 0

                z = int(until(lambda: page.evaluate("0") or asked)[0].split("/")[1])
                x = (gate.lon + 180) / 360 * 2**z
                y = (1 - math.asinh(math.tan(math.radians(gate.lat))) / math.pi) / 2 * 2**z
                tile = page.locator(f'#tiles [src$="/{z}/{int(x)}/{int(y)}.svg"]').bounding_box()
                spot = tile["x"] + x % 1 * tile["width"], tile["y"] + y % 1 * tile["height"]
                assert math.dist(spot, centre(page, "[data-node=gate]")) < 1

                page.get_by_label("Speed").select_option("15")
                page.get_by_role("button", name="Play").click()
                expect(page.locator("#total-completed dd")).to_have_text("3,000")
                expect(page.locator("#energy-caption")).to_contain_text("measured")
                page.get_by_label("Time", exact=True).fill("3")
                expect(page.locator("#total-completed dd")).to_have_text("900")
                expect(page.locator("#total-migrations dd")).to_have_text("0")
                page.get_by_label("0:06 back").click()
                expect(page.locator("#total-migrations dd")).to_have_text("3")
            replay.send_signal(signal.SIGINT)
            assert replay.wait(30) == 0
