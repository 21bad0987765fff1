import contextlib
import gzip
import json
from collections import Counter

import pytest
from hypothesis import given

from fogtrail.errors import InputError
from fogtrail.files.toml import is_id
from tests.fogtrail.tracks.samples import feature
from tests.fogtrail.tracks.test_formats import mutated
from tests.needs import shared
from trials.planning.node_import import import_nodes

CSV = "Name;Level;Lat;Lon;Range (m);slots\nNorth gate;1;48,1;8,2;150;4\noffice;2;48,2;8,2;;\n"
GEOJSON = json.dumps(
    {
        "type": "FeatureCollection",
        "features": [
            feature("Point", [8.2, 48.1], name="North gate", level=1, range_m=150, slots=4),
            feature("Point", [8.2, 48.2], name="office", level=2, slots=None),
            feature("Polygon", []),
        ],
    }
)


@pytest.mark.parametrize("text", [CSV, GEOJSON], ids=["csv", "geojson"])
def test_columns_become_settings(tmp_path, text):
    (tmp_path / "nodes").write_text(text)
    gate, office = import_nodes(tmp_path / "nodes")[0]
    assert (gate.id, gate.label, gate.lat, gate.range_m, gate.slots) == (
        "North-gate",
        "North gate",
        48.1,
        150,
        4,
    )
    assert (office.id, office.level, office.mips) == ("office", 2, 8000)


@pytest.fixture
def level_1(tmp_path):
    def read(content):
        (tmp_path / "nodes").write_bytes(content if isinstance(content, bytes) else content.encode())
        nodes, notes = import_nodes(tmp_path / "nodes")
        return [node for node in nodes if node.level == 1], "\n".join(notes)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "lat,lon,radius_km,Memory [GiB],colour\n48.1,8.2,0.125,4,red\n",
        "lat;lon;range;ram;colour\n-;-;km;GB;-\n48,1;8,2;0,125;4;red\n",
        "lat,lon,range,ram,colour\n48.1,8.2,125 m,4 GB,red\n",
        'lat,lon,range_m,ram_mb,colour\n48.1,8.2,125,"4,096",red\n',
    ],
)
def test_units_are_converted_and_other_columns_named(level_1, text):
    [node], notes = level_1(text)
    assert (node.range_m, node.ram_mb) == (125, 4096)
    assert "ignored `colour`" in notes


@pytest.mark.parametrize("header", ["", "radio,mcc,net,area,cell,unit,lon,lat,range,a,b,c,d,e\n"])
def test_opencellid_numbers_a_cell_within_its_network(level_1, header):
    rows = "GSM,262,1,5,77,0,8.2,48.1,900,3,1,1,1,0\nGSM,262,2,5,77,-1,8.3,48.1,0,1,1,1,1,0\n"
    nodes, _ = level_1(gzip.compress((header + rows).encode()))
    found = [(node.id, node.lon, node.range_m) for node in nodes]
    assert found == [("GSM-262-1-5-77", 8.2, 900), ("GSM-262-2-5-77", 8.3, None)]


def test_wigle_gives_a_node_for_each_address_where_it_was_loudest(level_1):
    text = "WigleWifi-1.6,appRelease=2\nMAC,SSID,RSSI,CurrentLatitude,CurrentLongitude,Type\n"
    text += "0a:01,park,-90,48.1,8.3,WIFI\n0A:01,park,-40,48.1,8.2,WIFI\n0a:02,park,-70,48.2,8.2,WIFI\n"
    nodes, notes = level_1(text + "0a:03,watch,-50,48.1,8.2,BLE\n")
    assert [(node.label, round(node.lon, 4)) for node in nodes] == [("park", 8.2), ("park", 8.2)]
    assert "Bluetooth" in notes


def test_names_may_repeat(level_1):
    nodes, _ = level_1("name,lat,lon\nmast,48,8\nmast-2,48,8.1\nmast,48,8.2\nCafé,48,8.3\n".encode("cp1252"))
    assert [(node.id, node.label) for node in nodes][:3] == [
        ("mast", "mast"),
        ("mast-2", None),
        ("mast-3", "mast"),
    ]


@pytest.mark.parametrize("column", ["layer,poles,roofs", "level,-61,-80"])
def test_a_gis_layer_and_a_signal_level_are_not_levels(level_1, column):
    nodes, notes = level_1("lat,lon,{}\n48,8,{}\n48,8.1,{}\n".format(*column.split(",")))
    assert len(nodes) == 2 and "ignored `l" in notes


def test_melbournes_levels_are_turned_over():
    nodes, notes = import_nodes(shared("melbourne/edgeResources-melbCBD.csv"))
    assert Counter(node.level for node in nodes) == {1: 118, 2: 12, 3: 1}
    assert [(node.id, node.level) for node in nodes if node.cloud] == [("0", 3)]
    assert "count down" in notes[0]


def test_a_list_with_no_levels_gets_a_hierarchy():
    nodes, _ = import_nodes(shared("melbourne/site-optus-melbCBD.csv"), range_m=120)
    assert Counter(node.level for node in nodes) == {1: 125, 2: 21, 3: 1}
    assert (nodes[0].id, nodes[0].range_m) == ("10003026", 120)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id,lat,lon\na,1,2\nA,1,2\n", "line 3: duplicate id"),
        ("id,lat,lon,level\na,1,2,1\nb,1,2,\n", "line 3: the level"),
        ("id,lat,lon,mips\na,1,2,3.500\n", "thousands"),
        ("id,lat,lon,slots\na,1,2,1.5\n", "slots"),
        ("id,lat,lon\na,144.9,-37.8\n", "swapped"),
        ("lat,lon,range (li)\n1,2,3\n", "unit of `range"),
        ("lat,lon,ram\n1,2,4\n", "no unit"),
        pytest.param("lat,lon\n" + "1,2\n" * 10_001, "limit of 10,000 nodes", id="too many"),
        ("id,lat,lon\n", "no positions"),
    ],
)
def test_bad_lists(tmp_path, text, cause):
    (tmp_path / "nodes").write_text(text)
    with pytest.raises(InputError, match=cause):
        import_nodes(tmp_path / "nodes")


@pytest.mark.fuzz
@given(mutated([CSV.encode(), GEOJSON.encode()]))
def test_any_list_gives_nodes_or_a_clean_error(tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "fuzzed-nodes"
    path.write_bytes(data)
    with contextlib.suppress(InputError):
        nodes, _ = import_nodes(path)
        assert all(is_id(node.id) for node in nodes)
        assert min(node.level for node in nodes) == 1
