import json
import re

import pytest
from msgspec import Raw, msgpack

from broker.telemetry import batch_format
from fogtrail.errors import InputError
from fogtrail.protocol.records import Event
from tests import needs
from tests.trials.live.recording.rig import TRACK, make_site, task
from tests.trials.results.store import made_up
from trials import open_trial
from trials.live.recording.importing import import_spools
from trials.results.store.erasure import erase
from trials.results.store.privacy import NameReplacer

MORE = """
[[walkers]]
id = "alice"
label = "Ms Liddell"
app = "ecg"
track = "home.gpx"
link_trace = "commute.csv"
[[faults]]
kind = "cut-link"
target = "alice"
"""


def test_nothing_of_a_participant_is_left_and_nothing_of_the_others_is_lost(tmp_path):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/home.gpx").write_text(TRACK.replace("144.9639", "144.96391234"))
    (tmp_path / "site/commute.csv").write_text("time_s,mbps,lon\n0,5,144.96391234\n1,6,144.964\n")
    site, out = make_site(tmp_path / "site", MORE), tmp_path / "out"
    records = [record for name in ("w1", "alice", "alice-b") for record in made_up.walk(name, 2)]
    records += [Event(1, "note", "Alice, Ms Liddell, met alice-b", data={"of": {"alice": 1}})]
    made_up.write_trial(out, site, [*records, task(3, 200, "alice", value="her heartbeat")])
    logs = {
        "device-alice.log": "up\n",
        "device-alice-b.log": "up\n",
        "gate.log": "alice/total up\nalice-b up\n",
    }
    for name, text in logs.items():
        (out / "logs" / name).write_text(text)
    (out / "report.html").write_text("alice")
    (out / "consent.txt").write_text("signed by Ms Liddell")
    others = [row for row in open_trial(out).rows("tasks") if row["device"] != "alice"]

    assert "consent.txt was left" in needs.fogtrail("trial", "erase", out, "alice").stderr

    (out / "consent.txt").unlink()
    trace = re.compile(rb"(?i)alice(?!-b)|Liddell|her heartbeat|144\.96391234")
    for path in out.rglob("*"):
        assert not trace.search(path.name.encode() + (path.read_bytes() if path.is_file() else b"")), path
    trial = open_trial(out)
    assert list(trial.rows("tasks")) == others
    assert ([walker.id for walker in trial.site.walkers], trial.site.faults) == (["w1"], ())
    assert {path.name: path.read_text() for path in (out / "logs").iterdir()} == {
        "device-alice-b.log": "up\n",
        "gate.log": "alice-b up\n",
    }
    assert "[erased], [erased], met alice-b" in (out / "report.html").read_text()
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["tasks"]["sent"], summary["handovers"], summary["telemetry"]["complete"]) == (
        400,
        2,
        True,
    )

    late = batch_format.Batch(
        "s", 0, "c", trial.facts.opened_unix_s, 0, Raw(msgpack.encode([task(1, 0, "alice")]))
    )
    (tmp_path / "saved").write_bytes(msgpack.encode([1, "device/alice", [late]]))
    assert import_spools(out, [tmp_path / "saved"])[0].added == 0
    assert erase(out, "alice").rows == 0
    with pytest.raises(InputError, match="Did you mean `w1`"):
        erase(out, "w11")


def test_only_whole_names_are_replaced():
    names = NameReplacer({"w1": "X", "w1-b": None, "(me)": "Y"})
    assert names.replace("w1, W1. w10 w1-b w1-c aw1 device/w1 (me)") == "X, X. w10 w1-b X-c aw1 device/X Y"
