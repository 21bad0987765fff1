import csv
import random
import tomllib

import msgspec
import numpy as np
import pytest

from fogtrail.network.radio import PRESETS, RadioModel
from fogtrail.site import Radio
from tests.needs import shared
from trials.cli import main
from trials.studies.survey.sample_file import SurveyOptions, read_samples
from trials.studies.survey.survey import band_lines, bands, fit_survey

TRUTH = RadioModel(Radio(reference_dbm=-32, exponent=2.8, shadowing_db=5, rates=((-85, 2), (-60, 40))))


def made_up(count=3000, furthest_m=200, dropouts=0.0):
    """Two thirds of these places are too far to hear the node."""
    chance = random.Random(1)
    for _ in range(count):
        metres = chance.uniform(2, furthest_m)
        dbm = TRUTH.mean_dbm(metres) + chance.gauss(0, TRUTH.shadowing_db)
        is_heard = dbm >= TRUTH.edge_dbm and chance.random() >= dropouts
        yield round(metres, 1), round(dbm, 1) if is_heard else -100, round(TRUTH.mbps(dbm) * is_heard, 2)


def written(tmp_path, rows, header="distance_m,rssi_dbm,mbps"):
    path = tmp_path / "walk.csv"
    path.write_text(f"{header}\n" + "".join(",".join(map(str, row)) + "\n" for row in rows))
    return path


def survey(capsys, *args, status=0):
    assert main(["survey", *map(str, args)]) == status
    out, err = capsys.readouterr()
    return (msgspec.convert(tomllib.loads(out)["radio"], Radio) if out else None), err


@pytest.mark.parametrize("dropouts", [0, 0.25])
def test_it_finds_the_radio_although_weak_signals_were_not_heard(tmp_path, capsys, dropouts):
    radio, notes = survey(capsys, written(tmp_path, made_up(dropouts=dropouts)))
    assert radio.reference_dbm == pytest.approx(-32, abs=1.5)
    assert radio.exponent == pytest.approx(2.8, abs=0.1)
    assert radio.shadowing_db == pytest.approx(5, abs=0.3)
    assert ("drop-outs" in notes) == bool(dropouts)
    if not dropouts:
        for dbm in (-80, -70, -55):
            assert RadioModel(radio).mbps(dbm) == pytest.approx(TRUTH.mbps(dbm), rel=0.15)


def test_other_columns_and_units_give_the_same_table(tmp_path, capsys):
    plain, _ = survey(capsys, written(tmp_path, made_up(300)))
    rows = [(node, mbps * 125_000, dbm, m / 1000) for m, dbm, mbps in made_up(300) for node in "ab"]
    options = "--rssi-column", "level", "--mbps-column", "got", "--rate-unit", "B/s", "--where", "node=a"
    path = written(tmp_path, rows, "node,got,level,Distance (km)")
    other, notes = survey(capsys, path, *options, "--plot", tmp_path / "fit.svg")
    assert other == plain
    assert "distance from `Distance (km)`" in notes
    assert "throughput (Mbit/s)" in (tmp_path / "fit.svg").read_text()


def test_without_throughput_it_says_whose_rates_are_used(tmp_path, capsys):
    radio, notes = survey(capsys, written(tmp_path, (row[:2] for row in made_up(300)), "distance_m,rssi_dbm"))
    assert radio.rates is None and "those of the preset wifi-5" in notes


@pytest.mark.parametrize(
    ("header", "rows", "words"),
    [
        ("distance_m,rssi_dbm", [], "has no samples"),
        ("distance_m,rssi_dbm", [(5, -50), (50, -70)], "a fit needs 10"),
        ("distance_m,rssi_dbm", [(5, -50), (50, 70)], "line 3: a signal of 70 is not in dBm"),
        ("distance_m,rssi_dbm", [(5, -50), (-50, -70)], "line 3: -50 m is not a distance"),
        ("distance_m,rssi_dbm", [(20, -50 - n) for n in range(20)], "cannot show how they fall"),
        ("distance_m,rssi_dbm", [(n, n - 90) for n in range(5, 50)], "does not fall with distance"),
        ("distance_m,quality", [(5, 3), (50, 1)], "Name it with --rssi-column"),
        ("distance_m,rssi_dbm,mbps", [(5, -50, 3), (50, -70, -1)], "line 3: the throughput -1"),
        ("distance_m,rssi_dbm,throughput", [(5, -50, 3000)], "--rate-unit"),
        ("distance (furlongs),rssi_dbm", [(5, -50)], "is not known"),
    ],
)
def test_a_file_that_cannot_be_fitted_gets_one_message(tmp_path, capsys, header, rows, words):
    _, said = survey(capsys, written(tmp_path, rows, header), status=2)
    assert words in said and said.count("\n") == 1


def feup(sender):
    """The samples of one access point, and the lap of each. A lap goes to the east end and back to the west."""
    path, where = shared("radio/feup-ap1-ap2.csv"), {"senderId": sender, "isInLap": "1.0", "isIperfOn": "1.0"}
    options = SurveyOptions(mbps_column="nBytesReceived", rate_unit="B/s", where=tuple(where.items()))
    laps, lap, has_turned = [], 1, False
    for row in csv.DictReader(path.read_text().splitlines()):
        if where.items() <= row.items():
            east_m = float(row["receiverX"])
            lap, has_turned = (
                (lap + 1, False) if has_turned and east_m < -50 else (lap, has_turned or east_m > 50)
            )
            laps.append(lap)
    return read_samples(path, options)[0], np.array(laps)


@pytest.mark.parametrize(("preset", "sender"), [("wifi-2.4", "ap1"), ("wifi-5", "ap2")])
def test_a_preset_is_what_the_public_laps_give(preset, sender):
    radio = fit_survey(feup(sender)[0], sender).radio
    assert (radio.reference_dbm, radio.exponent, radio.shadowing_db, radio.rates) == PRESETS[preset]


@pytest.mark.parametrize("sender", ["ap1", "ap2"])
def test_the_odd_laps_predict_the_even_ones(sender):
    samples, laps = feup(sender)
    found = bands(fit_survey(samples.where(laps % 2 == 1), sender).radio, samples.where(laps % 2 == 0))
    print("", *band_lines(found), sep="\n")
    ratios = {band.from_m: band.model_mbps / band.measured_mbps for band in found if band.measured_mbps > 3}
    missed = {from_m: round(ratio, 1) for from_m, ratio in ratios.items() if not 1 / 1.5 < ratio < 1.5}
    # The one miss is published in docs/radio.md.
    assert len(ratios) >= 2 and missed == ({100: 0.6} if sender == "ap2" else {})
