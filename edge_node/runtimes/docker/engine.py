"""Reaching the Docker engine, and finding the containers that fogtrail made in it."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import docker
from docker.errors import DockerException
from docker.utils import kwargs_from_env

from edge_node.runtimes.ownership import FOLDER_LABEL, OWNER_LABEL, folder_mark, is_alive, this_process

MODULE_LABEL = "fogtrail.module"
# The SDK lets the errors of `requests` through, and those are all OSErrors.
ENGINE_ERRORS = (DockerException, OSError)


def connect(timeout_s: int = 120) -> docker.APIClient:
    return docker.APIClient(version="auto", timeout=timeout_s, max_pool_size=16, **kwargs_from_env())


def engine_problem() -> str | None:
    if not (os.environ.get("DOCKER_HOST") or "unix://").startswith("unix://"):
        return "DOCKER_HOST names an engine that is not behind a local socket; unset it"
    try:
        with contextlib.closing(connect(timeout_s=10)) as api:
            api.ping()
    except ENGINE_ERRORS as error:
        if "Permission denied" in str(error):
            return "this user may not use Docker; run `sudo usermod -aG docker $USER` and log in again"
        return "Docker does not answer; install it, or start it with `sudo systemctl start docker`"
    return None


def explain(error: BaseException) -> str:
    return str(getattr(error, "explanation", None) or error)


class RunningContainer:
    """Each action does nothing where the container has already gone, or is already in that state."""

    def __init__(self, container_id: str) -> None:
        self.id = container_id

    @property
    def pid(self) -> int:
        with _attempt() as api:
            return int(api.inspect_container(self.id)["State"]["Pid"])
        return 0

    def kill(self) -> None:
        with _attempt() as api:
            api.kill(self.id)

    def pause(self) -> None:
        with _attempt() as api:
            api.pause(self.id)

    def unpause(self) -> None:
        with _attempt() as api:
            api.unpause(self.id)

    def remove(self) -> None:
        with _attempt() as api:
            api.remove_container(self.id, v=True, force=True)


@contextlib.contextmanager
def _attempt() -> Iterator[docker.APIClient]:
    with contextlib.closing(connect()) as api, contextlib.suppress(docker.errors.APIError):
        yield api


def find_containers(folder: Path, module: str | None) -> list[RunningContainer]:
    labels = [f"{FOLDER_LABEL}={folder_mark(folder)}", *([f"{MODULE_LABEL}={module}"] if module else [])]
    with contextlib.closing(connect()) as api:
        return [
            RunningContainer(found["Id"]) for found in api.containers(all=True, filters={"label": labels})
        ]


def remove_orphans(heir_of: Path | None = None) -> int:
    """Removes the containers of dead daemons, and returns their number.

    The daemon of the folder `heir_of` also takes that folder's, unless another is seen to be using them.
    """
    with contextlib.closing(connect()) as api:
        containers = api.containers(all=True, filters={"label": OWNER_LABEL})
    count = 0
    for container in containers:
        owner = container["Labels"][OWNER_LABEL]
        alive = is_alive(owner)
        inherited = heir_of is not None and container["Labels"].get(FOLDER_LABEL) == folder_mark(heir_of)
        if alive is False or (inherited and (alive is None or owner == this_process())):
            RunningContainer(container["Id"]).remove()
            count += 1
    return count
