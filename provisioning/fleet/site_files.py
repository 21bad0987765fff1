"""The parts of a site that travel to another machine, as files."""

import tempfile
from collections.abc import Mapping
from pathlib import Path

from msgspec.structs import replace

from fogtrail.files.stored import store
from fogtrail.site import Site, Walker
from fogtrail.site_copy import save_site


def whole_site(site: Site) -> dict[str, bytes]:
    """By their paths in a bundle: `site/site.toml` and what it refers to."""
    with tempfile.TemporaryDirectory() as folder:
        save_site(site, Path(folder) / "site")
        files = (path for path in sorted(Path(folder).rglob("*")) if path.is_file())
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def site_for(site: Site, walker: Walker | None = None) -> dict[str, bytes]:
    """With every application, but with nobody's track or recording except `walker`'s own."""
    walkers = (walker,) if walker else ()
    return whole_site(replace(site, apps=tuple(site.applications), walkers=walkers, faults=()))


def mirror(root: Path, files: Mapping[str, bytes], owned: tuple[str, ...]) -> None:
    """Writes the files that differ, and removes any others from the `owned` folders."""
    for name, content in files.items():
        # The network's files hold its keys.
        mode = 0o600 if name.startswith("network/") else 0o755 if content.startswith(b"#!") else 0o644
        store(root / name, content, mode)
    for folder in owned:
        for path in sorted([*(root / folder).rglob("*"), *root.glob(folder)], reverse=True):
            if not path.is_dir():
                if path.relative_to(root).as_posix() not in files:
                    path.unlink()
            elif not any(path.iterdir()):
                path.rmdir()
