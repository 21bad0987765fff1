"""Which radio gets which job, and what is said when one cannot."""

import pytest

from provisioning.network.node.radios import ACCESS, MESH_POINT, assign_radios, parse_radio
from provisioning.network.node.settings import RadioJob

_INFO = """\
Wiphy phy0
\tSupported interface modes:
\t\t * managed
{modes}\tBand 1:
\t\tFrequencies:
\t\t\t* 2412.0 MHz [1] (20.0 dBm)
\t\t\t* 2467 MHz [12] (20.0 dBm) (no IR)
\t\t\t* 2484.0 MHz [14] (disabled)
\tBand 2:
\t\tFrequencies:
\t\t\t* 5260.0 MHz [52] (20.0 dBm) (radar detection)
\t\t\t* 5745.0 MHz [149] (30.0 dBm)
\tBand 4:
\t\tFrequencies:
\t\t\t* 5975.0 MHz [5] (24.0 dBm)
\tSupported TX frame types:
\t\t * mesh point: 0x00 0x10
"""


def radio(name, *modes, is_usb=True):
    return parse_radio(
        name, f"phy-{name}", is_usb, _INFO.format(modes="".join(f"\t\t * {mode}\n" for mode in modes))
    )


PI, GOOD, CLIENT = (
    radio("wlan1", "AP", is_usb=False),
    radio("wlan0", "AP", "mesh point"),
    radio("wlan2", "AP/VLAN"),
)
BOTH = {ACCESS: RadioJob("any", 1), MESH_POINT: RadioJob("any", 149)}


def test_only_channels_on_which_it_may_start_count():
    assert (PI.modes, PI.channels) == ({"managed", "AP"}, {1, 149})


@pytest.mark.parametrize(
    ("jobs", "radios", "chosen"),
    [
        (BOTH, [GOOD, PI, CLIENT], ["wlan1", "wlan0"]),
        ({ACCESS: BOTH[ACCESS]}, [GOOD, PI], ["wlan1"]),
        ({ACCESS: RadioJob("usb", 1)}, [PI, CLIENT, GOOD], ["wlan0"]),
        # The first choice for the access point is the only one that can mesh.
        (BOTH, [GOOD, radio("wlan3", "AP")], ["wlan3", "wlan0"]),
    ],
)
def test_the_jobs_go_by_ability_and_not_by_name(jobs, radios, chosen):
    found, problems = assign_radios(jobs, radios, None)
    assert ([each.interface for each in found.values()], problems) == (chosen, [])


@pytest.mark.parametrize(
    ("jobs", "radios", "uplink", "words"),
    [
        (BOTH, [PI], None, "wlan1 cannot be a mesh point. Plug in a USB radio"),
        (BOTH, [GOOD], None, "wlan0 is an access point, so it cannot be a mesh point too"),
        ({ACCESS: RadioJob("usb", 1)}, [PI, CLIENT], None, "wlan2 cannot be an access point"),
        (
            {ACCESS: RadioJob("usb", 1)},
            [PI],
            None,
            'no radio fits access_radio = "usb"; this machine has wlan1',
        ),
        ({ACCESS: RadioJob("any", 12)}, [PI], None, "on channel 12. Set `channel` to one of: 1, 149"),
        ({ACCESS: BOTH[ACCESS]}, [PI], "wlan1", "wlan1 is the uplink"),
    ],
)
def test_a_job_with_no_radio_gets_one_message(jobs, radios, uplink, words):
    [problem] = assign_radios(jobs, radios, uplink)[1]
    assert words in problem
