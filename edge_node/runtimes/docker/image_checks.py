"""What can be known of the users' own images before any is started."""

import posixpath
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import docker
from docker.errors import APIError

from edge_node.runtimes.docker.image import inspect_image, missing_image, variant_name
from fogtrail.application import Application, Module
from fogtrail.errors import InputError

# Each architecture's name in qemu, which lets Linux run its programs on another.
_EMULATORS = {"arm64": "aarch64", "amd64": "x86_64", "386": "i386"}


def check_users_images(api: docker.APIClient, apps: Iterable[Application]) -> None:
    """Raises InputError unless each could start on this machine."""
    for app in apps:
        for name, module in app.modules.items():
            if module.image is not None:
                check_image(api, module, f"{app.path}, modules.{name}.image")


def check_image(api: docker.APIClient, module: Module, place: str) -> list[str]:
    """Raises InputError unless it could start on this machine. Otherwise gives notes."""
    name = module.image or ""
    try:
        image = inspect_image(api, name)
    except APIError:
        raise missing_image(name, place) from None
    config, theirs, ours = image["Config"] or {}, image["Architecture"], api.version()["Arch"]
    if theirs != ours and not _can_run(theirs, ours):
        fix = f"Build it for {ours} to run it here, and tag the other {variant_name(name, theirs)} for `deploy`."
        raise InputError(place, f"the image {name} is for {theirs}, and this machine is {ours}", fix)
    if not (module.command or config.get("Entrypoint") or config.get("Cmd")):
        raise InputError(
            place, f"the image {name} names no program to run", 'Add command = ["program", "argument"].'
        )
    return _service_notes(module, config)


def _can_run(theirs: str, ours: str) -> bool:
    is_kin = (theirs, ours) in (("arm", "arm64"), ("386", "amd64"))
    return is_kin or Path(f"/proc/sys/fs/binfmt_misc/qemu-{_EMULATORS.get(theirs, theirs)}").exists()


def _service_notes(module: Module, config: dict[str, Any]) -> list[str]:
    if module.http is None:
        return []
    notes = []
    ports = [
        port.removesuffix("/tcp") for port in config.get("ExposedPorts") or () if not port.endswith("/udp")
    ]
    if ports and str(module.http.port) not in ports:
        notes.append(f"the image exposes port {', '.join(ports)}, but `http.port` is {module.http.port}")
    volume = posixpath.normpath(module.volume) if module.volume else None
    for folder in map(posixpath.normpath, config.get("Volumes") or ()):
        # Docker mounts another volume there, even below the module's own.
        if folder != volume:
            notes.append(
                f'the image keeps data in {folder}, which stays behind in a move unless volume = "{folder}"'
            )
    return notes
