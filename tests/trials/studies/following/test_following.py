from tests.needs import shared
from trials.studies.following.__main__ import main
from trials.studies.following.runs import HandoverOutcome, StudyFigures, StudyRun, figures_of
from trials.studies.following.tables import latency_table, prediction_table

RUN = StudyRun("walk.gpx", "along", 1, "steps", 200, 1000, 10_000, "lookahead", "standby")


def test_a_run_on_a_real_track_foresees_its_handovers():
    found = figures_of(RUN._replace(file=str(shared("tracks/Mojstrovka.gpx"))))
    assert found.handovers and all(each.was_foreseen and each.away_s <= 1 for each in found.handovers)
    assert found.sent_ahead - found.wasted >= 0.99 * len(found.handovers) and not found.lost


def test_the_tables_compare_with_the_best_other_policy():
    handovers = [HandoverOutcome(True, 50, 1), HandoverOutcome(False, 50, 20)]
    outcomes = {
        RUN._replace(policy=policy, seed=seed): StudyFigures(latency_ms + seed, 0, 1, 2, handovers, 3, 2)
        for policy, latency_ms in (("lookahead", 17.5), ("dapt", 30), ("maas", 19.5))
        for seed in (0, 1)
    }
    assert list(latency_table(outcomes))[2].endswith("| 2 | 18.0 | 30.5 | 20.0 | -10.0% (-10.0% to -10.0%) |")
    assert list(prediction_table(outcomes))[2].endswith("| 4 | 50% | 1.0 | 20.0 | 1.50 | 1.00 |")


def test_a_missing_track_is_refused_before_anything_runs(tmp_path, capsys):
    assert main([str(tmp_path / "none.gpx")]) == 2
    assert "cannot be read" in capsys.readouterr().err
