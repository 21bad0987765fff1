"""Checksums of all that a simulation's outcome depends on, so that a resumed batch can tell what has changed."""

import functools
import hashlib
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

import broker
import device_client
import edge_node
import fogtrail
import trials
from edge_node.policies.loading import BUILT_IN, OPTIMAL, VARIANTS, load_policy
from fogtrail.site_copy import save_site
from fogtrail.site_file import load_site


@functools.cache
def of_fogtrail() -> str:
    """Of the source, since a developer's edits do not change the version."""
    return _checksum(
        file
        for package in (fogtrail, broker, device_client, edge_node, trials)
        for file in _source_files(package.__path__)
    )


def of_policy(name: str) -> str:
    """Of a user's file, or of the whole package that installs the policy."""
    if name in (*BUILT_IN, *VARIANTS, OPTIMAL):
        return ""
    module = sys.modules[load_policy(name).__module__.partition(".")[0]]
    folders = getattr(module, "__path__", None)
    return _checksum(_source_files(folders) if folders else [Path(module.__file__ or "")])


def of_site(path: Path) -> str:
    """Of its settings, applications, tracks and recordings."""
    with tempfile.TemporaryDirectory() as folder:
        save_site(load_site(path), Path(folder))
        return _checksum(sorted(file for file in Path(folder).rglob("*") if file.is_file()))


def _source_files(folders: Iterable[str]) -> list[Path]:
    files = (file for folder in folders for file in Path(folder).rglob("*"))
    return sorted(file for file in files if file.suffix in (".py", ".toml") and file.is_file())


def _checksum(files: Iterable[Path]) -> str:
    total = hashlib.sha256()
    for path in files:
        with path.open("rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()[:16]
