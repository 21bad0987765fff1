"""The code that a Python module's container mounts.

It is copied, because the container's user may not be able to read the originals, and should not see the
keys that lie beside them. Installed packages are too large for that, and are mounted where they are.
"""

import compileall
import os
import shutil
import stat
import sys
from dataclasses import dataclass
from pathlib import Path

import fogtrail
from edge_node.runtimes.docker.image import ModuleImage
from edge_node.runtimes.docker.python_layer import MSGSPEC_FOLDER, package_paths
from fogtrail.application import Application
from fogtrail.modules.loading import copy_application, imported_packages


@dataclass(frozen=True)
class StagedCode:
    """`mounts` maps a path in the container to one here. The other two are as the container sees them."""

    mounts: dict[str, Path]
    app_folder: str
    python_path: str


def stage_fogtrail(folder: Path) -> None:
    source = Path(fogtrail.__file__).parent
    for file in source.rglob("*"):
        if file.suffix in (".py", ".pyc"):
            copy = folder / "fogtrail" / file.relative_to(source)
            copy.parent.mkdir(parents=True, exist_ok=True)
            # With the times kept, bytecode that is already there stays valid.
            shutil.copy2(file, copy)
    _finish(folder)


def stage_application(app: Application, image: ModuleImage, library: Path, folder: Path) -> StagedCode:
    app_folder = copy_application(app, folder).parent.relative_to(folder)
    _finish(folder)
    mounts = {"/app": folder, "/packages/fogtrail": library}
    if not image.has_own_python:
        path = ["/packages/fogtrail", *filter(None, [image.python_path])]
        return StagedCode(mounts, str("/app" / app_folder), ":".join(path))
    # Whole folders, since a package needs its dependencies and its libraries, which lie beside it.
    folders = dict.fromkeys(Path(entry).absolute() for entry in sys.path if entry)
    installed = [place for place in folders if _holds_packages(place)]
    mounts |= {f"/packages/{number}": place for number, place in enumerate(installed)}
    # Editable installs, and loose code on $PYTHONPATH.
    elsewhere = [path for path in package_paths(imported_packages(app)) if path.parent not in installed]
    mounts |= {f"/packages/other/{path.name}": path for path in elsewhere}
    path = ["/packages/fogtrail", MSGSPEC_FOLDER, *["/packages/other"] * bool(elsewhere)]
    path += [f"/packages/{number}" for number in range(len(installed))]
    return StagedCode(mounts, str("/app" / app_folder), ":".join(path))


def unreadable_packages(apps: list[Application]) -> list[Path]:
    """Root's containers run as nobody, who cannot read what root installed under a strict umask."""
    paths = package_paths({name for app in apps for name in imported_packages(app)})
    return [path for path in paths if os.getuid() == 0 and not path.stat().st_mode & stat.S_IROTH]


def _holds_packages(folder: Path) -> bool:
    named = folder.name in ("site-packages", "dist-packages")
    return os.access(folder, os.R_OK) and (named or any(folder.glob("*.dist-info")))


def _finish(folder: Path) -> None:
    """The container can neither write bytecode nor get past a strict umask."""
    compileall.compile_dir(folder, quiet=2)
    for path in (folder, *folder.rglob("*")):
        path.chmod(0o755 if path.is_dir() else 0o644)
