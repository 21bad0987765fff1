"""Copies a site into a folder with all that it refers to, for a trial or for another machine."""

import re
import shutil
from collections.abc import Callable
from pathlib import Path

from msgspec.structs import replace

from fogtrail.application import built_in_names
from fogtrail.modules.loading import copy_application
from fogtrail.site import Site
from fogtrail.site_file import site_text


def save_site(site: Site, folder: Path, copy_file: Callable[[Path, Path], object] = shutil.copyfile) -> Path:
    """Writes site.toml, apps/, tracks/, inputs/, links/ and policy/ in `folder`, and returns the site file."""
    folder.mkdir(parents=True, exist_ok=True)
    apps = {
        reference: reference
        if reference in built_in_names()
        else copy_application(app, folder / "apps" / app.name, copy_file).relative_to(folder).as_posix()
        for reference, app in site.applications.items()
    }
    copies: dict[Path, str] = {}

    def copy(reference: str | None, into: str) -> str | None:
        if reference is None:
            return None
        original = site.resolve(reference).resolve()
        if original not in copies:
            # A folder each, as two may share a name.
            target = folder / into / str(len(copies) + 1)
            target.mkdir(parents=True, exist_ok=True)
            for file in _with_companions(original):
                copy_file(file, target / file.name)
            copies[original] = (target / original.name).relative_to(folder).as_posix()
        return copies[original]

    walkers = tuple(
        replace(
            w,
            app=apps[w.app],
            track=copy(w.track, "tracks"),
            input=copy(w.input, "inputs"),
            link_trace=copy(w.link_trace, "links"),
        )
        for w in site.walkers
    )
    saved = replace(
        site,
        policy=_copy_policy(site, folder),
        apps=tuple(apps[reference] for reference in site.apps),
        walkers=walkers,
        nodes=tuple(replace(n, broker=n.broker and without_secrets(n.broker)) for n in site.nodes),
        hub=replace(site.hub, influx=site.hub.influx and without_secrets(site.hub.influx)),
    )
    path = folder / "site.toml"
    path.write_text(site_text(saved), encoding="utf-8")
    return path


def without_secrets(url: str) -> str:
    """The address without its user, password and query."""
    return re.sub(r"^(\w+://)?.*@", r"\1", url, flags=re.DOTALL).partition("?")[0]


def _copy_policy(site: Site, folder: Path) -> str:
    """A user's own policy is written as `file.py:Class`."""
    reference, _, name = site.policy.rpartition(":")
    file = next((path for path in (site.resolve(reference), Path(reference)) if path.is_file()), None)
    if file is None:
        return site.policy
    (folder / "policy").mkdir(exist_ok=True)
    shutil.copyfile(file, folder / "policy" / file.name)
    return f"policy/{file.name}:{name}"


def _with_companions(file: Path) -> list[Path]:
    """A WFDB header names the files that hold its signals at the start of its lines."""
    if file.suffix.lower() != ".hea":
        return [file]
    named = {line.split()[0] for line in file.read_text(errors="replace").splitlines()[1:] if line.split()}
    return [file, *(other for other in file.parent.iterdir() if other.name in named and other.is_file())]
