"""The operator's own public SSH keys."""

import re
import warnings
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import load_ssh_public_key

from fogtrail.errors import InputError
from fogtrail.files.text import read_text

_KEY = re.compile(r"(?:^|\s)((?:ssh|ecdsa|sk)-\S+\s+AAAA\S+)")


def read_public_keys(path: Path) -> list[str]:
    """The lines of a `.pub` or an `authorized_keys` file."""
    # Only a key's comment can be other than ASCII.
    text = read_text(path, 1, fallback="cp1252")
    if "PRIVATE KEY" in text or text.startswith("PuTTY-User-Key"):
        raise InputError(
            path, "is a private key, which must stay here", "Give its public half, the .pub file."
        )
    if "BEGIN SSH2 PUBLIC KEY" in text:
        raise InputError(path, "is in PuTTY's format", "Convert it: ssh-keygen -i -f FILE > key.pub")
    keys = []
    for number, line in enumerate(text.split("\n"), 1):
        line = " ".join(line.split())
        if line and not line.startswith("#"):
            if not _holds_a_key(line):
                fix = "Give a file such as ~/.ssh/id_ed25519.pub, with each key on one line."
                raise InputError(f"{path}, line {number}", "is not a public SSH key", fix)
            keys.append(line)
    if not keys:
        raise InputError(path, "holds no key", "Give a file such as ~/.ssh/id_ed25519.pub.")
    return keys


def _holds_a_key(line: str) -> bool:
    found = _KEY.search(line)
    try:
        with warnings.catch_warnings(action="ignore"):
            return bool(found and load_ssh_public_key(found[1].encode()))
    except (ValueError, UnsupportedAlgorithm, NotImplementedError):
        return False
