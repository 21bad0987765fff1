import contextlib
import json
from collections import Counter

import pytest
from hypothesis import given

from fogtrail.errors import InputError
from fogtrail.files.toml import is_id
from tests.device_client.tracks.samples import feature
from tests.device_client.tracks.test_formats import mutated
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
