"""A whole walk with the page in Firefox or WebKit, against real nodes. `make browsers` runs it in each."""

import contextlib
import itertools
import time

import pytest

from fogtrail.modules.values import decode
from fogtrail.protocol.records import DeviceStatus, Event, Handover, Position, TaskDone
from tests.device_client.web.field import ORIGIN, SITE_NAME, Field, write_site
from tests.device_client.web.phone import SET_HIDDEN
from tests.device_client.web.webdriver import BROWSER, driven_page

pytestmark = pytest.mark.soak


@pytest.mark.parametrize("browser", ["firefox", "webkit"] if BROWSER == "chromium" else [BROWSER])
def test_a_walk_is_exact_through_a_reload_a_hidden_page_and_a_dead_node(browser, tmp_path):
    field = Field(tmp_path, write_site(tmp_path, {"gate": 0, "pond": 60}))
    with contextlib.closing(field), driven_page(browser, tmp_path, ORIGIN) as page:
        field.start_nodes()
        field.start_recording()

        def until(condition, timeout_s=120):
            deadline = time.monotonic() + timeout_s
            while not (found := condition()):
                assert time.monotonic() < deadline, (
                    f"the screen says: {page.evaluate('document.body.innerText')}"
                )
                time.sleep(0.2)
            return found

        def text(name):
            return page.evaluate(f"document.querySelector('[data-text={name}]').textContent")

        def tap(label):
            until(lambda: [b for b in page.driver.find_elements("tag name", "button") if b.text == label])[
                0
            ].click()

        def hide():
            page.evaluate(SET_HIDDEN, True)
            until(lambda: not page.evaluate("navigator.locks.query().then(locks => locks.held.length)"))

        def goes_on():
            before = len(field.recorded(TaskDone, "zoë"))
            until(
                lambda: text("status") == "Recording" and len(field.recorded(TaskDone, "zoë")) > before + 40
            )

        page.goto(field.enrol("zoë", "counting").link)
        until(lambda: page.evaluate("document.body.dataset.state") == "consent")
        assert (
            SITE_NAME in page.evaluate("document.body.innerText") and "secret" not in page.driver.current_url
        )
        tap("I agree, start")
        goes_on()
        assert "<i>" in text("result") + text("more")

        hide()
        page.evaluate(SET_HIDDEN, False)
        goes_on()
        if browser == "webkit":
            # WebKitGTK hangs when it leaves a page that is in the middle of a walk. See docs/walker.md.
            hide()
        page.driver.refresh()
        goes_on()
        field.kill(text("node"))
        until(lambda: field.recorded(Handover, "zoë", reason="failure"))
        goes_on()

        tap("Stop")
        until(lambda: page.evaluate("document.body.dataset.state") == "stopped")
        (last,) = until(lambda: field.recorded(DeviceStatus, "zoë", final=True))
    totals = [{"total": f"<i>{total}</i>"} for total in itertools.accumulate(range(last.sent))]
    assert [decode(task.value) for task in field.recorded(TaskDone, "zoë")] == totals != []
    assert len(field.recorded(Event, "zoë", kind="gap")) >= 2
    assert any(status.node_rtt_ms for status in field.recorded(DeviceStatus, "zoë"))
    # WebKit's driver has no way to give it a position.
    assert bool(field.recorded(Position, "zoë")) == (browser == "firefox")
