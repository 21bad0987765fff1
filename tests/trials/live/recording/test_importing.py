import json

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec import Raw, msgpack

from broker.telemetry import batch_format
from broker.telemetry.spool import Spool
from fogtrail.errors import InputError
from fogtrail.protocol.records import Event, TasksLost
from tests import needs
from tests.trials.live.recording.rig import make_site, status, task
from tests.trials.results.store import made_up
from trials import open_trial
from trials.live.recording import points
from trials.live.recording.importing import import_spools
from trials.results.store import tables
from trials.results.store.schema import StoredStream
from trials.results.store.writer import Setup, TrialWriter


def batch(number, records, wall_s, dropped=0):
    return msgpack.encode(
        batch_format.Batch("s1", number, "boot-1", wall_s, dropped, Raw(msgpack.encode(records)))
    )


def spool_of(folder, *batches):
    spool = Spool(folder, "device/w1", 1 << 20)
    for entry in batches:
        spool.append(entry)
    spool.close()
    return folder


def stopped_trial(folder, site, *, met=False):
    """It lasted 100 s. If it met the device, that one's clock read 1000 at the start."""
    with TrialWriter.create(folder, site, Setup("field"), bounded=True) as writer:
        writer.facts.stopped_s = 100
        if met:
            writer.add_all([task(0, 0), status(0.5, 1)])
            writer.note_stream(
                "device/w1", "s1", StoredStream("boot-1", 0, offset_s=-1000, method="round trips")
            )
    return writer.facts.opened_unix_s


def test_a_spool_completes_a_trial_once_by_the_offset_that_the_recorder_knew(site, tmp_path):
    out = tmp_path / "out"
    stopped_trial(out, site, met=True)
    assert open_trial(out).summary["telemetry"]["unfinished_devices"] == ["w1"]
    rest = [task(1001, 1), task(1002, 2), status(1003, 3, final=True), Event(1500, "later", "another day")]
    spool_of(tmp_path / "card/var/spool", batch(0, [task(1000, 0)], 5), batch(1, rest, 5))
    said = needs.fogtrail("trial", "import", out, tmp_path / "card").stdout
    assert said.startswith("device/w1: 3 added, 1 already there, 1 from outside the trial, 0 malformed")
    assert import_spools(out, [tmp_path / "card"])[0].added == 0
    assert [(row["seq"], row["due_s"]) for row in open_trial(out).rows("tasks")] == [(0, 0), (1, 1), (2, 2)]
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["tasks"]["completed"], summary["telemetry"]["complete"]) == (3, True)


def test_a_clock_never_met_falls_back_on_the_wall_clock_which_can_be_corrected(site, tmp_path):
    out = tmp_path / "out"
    wall_s = stopped_trial(out, site) - 1000 - 3600
    spool = spool_of(
        tmp_path / "spool", batch(0, [task(1007, 0)], wall_s), batch(1, [status(1009, 5)], wall_s, 4)
    )
    refused = needs.fogtrail("trial", "import", out, spool, status=1)
    assert "made from -3593.0 to -3591.0 s by its own wall clock" in refused.stdout
    assert "--shift-s" in refused.stderr
    assert import_spools(out, [spool], 3600, dry_run=True)[0].added == 2
    assert not list(open_trial(out).rows("tasks"))
    import_spools(out, [spool], 3600)
    trial = open_trial(out)
    assert next(trial.rows("tasks"))["due_s"] == pytest.approx(7, abs=0.5)
    assert [row["kind"] for row in trial.rows("events")] == ["clock-unknown", "telemetry-dropped"]
    gaps = trial.summary["telemetry"]
    assert (gaps["dropped_records"], gaps["unrecorded_tasks"], trial.summary["tasks"]["lost"]) == (4, 4, 4)
    assert gaps["timed_by_wall_clock"] == ["device/w1"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"hello", "is not a spool"), (msgpack.encode([2, "device/w1", []]), "newer"), (None, "no spooled")],
)
def test_what_is_no_spool_is_refused(site, tmp_path, content, cause):
    stopped_trial(tmp_path / "out", site)
    path = tmp_path / "saved"
    path.mkdir() if content is None else path.write_bytes(content)
    with pytest.raises(InputError, match=cause):
        import_spools(tmp_path / "out", [path])


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    site = make_site(tmp_path_factory.mktemp("site"))
    records = [*made_up.walk("w1", 2), *made_up.nodes(site, 1), TasksLost(1, "w1", 1, 5, 2, "full")]
    return site, [msgpack.decode(msgpack.encode(r)) for r in {type(r): r for r in records}.values()]


anything = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text() | st.binary(),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text() | st.integers(0, 9), inner, max_size=3)
    ),
    max_leaves=4,
)


@pytest.mark.fuzz
@given(
    st.lists(st.tuples(st.integers(0, 99), st.integers(0, 99), anything), max_size=12), st.binary(max_size=40)
)
def test_whatever_a_source_sends_leaves_a_readable_trial(tmp_path_factory, samples, changes, noise):
    site, originals = samples
    records = [list(record) for record in originals]
    for which, field, value in changes:
        records.append(list(originals[which % len(originals)]))
        records[-1][field % len(records[-1])] = value
    folder = tmp_path_factory.mktemp("fuzz")
    opened_s = stopped_trial(folder / "out", site)
    batches = [Raw(batch(0, records, opened_s + 10)), noise]
    (folder / "saved").write_bytes(msgpack.encode([1, "node/hall", batches]))
    (outcome,) = import_spools(folder / "out", [folder / "saved"])
    assert outcome.added + outcome.outside + outcome.malformed == len(records) + 1
    assert outcome.added >= len(originals)
    with open_trial(folder / "out") as trial:
        json.dumps([trial.summary, *([*trial.rows(table)] for table in tables.TABLES)], allow_nan=False)
        assert all(
            "=" in line for line in [*points.task_lines(trial, 0, 99), *points.record_lines(trial, 0, 99)]
        )
