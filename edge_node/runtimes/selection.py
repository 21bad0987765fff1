"""What the rest of fogtrail uses of the runtimes.

The docker SDK is large, so it is imported only inside the functions that need it.
"""

import contextlib
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

from edge_node.runtimes.interface import Runtime, RuntimeListener
from edge_node.runtimes.process import ProcessLauncher, processes_of
from edge_node.runtimes.supervisor import Supervisor
from fogtrail.errors import InputError, RunError
from fogtrail.site import Node, Site


class RunningSandbox(Protocol):
    """A module's container or process, seen from outside its daemon. Each call blocks."""

    @property
    def pid(self) -> int:
        """0 if it is not running."""

    def kill(self) -> None: ...

    def pause(self) -> None: ...

    def unpause(self) -> None: ...

    def remove(self) -> None: ...


def docker_problem() -> str | None:
    """Why Docker cannot be used here, and what to do about it; None if it can."""
    if sys.platform != "linux":
        # Elsewhere Docker runs in a virtual machine, out of a Unix socket's reach.
        return "containers need Linux; use a Linux machine, or WSL on Windows"
    if not os.environ.get("DOCKER_HOST") and not Path("/var/run/docker.sock").exists():
        return "Docker is not running; install it, or start it with `sudo systemctl start docker`"
    from edge_node.runtimes.docker.engine import engine_problem

    return engine_problem()


def open_runtime(
    name: str | None, site: Site, node: Node, folder: Path, listener: RuntimeListener
) -> Runtime:
    """`name` is "docker", "process", or None for Docker where it answers. `folder` is the node's own."""
    if name not in (None, "docker", "process"):
        raise InputError("--runtime", f"there is no runtime `{name}`", "Use docker or process.")
    problem = None if name == "process" else docker_problem()
    if name == "docker" and problem:
        raise InputError("--runtime docker", problem, "Or use --runtime process.")
    if name == "process" or problem:
        return Supervisor(ProcessLauncher(folder), site.catalogue, listener)
    from edge_node.runtimes.docker.containers import ContainerLauncher

    apps, base_image = site.catalogue.values(), site.containers.base_image
    launcher = ContainerLauncher(apps, base_image, node.id, folder)
    modules = Supervisor(launcher, site.catalogue, listener)
    if not any(module.http for app in apps for module in app.modules.values()):
        return modules
    from edge_node.runtimes.services.runtime import ServiceRuntime, WithServices

    return WithServices(modules, ServiceRuntime(launcher, site.catalogue, listener, site.timing.start_s))


def prepare_image(site: Site) -> str | None:
    """Checks that users' own images are here, builds the module image if need be, and returns its tag."""
    from edge_node.runtimes.docker import engine
    from edge_node.runtimes.docker.image import ensure_image, needs_module_image
    from edge_node.runtimes.docker.image_checks import check_users_images

    apps = [app for app in site.catalogue.values() if needs_module_image(app)]
    try:
        with contextlib.closing(engine.connect()) as api:
            check_users_images(api, site.catalogue.values())
            return ensure_image(api, apps, site.containers.base_image).tag if apps else None
    except engine.ENGINE_ERRORS as error:
        cause = f"cannot build the module image ({engine.explain(error)})"
        raise RunError(
            "Docker", cause, "Check it with `fogtrail doctor`, or use --runtime process."
        ) from None


def image_notes(site: Site) -> list[str]:
    """What `check` says of the users' own images. It raises InputError for a service that could not start.

    Where nodes have hosts of their own, the image may be there, or be meant for them, and `deploy` decides.
    """
    modules = {
        f"{app.path}, modules.{name}.image": module
        for app in site.catalogue.values()
        for name, module in app.modules.items()
        if module.image
    }
    if not modules:
        return []
    if problem := docker_problem():
        return [f"the modules' images were not checked: {problem}"]
    from edge_node.runtimes.docker import engine
    from edge_node.runtimes.docker.image_checks import check_image

    notes = []
    with contextlib.closing(engine.connect()) as api:
        for place, module in modules.items():
            try:
                notes += [f"{place}: {note}" for note in check_image(api, module, place)]
            except InputError as error:
                if module.http and not any(node.host for node in site.nodes):
                    raise
                notes.append(f"{place}: {error.cause}. {error.fix}")
    return notes


def clear_orphans() -> int:
    """Removes the containers and socket folders of dead daemons, and returns the number of containers."""
    if docker_problem():
        return 0
    from edge_node.runtimes.docker.engine import remove_orphans
    from edge_node.runtimes.ownership import clear_orphan_folders

    clear_orphan_folders()
    return remove_orphans()


def containers_of(folder: Path, module: str | None = None) -> Sequence[RunningSandbox]:
    """The containers or processes of the node whose folder this is: all, or one module's."""
    processes = processes_of(folder, module)
    if processes or docker_problem():
        return processes
    from edge_node.runtimes.docker.engine import find_containers

    return find_containers(folder, module)
