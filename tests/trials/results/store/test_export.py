import csv
import io
import json

import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fogtrail.modules import values
from fogtrail.protocol.records import Event, Position
from tests import needs
from tests.trials.live.recording.rig import make_site, task
from tests.trials.results.store import made_up
from trials import cli, open_trial
from trials.results.store import formats, tables

VALUES = [-3, 0.1, None, "=1+1", b"\0\xff", float("nan"), {"a": [1, {2: "é"}]}, 2**64 - 1]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("export")
    site = make_site(root / "site", 'label = "Alice <A>"\n')
    records = [*made_up.walk("w1", 2), *made_up.walk("w10", 2), *made_up.nodes(site, 2), *made_up.notes()]
    records += [task(seq, seq, "zed", value=[value]) for seq, value in enumerate(VALUES)]
    records += [Position(60, "w1", -37.7983, 144.9611)]
    text = (
        "W1 (Alice <A>) left w10 at -37.79831, 144.96102, then 37°47'53\"S and lon 144,9612; it took 0.25 s"
    )
    records += [Event(30, "note", text, data={"who": ["w1"], "lat": -37.7983, "at": [144.961, -37.7983]})]
    return made_up.write_trial(root / "out", site, records)


@pytest.fixture
def export(folder, capsysbinary):
    def run(*options, status=0):
        assert cli.main(["export", str(folder), *map(str, options)]) == status
        return capsysbinary.readouterr()[bool(status)].decode()

    return run


def lines(text):
    return [json.loads(line) for line in text.split("\n")[:-1]]


@pytest.mark.parametrize("table", tables.TABLES)
def test_every_format_holds_the_same_rows(export, folder, table, tmp_path):
    rows = lines(export("--table", table, "--format", "jsonl"))
    assert rows == list(open_trial(folder).rows(table))
    cells = list(csv.DictReader(io.StringIO(export("--table", table), newline="")))
    export("--table", table, "--format", "parquet", "--out", tmp_path / "t.parquet")
    stored = pyarrow.parquet.read_table(tmp_path / "t.parquet").to_pylist()
    for row, in_csv, in_parquet in zip(rows, cells, stored, strict=True):
        for name, kind in tables.schema(table).items():
            assert (json.loads(in_parquet[name]) if kind is object else in_parquet[name]) == row[name]
            if kind is str:
                assert in_csv[name] == ("'=1+1" if row[name] == "=1+1" else row[name] or "")
            else:
                assert json.loads(in_csv[name] or "null") == row[name]


def test_results_are_the_json_that_app_run_prints(folder):
    printed = needs.fogtrail("export", folder, "--table", "results", "--format", "jsonl").stdout
    found = [row["value"] for row in lines(printed) if row["device"] == "zed"]
    assert found == [json.loads(values.to_json(values.encode({"total": [value]}))) for value in VALUES]


def test_a_migration_has_its_start_and_end(export):
    row = lines(export("--table", "migrations", "--format", "jsonl"))[0]
    assert list(row.values())[:9] == ["w1", "total", "gate", "pond", "precopy", 0.25, 1.0, 100.0, 4096]


@given(st.text(st.sampled_from("=+-@ \t\r\n\",;'1.ea"), min_size=1, max_size=6))
def test_no_text_becomes_a_formula_or_another_cell(text):
    ((cell,),) = csv.reader(io.StringIO(formats.csv_text(text), newline=""))
    assert cell in (text, f"'{text}")
    if cell.lstrip().startswith(tuple("=+-@")):
        float(cell)
    assert formats.csv_text("-1.5e3") == "-1.5e3"


def test_walks_as_gpx_and_geojson(export, folder, tmp_path):
    export("--format", "gpx", "--out", tmp_path / "walks.gpx")
    assert (tmp_path / "walks.gpx").read_text().count("<trkseg>") == 3
    fixes = list(csv.DictReader(io.StringIO(needs.fogtrail("track", tmp_path / "walks.gpx").stdout)))
    assert {(float(fix["lat"]), round(float(fix["lon"]), 6)) for fix in fixes} == {
        (row["lat"], round(row["lon"], 6)) for row in open_trial(folder).rows("positions")
    }
    shapes = [feature["geometry"] for feature in json.loads(export("--format", "geojson"))["features"]]
    assert [shape["type"] for shape in shapes] == ["LineString", "Point", "LineString"]
    assert shapes[1]["coordinates"] == [144.9611, -37.7983]
    assert len(json.loads(export("--format", "geojson", "--table", "nodes"))["features"]) == 3


def test_pseudonyms_and_relative_positions_leave_no_name_or_place(export, tmp_path):
    private = {
        t: export("--table", t, "--format", "jsonl", "--pseudonyms", "--relative") for t in tables.TABLES
    }
    for text in private.values():
        assert not any(
            leak in text for leak in ("w1", "W1", "zed", "Alice", "37.79", "144.96", "144,96", "47'")
        )
    first = lines(private["positions"])[0]
    assert (first["north_m"], first["east_m"]) == pytest.approx((0, -43.9), abs=0.1)
    note = lines(private["events"])[-1]
    assert note["text"].startswith(f"{first['device']} ({first['device']}) left p-")
    assert note["text"].endswith("it took 0.25 s")
    assert first["device"] == lines(private["tasks"])[0]["device"]
    (tmp_path / "key").write_text("a phrase of some length\n")
    assert first["device"] not in export("--pseudonym-key", tmp_path / "key")


@pytest.mark.parametrize(
    ("options", "fix"),
    [
        (["--table", "task"], "Did you mean `tasks`?"),
        (["--table", "tasks", "--format", "gpx"], "--table positions"),
        (["--format", "geojson", "--relative"], "use csv"),
        (["--out", __file__], "a new file"),
    ],
)
def test_bad_options_say_what_to_do(export, options, fix):
    assert fix in export(*options, status=2)
