import itertools
import statistics

import pytest

from fogtrail.errors import InputError
from fogtrail.geo import Point, moved
from fogtrail.network.radio import RadioMap, RadioModel
from fogtrail.network.roaming import RoamingStation
from fogtrail.site import Node, Radio
from fogtrail.site_file import load_site, site_text

ORIGIN = Point(48.2, 16.37)
PLAIN = {"reference_dbm": -30, "exponent": 2.5, "rates": ((-85, 2), (-60, 40)), "roam_ms": 250}


def at(east_m, north_m=0.0):
    return moved(ORIGIN, east_m, north_m)


def node(name, east_m):
    return Node(name, 1, at(east_m).lat, at(east_m).lon)


def station(**settings):
    model = RadioModel(Radio(**PLAIN | {"shadowing_db": 0} | settings))
    return RoamingStation(RadioMap(model, [node("a", 0), node("b", 100)]))


def test_the_signal_follows_the_formula_and_the_rate_follows_the_signal():
    model = RadioModel(Radio(**PLAIN, shadowing_db=0))
    assert model.signal_dbm(node("a", 0), at(100)) == pytest.approx(-80, abs=0.01)
    assert model.signal_dbm(node("a", 0), at(0)) == -30
    assert [model.mbps(dbm) for dbm in (-85.1, -85, -72.5, -60, -20)] == [0, 2, 21, 40, 40]
    assert model.range_m == pytest.approx(158.5, abs=0.1)


def test_shadowing_is_fixed_to_places_and_has_the_stated_spread():
    def shadows(seed, shift_m=0.0, name="a"):
        model = RadioModel(Radio(**PLAIN, shadowing_db=5), seed)
        spots = itertools.product(range(-900, 900, 37), repeat=2)
        flat = RadioModel(Radio(**PLAIN, shadowing_db=0))
        points = [at(x + shift_m, y) for x, y in spots]
        return [model.signal_dbm(node(name, 0), p) - flat.signal_dbm(node(name, 0), p) for p in points]

    first = shadows(1)
    assert first == shadows(1)
    assert statistics.fmean(first) == pytest.approx(0, abs=0.3)
    assert statistics.stdev(first) == pytest.approx(5, rel=0.05)
    assert statistics.correlation(first, shadows(1, shift_m=1)) > 0.98
    for other in (shadows(1, shift_m=55), shadows(2), shadows(1, name="b")):
        assert abs(statistics.correlation(first, other)) < 0.1


def test_a_walker_roams_late_and_pays_a_gap():
    radio = station()
    links = [radio.step(float(metres), at(metres)) for metres in range(100)]
    roam_m = next(metres for metres, link in enumerate(links) if link.node == "b")
    # 8 dB at an exponent of 2.5 is 2.09 times the distance, which is 67.6 m along.
    assert 66 <= roam_m <= 69
    assert (links[0].usable_at, links[roam_m].usable_at) == (0, roam_m + 0.25)
    assert links[roam_m].mbps > links[roam_m - 1].mbps
    assert radio.step(100, at(50)).node == "b"


def test_a_good_signal_is_kept_however_much_better_another_is():
    radio = station(roam_dbm=-82)
    assert {radio.step(float(metres), at(metres)).node for metres in range(100)} == {"a"}


def test_the_link_ends_beyond_the_last_rate_and_when_the_node_is_off():
    radio = station()
    assert radio.step(0, at(0)).node == "a"
    assert radio.step(0.2, at(0), {"a"}).node == "b"
    assert (radio.step(0.4, at(400)).node, radio.association.mbps) == (None, 0)
    assert radio.step(2, at(200)).usable_at == 2.25


def test_a_scan_finds_the_strongest_node_of_a_large_site():
    model = RadioModel(Radio(), 3)
    nodes = [node(f"n{index}", 90 * index) for index in range(200)]
    radio_map = RadioMap(model, nodes)
    for east_m in range(-100, 18_000, 331):
        strongest = max(round(model.signal_dbm(one, at(east_m, 20))) for one in nodes)
        assert next(iter(radio_map.scan(at(east_m, 20)).values())) == strongest


def site_with(tmp_path, radio):
    path = tmp_path / "site.toml"
    path.write_text(f'name = "s"\n[radio]\n{radio}\n[[nodes]]\nid = "a"\nlevel = 1\nlat = 1\nlon = 1\n')
    return load_site(path)


def test_a_key_overrides_the_preset_and_the_table_is_written_back(tmp_path):
    site = site_with(tmp_path, 'preset = "wifi-2.4"\nshadowing_db = 0')
    model = RadioModel(site.radio)
    assert (model.shadowing_db, model.exponent) == (0, 2.99)
    assert site.nodes[0].radius_m == round(model.range_m)
    site.path.write_text(site_text(site))
    assert load_site(site.path) == site
    site.path.write_text(site_text(site_with(tmp_path, "")))
    assert load_site(site.path).radio == Radio()


@pytest.mark.parametrize(
    ("radio", "words"),
    [
        ('preset = "wifi5"', "Did you mean `wifi-5`"),
        ("exponnent = 2", "Did you mean `exponent`"),
        ("reference_dbm = nan", "finite"),
        ("rates = [[-60, 40], [-85, 2]]", "weakest signal first"),
        ("rates = [[2, -85], [40, -60]]", "dBm first"),
        ("rates = [[-85, 40], [-60, 2]]", "falls"),
        ("rates = [[-85, 0]]", "no signal gives a link"),
        ("rates = [[-85, inf]]", "finite"),
        ("reference_dbm = -95", "no link even at 1 m"),
    ],
)
def test_a_bad_table_is_refused_with_its_line(tmp_path, radio, words):
    with pytest.raises(InputError, match=words) as refusal:
        site_with(tmp_path, radio)
    assert "line 3" in refusal.value.place
