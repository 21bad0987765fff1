"""cloud-init's files on the boot partition, with whatever Raspberry Pi Imager put in them kept."""

import re
from typing import Any

import yaml

from fogtrail.errors import InputError
from provisioning.cards import firstrun
from provisioning.cards.wifi import Wifi

_FIX = "Fix it, or remove it and run this again."
_SECRET_KEYS = {"passwd", "password", "hashed_passwd", "plain_text_passwd", "chpasswd", "ssh_keys"}
# They have run once by then, and may hold tokens.
_SPENT_KEYS = {"runcmd", "write_files"}
_DEEPEST = 40


class _Text(str):
    """A plain scalar that is written back as it was read."""


class _Loader(yaml.BaseLoader):
    """Guesses no types: to YAML 1.1 Norway's `NO` is false, and the password `01234567` is octal."""

    def construct_scalar(self, node: Any) -> Any:
        return node.value if node.style else _Text(node.value)

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.depth: int = getattr(self, "depth", 0) + 1
        if self.depth > _DEEPEST:
            raise yaml.YAMLError("it is nested too deeply")
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node


class _Dumper(yaml.SafeDumper):
    def represent_text(self, text: _Text) -> yaml.Node:
        return self.represent_scalar(self.resolve(yaml.ScalarNode, text, (True, False)), str(text))  # type: ignore[no-untyped-call]


_Dumper.add_representer(_Text, _Dumper.represent_text)


def user_data(text: str | None, host_name: str, place: str) -> tuple[str, str]:
    """The file for the first boot, and the one without secrets that replaces it afterwards."""
    first_line = (text or "").lstrip().partition("\n")[0]
    if first_line.startswith(("#!", "#include", "#cloud-boothook", "## template", "Content-Type")):
        fix = "Turn it into a plain #cloud-config file, or move it away and run this again."
        raise InputError(place, "is not a #cloud-config file, so fogtrail cannot add to it", fix)
    config = _read(text, place)
    config.pop("fqdn", None)
    if _has_ubuntus_password(config.get("chpasswd")):
        # Everybody knows it, and the node will stand in public.
        del config["chpasswd"]
    config |= {"hostname": host_name, "manage_etc_hosts": config.get("manage_etc_hosts") or True}
    # bootcmd is repeated after a power cut, which runcmd is not; but it may come before the partition's mount.
    for key in ("bootcmd", "runcmd"):
        commands = config.get(key) or []
        if not isinstance(commands, list):
            raise InputError(place, f"its `{key}` is not a list", _FIX)
        config[key] = [*(command for command in commands if command != firstrun.HOOK), firstrun.HOOK]
    later = {key: value for key, value in config.items() if key not in _SPENT_KEYS}
    return f"#cloud-config\n{_written(config)}", f"#cloud-config\n{_written(_without_secrets(later, {}))}"


def network_config(text: str | None, wifi: Wifi, country: str, place: str) -> str:
    config = _read(text, place)
    is_new = not config
    # Imager has written it both with and without `network:` around it.
    network = _section(config, "network", place) if is_new or "network" in config else config
    if str(network.setdefault("version", 2)) != "2":
        raise InputError(place, "is not in netplan's version 2", _FIX)
    if is_new:
        # Any file turns off cloud-init's own DHCP on the cable.
        network["ethernets"] = {"eth0": {"dhcp4": True, "optional": True}}
    radios = _section(network, "wifis", place)
    radio = _section(radios, next((name for name in radios if name != "renderer"), "wlan0"), place)
    if not {"addresses", "dhcp4"} & radio.keys():
        radio["dhcp4"] = True
    radio.setdefault("optional", True)
    radio["regulatory-domain"] = country
    points = _section(radio, "access-points", place)
    # Assignment alone would keep an old key that is written without quotes.
    points.pop(wifi.name, None)
    points[wifi.name] = wifi.access_point()
    return _written(config)


def meta_data(text: str | None, instance: str, place: str) -> str:
    config = {"dsmode": "local"} if text is None else _read(text, place)
    # Raspberry Pi OS spells it so.
    config.pop("instance_id", None)
    return _written({**config, "instance-id": instance})


def country_in(text: str | None) -> str | None:
    found = re.search(r"(?m)^\s*regulatory-domain:\s*[\"']?([A-Z]{2})\b", text or "")
    return found[1] if found else None


def _has_ubuntus_password(chpasswd: Any) -> bool:
    """In either of the forms in which Ubuntu's images have come."""
    if not isinstance(chpasswd, dict):
        return False
    user = {"name": "ubuntu", "password": "ubuntu", "type": "text"}
    return chpasswd.get("list") == ["ubuntu:ubuntu"] or chpasswd.get("users") == [user]


def _read(text: str | None, place: str) -> dict[str, Any]:
    try:
        config = yaml.load(text or "", _Loader)
    except yaml.MarkedYAMLError as error:
        # Not the whole message, which quotes a line that may hold a password.
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{place}{line}", f"is not YAML ({error.problem})", _FIX) from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        raise InputError(place, f"is not YAML ({str(error).splitlines()[0]})", _FIX) from None
    if not isinstance(config or {}, dict):
        raise InputError(place, "is not a table of settings", _FIX)
    return config or {}


def _section(parent: dict[str, Any], key: str, place: str) -> dict[str, Any]:
    section = parent[key] = parent.get(key) or {}
    if not isinstance(section, dict):
        raise InputError(place, f"its `{key}` is not a table", _FIX)
    return section


def _without_secrets(value: Any, done: dict[int, Any]) -> Any:
    """`done` keeps YAML's aliases shared, or a few lines of them could grow without bound."""
    if id(value) not in done:
        if isinstance(value, dict):
            kept = (key for key in value if key not in _SECRET_KEYS)
            done[id(value)] = {key: _without_secrets(value[key], done) for key in kept}
        elif isinstance(value, list):
            done[id(value)] = [_without_secrets(item, done) for item in value]
    return done.get(id(value), value)


def _written(config: dict[str, Any]) -> str:
    return yaml.dump(config, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=1 << 20)
