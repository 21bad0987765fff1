import pytest

from fogtrail.protocol.records import DeviceStatus, Position
from tests.trials.live.recording.rig import make_site
from tests.trials.results.reporting.test_links import row_of
from trials.results.reporting.report import write_report
from trials.results.store.writer import Setup, TrialWriter


@pytest.mark.parametrize(
    ("nearest_ms", "other_ms", "shares", "is_warned"),
    [(2.0, 9.0, [100, 0, 0], False), (4.0, 4.2, [0, 100, 0], True), (9.0, 2.0, [0, 0, 100], True)],
)
def test_the_report_says_when_the_nearest_node_is_not_the_quickest(
    tmp_path, nearest_ms, other_ms, shares, is_warned
):
    site = make_site(tmp_path / "site")
    near, other = site.nodes[:2]
    with TrialWriter.create(tmp_path / "trial", site, Setup("field")) as writer:
        for t in range(40):
            # Most answers from the controller wait behind its tasks.
            trips = {near.id: nearest_ms + 30 * (t % 5 > 0), other.id: other_ms}
            status = DeviceStatus(float(t), "w1", 1, "app", near.id, 0, 0, 0, node_rtt_ms=trips)
            writer.add_all([Position(float(t), "w1", near.lat, near.lon), status])
        writer.finish()
    page = write_report(tmp_path / "trial").read_text()
    section = page.partition(">Round trips to nearby nodes</h2>")[2]
    assert list(map(float, row_of(section, "w1")))[:6] == [4, nearest_ms, other_ms, *shares]
    assert ("says little about proximity" in page) == is_warned
