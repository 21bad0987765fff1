"""What a walker meets, against one real node."""

import contextlib
import itertools
import json
import re

import pytest
from playwright.sync_api import Error

from fogtrail.modules.values import decode
from fogtrail.protocol.records import DeviceStatus, Event, Position, TaskDone
from provisioning.fleet.enrolment import revoke
from provisioning.fleet.folder import Fleet
from tests.device_client.web.chromium import chromium
from tests.device_client.web.field import SITE_NAME, Field, write_site
from tests.device_client.web.phone import Phone
from tests.needs import fogtrail
from trials.live.recording.recorder import Setup
from trials.results.store.writer import TrialWriter

IPHONE = (
    "Mozilla/5.0 (iPhone; CPU iPhone OS 18_0 like Mac OS X) AppleWebKit/605.1.15 Version/18.0 Safari/604.1"
)
# Safari's rule: it asks only during a tap.
IOS_MOTION = """
Object.defineProperty(navigator, "maxTouchPoints", { value: 5 });
DeviceMotionEvent.requestPermission = async () => {
  if (window.event?.type !== "click") throw new DOMException("needs a gesture", "NotAllowedError");
  return "denied";
};"""
NOTE_WAKE_LOCKS = """
const request = navigator.wakeLock.request.bind(navigator.wakeLock);
navigator.wakeLock.request = async (type) => (window.wakeLock = await request(type));"""
# Safari's rule: the first after each load only during a tap.
SAFARI_WAKE_LOCKS = """
const request = navigator.wakeLock.request.bind(navigator.wakeLock);
navigator.wakeLock.request = async (type) => {
  if (!window.wakeLock && window.event?.type !== "click") throw new DOMException("needs a tap", "NotAllowedError");
  return (window.wakeLock = await request(type));
};"""
# No telemetry gets through, until the page connects anew.
MUTE_TELEMETRY = """() => {
  const send = WebSocket.prototype.send;
  WebSocket.prototype.send = function (bytes) {
    window.muted ??= this;
    if (this !== window.muted || !new TextDecoder().decode(bytes).includes("/telemetry/")) send.call(this, bytes);
  };
}"""
FILL_STORAGE = """() => {
  IDBObjectStore.prototype.put = () => { throw new DOMException("full", "QuotaExceededError"); };
}"""


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    folder = tmp_path_factory.mktemp("field")
    with contextlib.closing(Field(folder, write_site(folder, {"gate": 0}))) as field:
        field.start_nodes()
        field.start_recording()
        yield field


@pytest.fixture(scope="module")
def browser(field):
    with chromium(field.folder, field.download_certificate()) as browser:
        yield browser


@pytest.fixture
def new_phone(browser):
    yield lambda **options: Phone(browser, **options)
    for context in browser.contexts:
        context.close()


def start(phone, field, name, app="counting"):
    phone.open(field.enrol(name, app).link)
    phone.tap("I agree, start")
    return phone


def assert_exact_after_stopping(phone, field, name):
    phone.tap("Stop")
    phone.until_state("stopped")
    (last,) = phone.until(lambda: field.recorded(DeviceStatus, name, final=True))
    totals = [{"total": f"<i>{total}</i>"} for total in itertools.accumulate(range(last.sent))]
    assert [decode(task.value) for task in field.recorded(TaskDone, name)] == totals != []


def test_nothing_is_measured_before_consent_and_text_stays_text(field, new_phone):
    phone = new_phone()
    phone.page.add_init_script("navigator.geolocation.watchPosition = () => (window.isWatched = true)")
    phone.open(field.enrol("zoë", "counting").link)
    assert SITE_NAME in phone.page.inner_text("body")
    assert "secret" not in phone.page.url
    assert not phone.frames and not phone.page.evaluate("window.isWatched")
    phone.tap("I agree, start")
    phone.until_recording()
    assert "<i>" in phone.text("result") + phone.text("more")
    assert phone.page.evaluate("window.isWatched")
    assert_exact_after_stopping(phone, field, "zoë")

    phone.page.reload()
    phone.until_state("stopped")
    assert not phone.page.evaluate("window.isWatched")
    phone.tap("I agree, walk again")
    phone.until(lambda: len({task.session for task in field.recorded(TaskDone, "zoë")}) == 2)


