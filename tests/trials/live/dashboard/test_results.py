import pytest

from fogtrail.modules.values import decode, encode
from tests.trials.live.recording.rig import task
from trials import open_trial
from trials.live.dashboard.history import LiveHistory
from trials.live.dashboard.result_text import result_text
from trials.live.dashboard.stored_history import StoredHistory
from trials.results.store.writer import Setup, TrialWriter


@pytest.mark.parametrize(
    ("value", "text"),
    [
        ({"track": {"people": [{"id": 3}, {"id": 5}], "seen": 5}}, "#3, #5 in view; 5 seen"),
        ({"track": {"people": [], "seen": 0}}, "nobody in view; 0 seen"),
        ({"counter": {"steps": 12, "cadence_spm": 108.123456789}}, "steps: 12, cadence_spm: 108.123"),
        ({"a": [None, "<i>"], "b": {"people": 1}}, "a: [null, <i>], b: {people: 1}"),
        ({"a": "x" * 999}, "x" * 159 + "…"),
        ({"a": bytes(120_000)}, "120 kB"),
    ],
)
def test_a_result_is_put_in_a_few_words(value, text):
    assert result_text(encode(value)) == text


def test_a_late_record_does_not_replace_a_newer_result():
    history, records = LiveHistory(0.3), [task(t, t) for t in (1, 3, 2)]
    for record in records:
        history.add_task(record, record.t, True)
    assert history.latest_result("w1", 4) == records[1].value and history.latest_result("w2", 4) is None


def test_a_replay_shows_the_result_that_had_arrived_by_then(site, tmp_path):
    writer = TrialWriter.create(tmp_path / "t", site, Setup("emulated"))
    for seq in range(9):
        writer.add(task(seq, seq, latency_ms=500.0, value=seq))
        if seq % 3 == 2:
            writer.commit()
    writer.close()
    with open_trial(tmp_path / "t") as trial:
        history = StoredHistory(trial, 8)
        shown = [history.latest_result("w1", at_s) for at_s in (0.4, 0.6, 3.4, 4.6, 8)]
    assert [value and next(iter(decode(value).values())) for value in shown] == [None, 0, 2, 4, 8]
