"""Today's code reads the release's messages and files, and the release reads what today's code writes."""

import functools
import json
import shutil

import msgspec
import pytest

from broker.link import wire
from broker.telemetry import batch_format
from broker.telemetry.spool import Spool, read_spool, spool_owner
from fogtrail.errors import InputError
from fogtrail.modules import protocol
from fogtrail.protocol.records import AnyRecord
from fogtrail.site_file import load_site
from tests.device_client.web.conftest import bench  # noqa: F401
from tests.released.checkout import V1
from tests.released.describing import plain, within
from trials import open_trial
from trials.live.phone.files import page_files
from trials.live.recording import influx_export
from trials.live.recording.importing import import_spools
from trials.results.store.writer import Setup, TrialWriter
from trials.studies.reproduction import experiments
from trials.studies.reproduction.jobs import Job, run_jobs

SAMPLES = V1 / "release"
CONTENTS = json.loads((SAMPLES / "contents.json").read_text())
WIRE = {name: bytes.fromhex(text) for name, text in json.loads((SAMPLES / "wire.json").read_text()).items()}
pack = msgspec.msgpack.encode


def codec(name):
    lane = name.partition("/")[0]
    return {
        "presence": (wire.decode_presence, msgspec.json.encode),
        "delivery": (batch_format.decode_delivery, pack),
        "receipt": (batch_format.decode_receipt, pack),
        "frame": (
            functools.partial(msgspec.msgpack.decode, type=protocol.ModuleRequest | protocol.Reply),
            pack,
        ),
    }.get(lane) or (functools.partial(wire.decode, lane), lambda packets: next(wire.encode(lane, packets)))


def records_of(batch):
    return msgspec.msgpack.decode(batch.records, type=list[AnyRecord])


@pytest.mark.parametrize("name", WIRE)
def test_a_released_message_is_read_field_for_field(name):
    released = CONTENTS["wire"][name]
    assert within(plain(codec(name)[0](WIRE[name])), released) == released


def test_the_release_reads_todays_messages_and_spools(release, tmp_path):
    again = {name: codec(name)[1](codec(name)[0](payload)).hex() for name, payload in WIRE.items()}
    (tmp_path / "wire.json").write_text(json.dumps(again))
    for folder in (SAMPLES / "spool").iterdir():
        spool = Spool(tmp_path / "spool" / folder.name, spool_owner(folder), 1 << 20)
        for batch in map(batch_format.decode_batch, read_spool(folder)):
            spool.append(pack(msgspec.structs.replace(batch, records=msgspec.Raw(pack(records_of(batch))))))
        spool.close()
    assert release.read(tmp_path) == {key: CONTENTS[key] for key in ("wire", "spool")}


@pytest.mark.parametrize("source", CONTENTS["spool"])
def test_a_released_spool_goes_on_from_its_cursor(source, tmp_path):
    folder = shutil.copytree(SAMPLES / "spool" / source.partition("/")[2], tmp_path / "spool")
    spool, released = Spool(folder, source, 1 << 20), CONTENTS["spool"][source]
    batches = [records_of(batch_format.decode_batch(entry)) for entry in spool.peek(1 << 20)]
    spool.close()
    assert within(plain(batches), released) == released


def test_released_spools_and_a_phones_file_import_whole_into_a_trial_that_the_release_reads(
    release, tmp_path
):
    out = tmp_path / "trial"
    with TrialWriter.create(out, load_site(V1 / "site/site.toml"), Setup("field")) as writer:
        writer.facts.stopped_s = 100
    outcomes = import_spools(
        out, [SAMPLES / "spool", SAMPLES / "phone.saved"], writer.facts.opened_unix_s + 10
    )
    released = CONTENTS["spool"] | CONTENTS["phone.saved"]
    assert {each.source: each.added for each in outcomes} == {
        source: sum(map(len, batches)) for source, batches in released.items()
    }
    with open_trial(out) as trial:
        for table, theirs in release.read(tmp_path)["trial"].items():
            ours = plain(list(trial.rows(table)))
            assert len(ours) == len(theirs) > 0, table
            assert within(ours, theirs) == theirs


def test_the_release_reads_the_file_that_todays_phone_saves(release, bench, tmp_path):  # noqa: F811
    (script,) = (path for path in page_files() if path.endswith("/telemetry.js"))
    records = json.loads((SAMPLES / "phone.json").read_text())
    saved = bench.evaluate((SAMPLES / "save.js").read_text(), [records, script])
    (tmp_path / "phone.saved").write_bytes(bytes(saved))
    assert release.read(tmp_path) == {"phone.saved": CONTENTS["phone.saved"]}


def test_a_released_batch_of_simulations_is_read_and_the_release_reads_todays(release, tmp_path):
    journal = shutil.copyfile(SAMPLES / "runs.jsonl", tmp_path / "runs.jsonl")
    jobs = [msgspec.convert(job, Job) for job, _ in CONTENTS["runs.jsonl"]]
    outcomes = run_jobs(jobs, journal)
    assert plain(list(outcomes.items())) == CONTENTS["runs.jsonl"]
    assert journal.read_bytes() == (SAMPLES / "runs.jsonl").read_bytes()
    assert {name for names in experiments.METRICS.values() for name in names} <= outcomes[jobs[0]][5].keys()
    added = plain(list(run_jobs([msgspec.structs.replace(jobs[0], seed=1001)], journal).items()))
    found = release.read(tmp_path)["runs.jsonl"]
    assert found == [*CONTENTS["runs.jsonl"], *within(added, found[2:])]


def test_influx_cursors_are_read_unless_they_are_newer_or_damaged(tmp_path):
    assert (
        within(plain(influx_export.read_cursors(SAMPLES)), CONTENTS["influx.json"]) == CONTENTS["influx.json"]
    )
    (tmp_path / "influx.json").write_text('{"format": 1, "cursors": [{"url"')
    assert influx_export.read_cursors(tmp_path) == []
    (tmp_path / "influx.json").write_text('{"format": 2, "cursors": {}}')
    with pytest.raises(InputError, match="format 2 is newer"):
        influx_export.read_cursors(tmp_path)
