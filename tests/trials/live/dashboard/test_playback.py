import random

import pytest

from fogtrail.protocol.records import Event, Position
from tests import needs
from tests.trials.live.dashboard.rig import without_trails
from tests.trials.results.store.made_up import busy_trial, nodes, write_trial
from trials.live.dashboard import playback as playback_module
from trials.live.dashboard.frames import Focus
from trials.live.dashboard.playback import Playback
from trials.results.store.writer import Setup, TrialWriter


def loaded(folder):
    playback = Playback(folder)
    playback.load()
    return playback


def test_the_last_frame_agrees_with_the_summary_and_the_first_knows_no_future(site, tmp_path):
    playback = loaded(busy_trial(tmp_path / "trial", site))
    summary, last, first = playback.trial.summary, playback.frame(1e9, Focus()), playback.frame(0, Focus())
    assert last["totals"]["completed"] == summary["tasks"]["completed"] == 3000
    assert (last["totals"]["handovers"], last["totals"]["migrations"]) == (3, 3)
    assert last["totals"]["measured_mj"] == 20
    assert (first["totals"]["completed"], first["totals"]["migrations"], first["chart"]["points"]) == (
        0,
        0,
        [],
    )
    assert [playback.frame(t, Focus())["walkers"][0]["modules"] for t in (4.9, 5.1)] == [
        [("total", "gate")],
        [("total", "pond")],
    ]


def test_a_moment_is_the_same_however_it_was_reached(site, tmp_path):
    folder = busy_trial(tmp_path / "trial", site, ["w1"], seconds=45)
    times = [*range(0, 46, 3), 22.5]
    playing, seeking = loaded(folder), loaded(folder)
    played = {t: without_trails(playing.frame(t, Focus())) for t in sorted(times)}
    random.Random(1).shuffle(times)
    assert {t: without_trails(seeking.frame(t, Focus())) for t in times} == played


def test_a_node_falls_silent_when_its_statuses_end(site, tmp_path):
    statuses = [status for status in nodes(site, 60) if status.node != "pond" or status.t <= 20]
    playback = loaded(write_trial(tmp_path / "trial", site, statuses))
    assert [alert.about for alert in playback.frame(55, Focus())["alerts"]] == ["pond (35 s)"]
    assert playback.frame(21, Focus())["alerts"] == []


def test_a_seek_in_a_day_long_simulation_reads_only_a_little(site, tmp_path, monkeypatch):
    day_s, decoded = 86_400, []
    with TrialWriter.create(tmp_path / "trial", site, Setup("simulated")) as writer:
        writer.add_run("w1", 0, 100 * day_s, 0.0, 0.01, 12.0, 0.004, "gate")
        writer.add_all(Position(t, "w1", -37.8, 144 + t / 1e6) for t in range(0, day_s, 4))
        writer.add(Event(5, "note", "early"))
    playback, decode = loaded(tmp_path / "trial"), playback_module._decode
    monkeypatch.setattr(playback_module, "_decode", lambda body: decoded.append(body) or decode(body))
    frame = playback.frame(80_000, Focus(whole=True))
    assert frame["spots"]["w1"][-1] == (-37.8, 144.08)
    assert frame["totals"]["completed"] == 8_000_000
    assert [event["text"] for event in frame["events"]] == ["early"]
    assert len(decoded) < 10 and len(frame["chart"]["points"]) <= 180


def test_an_empty_trial_plays(site, tmp_path):
    frame = loaded(write_trial(tmp_path / "trial", site, [])).frame(5, Focus("nobody"))
    assert (frame["totals"]["latency_ms"], frame["spots"]) == (None, {})


@pytest.mark.parametrize(("content", "cause"), [(None, "is not a trial"), (b"junk" * 999, "cannot be read")])
def test_replay_refuses_what_is_not_a_trial(tmp_path, content, cause):
    if content:
        (tmp_path / "tables.sqlite").write_bytes(content)
    assert cause in needs.fogtrail("replay", tmp_path, status=2).stderr
