import html
import re

from fogtrail.protocol.records import LinkStatus, RadioStatus
from tests.trials.live.recording.rig import make_site
from trials.results.reporting.report import write_report
from trials.results.store.writer import Setup, TrialWriter


def row_of(page, name):
    rows = (re.findall(r"<t[dh][^>]*>(.*?)</t[dh]>", row) for row in page.split("<tr")[1:])
    return next(cells[1:] for cells in rows if cells and html.unescape(cells[0]) == name)


def test_signal_and_utilisation_add_up(tmp_path):
    links = [("gate", -60.0, 20.0)] * 10 + [(None, None, 0.0)] * 3 + [("pond", -70.0, 4.0)] * 8
    with TrialWriter.create(tmp_path / "trial", make_site(tmp_path / "site"), Setup("emulated")) as writer:
        writer.add_all(RadioStatus(float(t), "w1", *link) for t, link in enumerate(links))
        writer.add_all(LinkStatus(float(t), "radio", "gate", None, None, 2.0, 0.1, 1.0) for t in range(1, 21))
        # Idle for the first 15 s, and then full.
        writer.add_all(
            LinkStatus(float(t), "link", "gate", "hall", None, 8.0, 1.0, 90.0) for t in range(16, 21)
        )
        writer.finish()
    page = write_report(tmp_path / "trial").read_text()
    assert [float(cell.replace("−", "-")) for cell in row_of(page, "w1") if cell][:6] == [
        -60,
        -70,
        4,
        0,
        1,
        3,
    ]
    assert list(map(float, row_of(page, "gate → hall"))) == [25, 2, 100, 5, 90]
    assert list(map(float, row_of(page, "gate’s radio"))) == [10, 2, 10, 0, 1]
    assert "not measured" in page
    assert {"signal.svg", "links.pdf"} <= {path.name for path in (tmp_path / "trial/figures").iterdir()}
