"""Brings the images that a site names from this machine's Docker to a node's, with no registry."""

import contextlib
import gzip
import logging
import tempfile
from collections.abc import Sequence
from pathlib import Path

import msgspec

from edge_node.runtimes.docker import engine
from edge_node.runtimes.docker.image import variant_name
from edge_node.runtimes.docker.inventory import Inventory, take_inventory
from edge_node.runtimes.selection import docker_problem
from fogtrail.errors import InputError, RunError
from fogtrail.site import Node, Site
from provisioning.deploy.ansible import Ansible, read_answer
from provisioning.install.machines import Machine

log = logging.getLogger(__name__)

_ARCHIVE = "image.tar.gz"


def wanted_images(site: Site, node: Node) -> list[str]:
    """A node with a slot may be asked to run any module, if only as a backup."""
    modules = [module for app in site.catalogue.values() for module in app.modules.values() if node.slots]
    return list(
        dict.fromkeys(filter(None, [site.containers.base_image, *(module.image for module in modules)]))
    )


def choose_image(name: str, here: Inventory | None, there: Inventory, node: str) -> str | None:
    """What to send as `name`; None if the node has it already. `here` is None without Docker on this machine."""
    architecture, theirs = there.architecture, there.images.get(name)
    variant, ours = variant_name(name, architecture), here.images if here else {}
    for candidate in (variant, name):
        if candidate in ours and ours[candidate].architecture == architecture:
            return None if theirs == ours[candidate] else candidate
    if theirs and theirs.architecture == architecture:
        log.warning("%s: keeps its own %s, since this machine has none for %s", node, name, architecture)
        return None
    fix = f"Build it here with `docker build --platform linux/{architecture} -t {variant} .`, and run this again."
    if wrong := ours.get(variant) or ours.get(name) or theirs:
        raise InputError(
            node, f"is an {architecture} machine, but the image {name} is for {wrong.architecture}", fix
        )
    if here is None:
        cause = f"lacks the image {name}, and Docker cannot be used on this machine to send it"
        raise InputError(
            node, cause, "Deploy from a Linux machine that has the image, or load it on the node."
        )
    raise InputError(node, f"lacks the image {name}, and so does this machine", fix)


def bring_images(site: Site, node: Node, machine: Machine, ansible: Ansible, at: str | None) -> None:
    """After the release has been staged. Every image is checked before any is sent."""
    if not (names := wanted_images(site, node)):
        return
    there = _ask(ansible, machine, at, ["list", *names])
    if there is None:
        if needed := [name for name in names if name != site.containers.base_image]:
            cause = f"runs modules as processes, but {needed[0]} is an image, which only Docker can run"
            raise InputError(machine.name, cause, "Add --runtime docker.")
        return
    here = None
    if docker_problem() is None:
        with contextlib.closing(engine.connect()) as api:
            here = take_inventory(api, [*names, *(variant_name(name, there.architecture) for name in names)])
    chosen = {name: choose_image(name, here, there, machine.name) for name in names}
    for name, source in chosen.items():
        if source is None:
            continue
        # Not in /tmp, which is often in memory.
        with tempfile.TemporaryDirectory(prefix="fogtrail-", dir="/var/tmp") as folder:
            archive = _save(source, Path(folder, _ARCHIVE))
            log.info("%s: sending the image %s (%.0f MB)", machine.name, source, archive.stat().st_size / 1e6)
            loaded = _ask(ansible, machine, at, ["load", _ARCHIVE, source, name], archive)
        if loaded is None or name not in loaded.images:
            fix = "Name it by a tag in the application file: a digest does not survive `docker save`."
            raise RunError(machine.name, f"does not know the image as {name} after loading it", fix)


def _save(name: str, archive: Path) -> Path:
    # Without a tag, Docker would save every version of it.
    tagged = name if ":" in name.rpartition("/")[2] else f"{name}:latest"
    try:
        with contextlib.closing(engine.connect(timeout_s=1800)) as api, gzip.open(archive, "wb", 1) as file:
            for chunk in api.get_image(tagged):
                file.write(chunk)
    except engine.ENGINE_ERRORS as error:
        cause = f"cannot be saved ({engine.explain(error)})"
        raise RunError(name, cause, f"Check Docker, and the room in {archive.parents[1]}.") from None
    return archive


def _ask(
    ansible: Ansible, machine: Machine, at: str | None, options: Sequence[str], archive: Path | None = None
) -> Inventory | None:
    """None where the node does not use Docker."""
    result = ansible.play(
        machine, "images.yml", {"options": list(options), "archive": str(archive or "")}, at
    )
    if result.get("rc") == 0:
        with contextlib.suppress(msgspec.DecodeError):
            return msgspec.json.Decoder(Inventory | None).decode(str(result.get("stdout")))
    said = read_answer(result).said.rpartition("\n")[2]
    fix = f"Check its Docker and its disk, and run this again. The whole log is {ansible.log_file}."
    raise RunError(machine.name, f"could not take its images ({said}); what ran there still runs", fix)
