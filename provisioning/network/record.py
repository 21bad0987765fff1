"""What the fleet folder keeps of a site's own network: its secrets, and which address each node has."""

import hmac
import re
import secrets
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import msgspec

from fogtrail.errors import InputError
from fogtrail.files.stored import as_json, from_json, store
from fogtrail.files.text import read_text

FORMAT = 1
# No two of these are easily taken for each other.
_LETTERS = "23456789abcdefghjkmnpqrstuvwxyz"


class _Numbers(msgspec.Struct):
    format: int
    # Each node's place in the subnet. One that has left the site keeps its own while there is room.
    nodes: dict[str, int]


@dataclass(frozen=True, repr=False)
class NetworkSecrets:
    """The secrets of a site's network. The mesh has its own, since walkers must not be able to join it."""

    wifi_password: str
    mesh_password: str
    tunnel_seed: str

    def tunnel_key(self, identity: str) -> bytes:
        """A node's private key for WireGuard. It goes with the node's identity, so `--rekey` replaces it too."""
        return hmac.digest(self.tunnel_seed.encode(), identity.encode(), "sha256")


def read_numbers(fleet_folder: Path) -> dict[str, int]:
    path = fleet_folder / "network/addresses.json"
    if not path.is_file():
        return {}
    return from_json(path.read_bytes(), _Numbers, FORMAT, path, "Restore it from a backup.").nodes


def keep_numbers(fleet_folder: Path, numbers: dict[str, int]) -> None:
    store(fleet_folder / "network/addresses.json", as_json(_Numbers(FORMAT, numbers)), 0o600)


def random_letters(count: int) -> str:
    """For people to read out and type."""
    return "".join(secrets.choice(_LETTERS) for _ in range(count))


def wifi_password(fleet_folder: Path) -> str:
    """Made on first use: 79 bits, in groups that can be read out and typed."""

    def make() -> str:
        return "-".join(random_letters(4) for _ in range(4))

    return _secret(fleet_folder / "network/wifi-password", make)


def network_secrets(fleet_folder: Path) -> NetworkSecrets:
    """Each is made on first use, so removing its file replaces it."""
    mesh, seed = (
        _secret(fleet_folder / "network" / name, lambda: secrets.token_hex(24))
        for name in ("mesh-password", "tunnel-seed")
    )
    return NetworkSecrets(wifi_password(fleet_folder), mesh, seed)


def _secret(path: Path, make: Callable[[], str]) -> str:
    if not path.exists():
        store(path, f"{make()}\n".encode(), 0o600)
    secret = read_text(path, 1).strip("\n")
    if not re.fullmatch(r"[ -~]{8,63}", secret):
        fix = "Fix it, or remove it to have a new one made."
        raise InputError(path, "is not one line of 8 to 63 ASCII characters", fix)
    return secret
