"""The packages that a site's modules import, and whether the Python of its machines can have them."""

import functools
import importlib.metadata
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass

from fogtrail.modules.loading import imported_packages
from fogtrail.site import Site

log = logging.getLogger(__name__)

# The systems that a node may have, by their Python, and the patch release of it that each ships.
SYSTEMS = {"3.11": "Bookworm", "3.12": "Ubuntu 24.04", "3.13": "Trixie"}
_PATCHES = {"3.11": [2], "3.12": [3], "3.13": [5]}


@dataclass(frozen=True)
class Pin:
    """A package at the version that is installed here, so that the field computes what the rehearsal did."""

    name: str
    version: str
    requires_python: str
    # For a compiled package, the versions of Python that it says it is built for.
    built_for: tuple[str, ...] = ()

    def __str__(self) -> str:
        # pip's index takes no version with a local label, such as 2.5.1+cpu.
        return f"{self.name}=={self.version.partition('+')[0]}"

    def allows(self, python: str) -> bool:
        from packaging.specifiers import InvalidSpecifier, SpecifierSet

        try:
            allowed = SpecifierSet(self.requires_python)
        except InvalidSpecifier:
            return True  # pip, too, passes over what it cannot read.
        return any(f"{python}.{patch}" in allowed for patch in _PATCHES.get(python, range(30)))


def module_pins(site: Site) -> list[Pin]:
    imported = {name for app in site.catalogue.values() for name in imported_packages(app)}
    providers = importlib.metadata.packages_distributions() if imported else {}
    pins = set()
    for name in sorted(imported & providers.keys()):
        for provider in map(importlib.metadata.distribution, providers[name]):
            # One that came from a folder or a URL may share its name with a stranger's on the index.
            if provider.read_text("direct_url.json"):
                _warn_of_unlisted(name)
            else:
                pins.add(_pin(provider))
    return sorted(pins, key=str)


def impossible(pin: Pin, pythons: Sequence[str]) -> str | None:
    """Why pip would refuse the pin on a machine with one of these Pythons."""
    if refusing := [python for python in pythons if not pin.allows(python)]:
        return f"modules import {pin}, which needs Python {pin.requires_python}, but a node may have {_list(refusing)}"
    return None


def doubts(pin: Pin, pythons: Sequence[str]) -> list[str]:
    """What may go wrong, but cannot be known without asking pip's index."""
    found = []
    if "+" in pin.version:
        found.append(f"nodes will get {pin}, since pip's index cannot have your build, {pin.version}")
    lacking = [python for python in pythons if pin.allows(python) and python not in pin.built_for]
    if pin.built_for and lacking:
        found.append(
            f"{pin} is compiled, and does not list Python {_list(lacking)}. Nodes have no compiler: "
            "install a version here that lists it, or name the nodes' Python with --python"
        )
    return found


def _list(pythons: Sequence[str]) -> str:
    return " or ".join(f"{each} ({SYSTEMS[each]})" if each in SYSTEMS else each for each in pythons)


def _pin(provider: importlib.metadata.Distribution) -> Pin:
    facts = provider.metadata
    is_for_one_python = re.search(r"(?m)^Tag: cp\d+-cp\d+", provider.read_text("WHEEL") or "")
    listed = re.findall(r"(?m)Python :: (3\.\d+)$", "\n".join(facts.get_all("Classifier", [])))
    requires = "".join(facts.get_all("Requires-Python", [])[:1])
    return Pin(provider.name, provider.version, requires, tuple(listed) if is_for_one_python else ())


@functools.cache
def _warn_of_unlisted(name: str) -> None:
    log.warning(
        "note: nodes will lack `%s`, which is not from pip's index. Put its code beside the application", name
    )
