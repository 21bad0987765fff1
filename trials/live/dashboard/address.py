"""Where the dashboard listens, and where its map tiles come from: the command line's part."""

import argparse
import re
from dataclasses import dataclass, replace
from typing import Any

LOOPBACK, USUAL_PORT = "127.0.0.1", 8710
_ADDRESS = re.compile(r"(?:(?:\[([0-9a-fA-F:.]+)\]|([A-Za-z0-9.-]+)):)?([0-9]{1,5})")
# The origin goes into the page's security policy, so it is held to plain characters.
_TILES = re.compile(r"(https?://[A-Za-z0-9.-]+(?::[0-9]{1,5})?)/[!-~]*")


@dataclass(frozen=True)
class Address:
    host: str = LOOPBACK
    # None is the usual port, or any free one if that is taken.
    port: int | None = None
    tiles: str | None = None
    tiles_credit: str = ""

    @property
    def tiles_origin(self) -> str:
        found = _TILES.fullmatch(self.tiles or "")
        return found[1] if found else ""


class _Amend(argparse.Action):
    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, *_: Any) -> None:
        namespace.dashboard = replace(namespace.dashboard or Address(), **values)


def add_dashboard_argument(parser: argparse.ArgumentParser) -> None:
    """Leaves an `Address` or None in `args.dashboard`."""
    group = parser.add_argument_group("dashboard")
    for flag, metavar, read, summary in (
        ("--dashboard", "[HOST:]PORT", _listening, f"where it listens (default: {LOOPBACK}:{USUAL_PORT})"),
        (
            "--tiles",
            "URL",
            _tiles,
            "map tiles, such as http://localhost:8080/{z}/{x}/{y}.png (default: none)",
        ),
        ("--tiles-credit", "TEXT", lambda text: {"tiles_credit": _whole(text)}, "their attribution"),
    ):
        group.add_argument(flag, dest="dashboard", metavar=metavar, type=read, action=_Amend, help=summary)


def _listening(text: str) -> dict[str, Any]:
    found = _ADDRESS.fullmatch(text.strip())
    if found is None or int(found[3]) > 65535:
        raise argparse.ArgumentTypeError(f"{text!r} is no address. Write it as 8710, or as 0.0.0.0:8710.")
    return {"host": found[1] or found[2] or LOOPBACK, "port": int(found[3])}


def _tiles(text: str) -> dict[str, Any]:
    if not _TILES.fullmatch(text) or not all(f"{{{letter}}}" in text for letter in "zxy"):
        fix = "Write it as https://HOST/{z}/{x}/{y}.png, with one host and no {s}."
        raise argparse.ArgumentTypeError(f"{text!r} is no template for tiles. {fix}")
    return {"tiles": text}


def _whole(text: str) -> str:
    """An argument may hold bytes that are not text."""
    return text.encode(errors="replace").decode()
