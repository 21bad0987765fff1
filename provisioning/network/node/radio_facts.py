"""What the kernel says of the access point's radio: its country, its channel, and how many it has and can take."""

import re
from pathlib import Path

from provisioning.network.node.programs import INTERFACES, read, run
from provisioning.network.node.settings import RadioFacts

# The Pi's own radio does not say how many stations it takes. Its two firmwares are known to take about these.
_PI_DRIVER, _PI_FIRMWARE = "brcmfmac", Path("/lib/firmware/cypress/cyfmac43455-sdio.bin")
_PI_STANDARD, _PI_MINIMAL = 8, 19


def read_radio_facts(interface: str) -> RadioFacts:
    phy = read(INTERFACES / interface / "phy80211/name")
    driver = (INTERFACES / interface / "device/driver").resolve().name
    said = (
        run("iw", *words, check=False)
        for words in (
            ("reg", "get"),
            ("phy", phy, "info"),
            ("dev", interface, "info"),
            ("dev", interface, "station", "dump"),
        )
    )
    return parse_radio_facts(phy, driver, _PI_FIRMWARE.resolve().name, *said)


def parse_radio_facts(
    phy: str, driver: str, firmware: str, rules: str, abilities: str, info: str, stations: str
) -> RadioFacts:
    """The last four are what `iw` prints for `reg get`, `phy PHY info`, `dev DEV info` and `station dump`."""
    countries = dict(re.findall(r"(?m)^(global|phy#\d+).*\ncountry (\w\w):", rules))
    # A radio with rules of its own may name no country. The kernel's then hold too.
    own = countries.get(f"phy#{phy.removeprefix('phy')}", "")
    channel = re.search(r"\bchannel (\d+)", info)
    stated = re.search(r"Maximum associated stations in AP mode: (\d+)", abilities)
    known = (_PI_MINIMAL if "minimal" in firmware else _PI_STANDARD) if driver == _PI_DRIVER else None
    return RadioFacts(
        driver,
        own if own.isalpha() else countries.get("global"),
        int(channel[1]) if channel else None,
        len(re.findall(r"(?m)^Station ", stations)),
        int(stated[1]) if stated else known,
    )