def test_time_hidden_or_asleep_is_a_gap_and_the_wake_lock_returns(field, new_phone):
    phone = new_phone()
    phone.page.add_init_script(NOTE_WAKE_LOCKS)
    start(phone, field, "bo").until_recording()
    # Offline first, so that some tasks are sure to span the gap.
    phone.context.set_offline(True)
    phone.until_advice("offline")
    # More than a result that is still on its way could answer.
    phone.until(lambda: int(re.search(r"(\d+) waiting", phone.text("tally"))[1]) >= 10)
    phone.set_hidden(True)
    phone.page.evaluate("wakeLock.release()")
    phone.until(lambda: not phone.page.evaluate("navigator.locks.query().then(locks => locks.held.length)"))
    pass_ten_minutes = "() => { const now = Date.now; Date.now = () => now() + 600_000; }"
    phone.page.evaluate(pass_ten_minutes)
    phone.context.set_offline(False)
    phone.set_hidden(False)
    (hidden,) = phone.until(lambda: field.recorded(Event, "bo", kind="gap"))
    phone.until(lambda: not phone.page.evaluate("wakeLock.released"))
    # A sleeping phone's monotonic clock may stop, with no word to the page.
    phone.page.evaluate(pass_ten_minutes)
    (asleep,) = phone.until(lambda: field.recorded(Event, "bo", kind="gap")[1:])
    assert_exact_after_stopping(phone, field, "bo")
    assert hidden.data["count"] > 0
    assert 600 <= hidden.data["seconds"] < 660 and 600 <= asleep.data["seconds"] < 660
    assert max(task.latency_ms for task in field.recorded(TaskDone, "bo")) < 60_000


def test_a_tap_regains_the_wake_lock_after_a_reload_and_mobile_data_is_named(field, new_phone):
    phone = new_phone()
    phone.page.add_init_script(SAFARI_WAKE_LOCKS)
    start(phone, field, "al").until_recording()
    assert phone.page.evaluate("wakeLock.released") is False and not phone.advice
    phone.page.reload()
    phone.until_advice("wake-needs-tap")
    phone.tap("Keep the screen on")
    phone.until(lambda: not phone.advice and phone.page.evaluate("window.wakeLock?.released === false"))
    phone.page.evaluate("void Object.defineProperty(navigator.connection, 'type', { value: 'cellular' })")
    phone.context.set_offline(True)
    phone.until_advice("mobile-data")
    phone.context.set_offline(False)
    phone.until_recording()
    assert_exact_after_stopping(phone, field, "al")


def test_a_second_tab_waits_and_takes_over_when_the_first_closes(field, new_phone):
    phone = start(new_phone(), field, "cy")
    phone.until_recording()
    first, sockets = phone.page, []
    phone.new_tab()
    phone.page.on("websocket", lambda socket: sockets.append(socket))
    phone.page.goto(field.enrol("cy", "counting").link)
    phone.until_state("other-tab")
    assert not sockets
    first.close()
    phone.until_recording()
    assert_exact_after_stopping(phone, field, "cy")


def test_nothing_is_sent_that_could_not_be_stored(field, new_phone):
    phone = new_phone()
    phone.open(field.enrol("di", "steps").link)
    phone.page.evaluate(FILL_STORAGE)
    phone.tap("I agree, start")
    phone.until_advice("storage-full")
    phone.until(lambda: any(b"/presence/" in frame for frame in phone.frames))
    phone.walk_for(0.5)
    assert not any(b'"attach"' in frame for frame in phone.frames)

    phone.page.reload()
    phone.tap("I agree, start")
    phone.until_recording()
    phone.page.evaluate(FILL_STORAGE)
    phone.until_advice("storage-full")
    phone.walk_for(0.5)
    phone.page.reload()
    phone.until_recording()
    phone.tap("Stop")
    phone.until_state("stopped")
    # `readings` fails if a number went out before the reload, and again with other samples after it.
    assert [task.seq for task in field.recorded(TaskDone, "di")] == [*range(len(phone.readings()))]


