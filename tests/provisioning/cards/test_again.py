"""A card that is flashed with another Wi-Fi, and one that Imager has given rpi-preseed.toml."""

import tomllib

import pytest
import yaml

from tests.provisioning.cards import boots
from tests.provisioning.cards.test_boot import wifi_options

_PRESEED = """\
config_version = "1.0"

[system]
hostname = "kitchen"  # by Imager

[wlan]
ssid = "hostname = home"
password = "it's \\"secret\\""
country = "NZ"
"""


def test_cloud_init_gets_a_new_instance_exactly_when_the_network_changes(flash, tmp_path):
    line = f"{boots.CMDLINE} ds=nocloud;i=rpi-imager-17\n"
    boot = boots.boot_folder(tmp_path / "boot", {**boots.TRIXIE, "cmdline.txt": line})

    def instance(*options):
        flash("--boot-dir", boot, *options)
        found = yaml.safe_load((boot / "meta-data").read_text())
        assert found.keys() == {"dsmode", "instance-id"}
        assert f"ds=nocloud;i={found['instance-id']}" in (boot / "cmdline.txt").read_text().split()
        return found["instance-id"]

    wrong = instance(*wifi_options(tmp_path, password="a wrong one"))
    # As the first boot does. A new instance with no file would lose its network.
    (boot / "network-config").unlink()
    assert instance() == wrong
    assert instance(*wifi_options(tmp_path, password="the right one")) != wrong


def test_preseed_keeps_all_but_its_host_name(flash, tmp_path):
    boot = boots.boot_folder(tmp_path, {**boots.BOOKWORM, "rpi-preseed.toml": _PRESEED})
    said = flash("--boot-dir", boot)
    assert "now gate, not kitchen" in said and "no Wi-Fi" not in said
    expected = tomllib.loads(_PRESEED) | {"system": {"hostname": "gate"}}
    assert tomllib.loads((boot / "rpi-preseed.toml").read_text()) == expected
    assert "regdom=NZ" in (boot / "cmdline.txt").read_text() and (boot / "firstrun.sh").exists()


@pytest.mark.parametrize("text", ['[wlan]\npassword = "secret\n', "[wlan]\npassword = secret"])
def test_a_damaged_preseed_is_refused_without_its_password(flash, tmp_path, text):
    boot = boots.boot_folder(tmp_path, {**boots.BOOKWORM, "rpi-preseed.toml": text})
    said = flash("--boot-dir", boot, status=2).replace(str(tmp_path), "")
    assert "rpi-preseed.toml, line 2" in said and "secret" not in said and not (boot / "fogtrail").exists()
