"""`[network]` in the site file: what is refused, and the plan of channels and addresses."""

import itertools
from pathlib import Path

import pytest

from fogtrail.errors import InputError
from fogtrail.network.channels import allowed_channels, frequency_mhz, mesh_channel, plan_channels
from fogtrail.network.subnet import Subnet
from fogtrail.site import Node, Site, SiteNetwork
from fogtrail.site_file import load_site, site_text
from fogtrail.site_network import network_notes, ssid_of
from tests.needs import need
from tests.provisioning.network import regulatory_db
from tests.provisioning.network.sites import site

MESH = {"backhaul": "mesh"}


@pytest.mark.parametrize(
    ("network", "nodes", "place", "words"),
    [
        ({"country": "US"}, {"gate": {"channel": 13}}, "nodes[0].channel", "Use 1 to 11, 36,"),
        ({"country": "JP", "channels": [1, 149]}, {}, "network.channels[1]", "JP does not allow"),
        ({"mesh_channel": 100}, {}, "network.mesh_channel", "radar"),
        ({"country": "YE", "band": "5"}, {}, "network.band", 'band = "2.4"'),
        ({"country": None}, {}, "network", 'country = "AU"'),
        ({"country": "uk"}, {}, "network.country", 'Write "GB"'),
        ({"country": "XX"}, {}, "network.country", "ISO 3166"),
        ({"ssid": "é" * 17}, {}, "network.ssid", "34 bytes"),
        ({"ssid": "park\nwpa=0"}, {}, "network.ssid", "line break"),
        ({"subnet": "172.17.4.0/24"}, {}, "network.subnet", "Docker"),
        ({"subnet": "8.8.0.0/16"}, {}, "network.subnet", "not private"),
        ({"subnet": "10.0.0.0/8"}, {}, "network.subnet", "/16 to a /24"),
        ({"subnet": "10.77.0.1/16"}, {}, "network.subnet", 'Write "10.77.0.0/16"'),
        ({"subnet": "fd00::/64"}, {}, "network.subnet", "not an IPv4 subnet"),
        ({"subnet": "10.1.1.0/24"}, {f"n{i}": {"level": 2} for i in range(8)}, "subnet", "room for 11 nodes"),
        ({}, {"gate": {"host": "192.168.1.20"}}, "nodes[0].host", "10.77.0.4 to 10.77.0.254"),
        ({}, {"mast": {"host": "10.77.9.9", "tunnel": True}}, "nodes[3].host", "public address"),
        ({}, {"gate": {"tunnel": True}}, "nodes[0].tunnel", "raise its `level`"),
        ({}, {"mast": {"channel": 6}}, "nodes[3].channel", "only a level-1"),
        ({**MESH, "mesh_radio": "builtin"}, {}, "network.mesh_radio", "cannot be a mesh point"),
        ({**MESH, "mesh_radio": "wlan1"}, {"pond": {"access_radio": "wlan1"}}, "mesh_radio", "one job"),
        ({"access_radio": "wlan0"}, {"gate": {"uplink": "wlan0"}}, "nodes[0].uplink", "one job"),
        ({}, {"gate": {"uplink": "eth1; reboot"}}, "nodes[0].uplink", "interface's name"),
    ],
)
def test_a_mistake_gets_its_line_and_its_fix(tmp_path, network, nodes, place, words):
    with pytest.raises(InputError) as caught:
        site(tmp_path, network, **nodes)
    assert caught.value.place.endswith(place) and ", line " in caught.value.place
    assert words in str(caught.value)


def test_a_site_on_another_network_keeps_its_settings_unchecked(tmp_path):
    flat = site(
        tmp_path, {"access_points": False, "country": None}, mast={"tunnel": True, "host": "10.77.0.1"}
    )
    assert not flat.has_access_points
    assert "no effect" in network_notes(flat)[0]


def test_the_name_survives_a_copy_of_the_site(tmp_path):
    name = ' Café "du" Parc\'s\\ '
    (tmp_path / "copy.toml").write_text(site_text(site(tmp_path, {"ssid": name})), "utf-8")
    assert ssid_of(load_site(tmp_path / "copy.toml")) == name


def test_limited_channels_are_noted_and_avoided(tmp_path):
    assert network_notes(site(tmp_path, {"band": "5"})) == []
    assert set(plan_channels(site(tmp_path, {"band": "5"})).values()) == {149, 153, 157}
    assert network_notes(site(tmp_path, {"channels": [36, 40]})) == ["AU allows channel 36, 40 indoors only"]


def test_the_mesh_keeps_clear_of_the_access_points(tmp_path):
    assert mesh_channel(site(tmp_path, MESH)) == 149
    german = site(tmp_path, {**MESH, "country": "DE"})
    assert mesh_channel(german) == 11
    assert plan_channels(german) == {"gate": 1, "pond": 6, "kiosk": 1}


def test_a_given_channel_stays_and_its_neighbours_avoid_it(tmp_path):
    plan = plan_channels(site(tmp_path, pond={"channel": 3}))
    assert plan["pond"] == 3 and 11 in (plan["gate"], plan["kiosk"])


@pytest.mark.parametrize("rows", [1, 2, 5])
def test_no_neighbours_in_a_honeycomb_share_a_channel(rows):
    places = [(column + row % 2 / 2, row * 0.866) for row in range(rows) for column in range(6)]
    nodes = tuple(Node(f"n{index}", 1, y / 1000, x / 1000) for index, (x, y) in enumerate(places))
    plan = list(plan_channels(Site(name="s", nodes=nodes, network=SiteNetwork(country="AU"))).values())
    for (a, (ax, ay)), (b, (bx, by)) in itertools.combinations(enumerate(places), 2):
        assert plan[a] != plan[b] or (ax - bx) ** 2 + (ay - by) ** 2 > 1.1


@pytest.mark.parametrize("bits", range(16, 25))
def test_each_node_has_a_fixed_address_and_a_block_of_its_own(bits):
    subnet = Subnet.parse(f"10.8.0.0/{bits}")
    blocks = [subnet.block(number) for number in subnet.node_numbers]
    assert len({subnet.fixed, *blocks}) == len(blocks) + 1
    assert all(subnet.whole[number] in subnet.fixed for number in subnet.node_numbers)
    assert all(block.subnet_of(subnet.whole) and subnet.whole[-1] not in block for block in blocks)


def test_no_channel_is_allowed_that_the_kernel_forbids():
    path = Path("/lib/firmware/regulatory.db")
    need(path.exists(), "Debian's wireless-regdb")
    countries = regulatory_db.read(path.read_bytes())
    # Its entry asks for radar detection at 2.4 GHz, where there is none to do.
    del countries["TG"]
    assert len(countries) > 150
    for country, rules in countries.items():
        for channel, use in allowed_channels(country).items():
            found = regulatory_db.use(rules, frequency_mhz(channel))
            assert found and found[0] == (use != "indoors"), (country, channel)