def test_stopping_out_of_range_keeps_the_readings_until_a_node_answers(field, new_phone):
    phone = start(new_phone(), field, "ed")
    phone.until_recording()
    phone.context.set_offline(True)
    phone.east_m = phone.goal_m = 500
    phone.until_advice("no-coverage")
    phone.tap("Stop")
    phone.until_state("stopping")
    phone.context.set_offline(False)
    phone.until_state("stopped")
    (last,) = phone.until(lambda: field.recorded(DeviceStatus, "ed", final=True))
    assert last.completed == last.sent == len(field.recorded(TaskDone, "ed"))


def test_records_that_cannot_be_sent_go_by_a_file(field, new_phone, tmp_path):
    phone = new_phone(has_motion=False)
    phone.open(field.enrol("eli", "counting").link)
    phone.page.evaluate(MUTE_TELEMETRY)
    with TrialWriter.create(
        tmp_path / "trial", field.site, Setup("field", "process", "mosquitto", None)
    ) as writer:
        phone.tap("I agree, start")
        phone.until_recording()
        phone.tap("Stop")
        phone.until_state("sending")
        writer.finish()
    with phone.page.expect_download() as download:
        phone.tap("Save a file")
    fogtrail("trial", "import", tmp_path / "trial", download.value.path())
    tasks = json.loads((tmp_path / "trial" / "summary.json").read_text())["tasks"]
    assert tasks["completed"] == tasks["sent"] == int(phone.text("tally").split()[0])


def test_withdrawing_drops_what_is_unsent_tells_the_operator_and_forgets_the_code(field, new_phone):
    phone = start(new_phone(), field, "flo")
    phone.until_recording()
    phone.tap("Withdraw")
    phone.until_state("withdraw")
    phone.page.evaluate(MUTE_TELEMETRY)
    phone.east_m = phone.goal_m = 50
    phone.walk_for(1)
    phone.tap("Yes, withdraw")
    phone.until_state("told")
    assert phone.until(lambda: field.recorded(Event, "flo", kind="withdrawn"))
    assert len({position.lon for position in field.recorded(Position, "flo")}) <= 1
    assert phone.page.evaluate("async () => [localStorage.length, await indexedDB.databases()]") == [0, []]
    phone.page.reload()
    phone.until_state("unenrolled")


def test_a_phone_whose_clock_is_behind_its_last_walk_still_walks(field, new_phone):
    ahead = new_phone()
    ahead.page.add_init_script("{ const now = Date.now; Date.now = () => now() + 3600e3; }")
    start(ahead, field, "ida").until_recording()
    assert_exact_after_stopping(ahead, field, "ida")
    ahead.context.close()
    start(new_phone(), field, "ida").until_recording()


def test_of_two_phones_with_one_code_the_earlier_stops_and_says_why(field, new_phone):
    earlier, later, link = new_phone(), new_phone(), field.enrol("jo", "counting").link
    for phone in (earlier, later):
        phone.open(link)
    earlier.tap("I agree, start")
    earlier.until_recording()
    later.tap("I agree, start")
    earlier.until_state("stopped")
    earlier.until_advice("code-in-use")
    later.until_recording()


def test_a_revoked_phone_says_so_and_stops_measuring(field, new_phone):
    phone = new_phone()
    phone.page.add_init_script("navigator.geolocation.clearWatch = (id) => (window.cleared = id)")
    start(phone, field, "gus").until_recording()
    revoke(Fleet.open(field.local.fleet.folder), ["gus"])
    phone.until_state("revoked")
    assert phone.page.evaluate("window.cleared")


