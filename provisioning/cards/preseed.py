"""rpi-preseed.toml, in which Raspberry Pi Imager leaves its settings for an image that has no cloud-init."""

import re
import tomllib
from dataclasses import dataclass

from fogtrail.errors import InputError

NAME = "rpi-preseed.toml"
_SYSTEM = re.compile(r"(?ms)^[ \t]*\[[ \t]*system[ \t]*\].*?(?=^[ \t]*\[|\Z)")
_HOST_NAME = re.compile(r"""(?m)^([ \t]*["']?hostname["']?[ \t]*=).*""")


@dataclass(frozen=True)
class Preset:
    """What the file sets, of the things that `flash` sets too."""

    host_name: str | None
    country: str | None
    has_wifi: bool


def read(text: str, place: str) -> Preset:
    try:
        data = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        # Not the whole message, which may quote a password.
        line = re.search(r"at line (\d+)", str(error))
        fix = "Fix it, or remove it and run this again."
        raise InputError(f"{place}, line {line[1]}" if line else place, "is not valid TOML", fix) from None

    def setting(table: str, key: str) -> str | None:
        value = data[table].get(key) if isinstance(data.get(table), dict) else None
        return value if isinstance(value, str) else None

    return Preset(setting("system", "hostname"), setting("wlan", "country"), bool(setting("wlan", "ssid")))


def with_host_name(text: str, host_name: str) -> str:
    """It is applied after our own hook, so its name would win. Only that line changes: its reader knows little TOML."""
    return _SYSTEM.sub(lambda table: _HOST_NAME.sub(rf'\1 "{host_name}"', table[0]), text)