def test_no_room_and_no_fix_are_explained(field, new_phone):
    phone = start(new_phone(east_m=None), field, "hal", "vast")
    phone.until_advice("no-room")
    phone.until_advice("no-fix")
    assert phone.text("gps") == "none"


def test_refused_permissions_are_explained(field, new_phone):
    phone = start(new_phone(permissions=(), has_motion=False), field, "ida", "steps")
    phone.until(lambda: phone.advice == ["location-denied", "motion-denied"])
    phone.look("advice-denied")


def test_an_iphone_is_asked_for_motion_within_a_tap(field, new_phone):
    phone = new_phone(has_motion=False, user_agent=IPHONE)
    phone.page.add_init_script(IOS_MOTION)
    start(phone, field, "jo", "steps").until_advice("motion-denied-ios")
    phone.page.reload()
    phone.until_advice("motion-needs-tap")
    phone.tap("Allow motion")
    phone.until_advice("motion-denied-ios")


def test_a_link_that_will_not_do_is_explained(field, new_phone):
    phone, link = new_phone(), field.enrol("kit", "ecg").link
    for wrong, state in (
        (link.partition("&secret")[0], "bad-link"),
        (link.replace("v=1", "v=2"), "newer"),
        (link, "unsuitable"),
    ):
        phone.page.goto("about:blank")
        phone.page.goto(wrong)
        phone.until_state(state)
    assert "--app steps" in phone.text("detail")


def test_a_phone_that_does_not_trust_the_site_is_led_to_its_certificate(new_phone, tmp_path):
    with contextlib.closing(Field(tmp_path, write_site(tmp_path, {"gate": 0}))) as other:
        phone = new_phone(has_motion=False)
        with pytest.raises(Error, match="ERR_CERT_AUTHORITY_INVALID"):
            phone.page.goto(other.enrol("lu").link)
        phone.page.click("#details-button")
        phone.page.click("#proceed-link")
        phone.page.wait_for_selector("[data-advice=untrusted]")
        phone.look("advice-untrusted")
        phone.page.get_by_role("link", name="Install the certificate").tap()
        phone.page.wait_for_selector(".fingerprint")
        phone.look("trust")
        phone.page.get_by_text("iPhone or iPad").tap()
        phone.look("trust-iphone")
        with phone.page.expect_download() as download:
            phone.page.get_by_role("link", name="Download the certificate").tap()
        assert download.value.path().read_bytes() == other.hub.authority_der


@pytest.mark.soak
def test_a_backlog_of_large_results_does_not_pass_for_a_dead_node(field, new_phone):
    phone = start(new_phone(has_motion=False), field, "max", "wordy")
    phone.until_recording()
    phone.context.set_offline(True)
    phone.until_advice("offline")
    phone.tap("Stop")
    phone.context.set_offline(False)
    phone.until_state("stopped")
    (last,) = phone.until(lambda: field.recorded(DeviceStatus, "max", final=True))
    assert last.completed == last.sent == len(field.recorded(TaskDone, "max"))


def test_a_result_larger_than_any_message_reaches_the_phone(field, new_phone):
    phone = start(new_phone(has_motion=False), field, "bo", "bulky")
    phone.until(lambda: field.recorded(TaskDone, "bo", seq=2))
    (large,) = field.recorded(TaskDone, "bo", seq=1)
    print(f"3 MiB took {large.latency_ms:.0f} ms")
    assert not field.recorded(Event, "bo", kind="module-error")


def test_the_walker_is_told_when_state_is_lost_and_a_reload_does_not_forget(field, new_phone):
    phone = start(new_phone(), field, "lu")
    # Long enough for a checkpoint, after which the phone no longer holds the first readings.
    phone.until(lambda: len(field.recorded(TaskDone, "lu")) > 60)
    field.kill("gate")
    field.start_nodes()
    phone.until_advice("state-lost")
    phone.page.reload()
    phone.until_advice("state-lost")
