"""The image that Python modules run in, built on the spot. No registry is ever asked."""

import hashlib
import io
import json
import logging
import tarfile
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import docker
from docker.errors import APIError, ImageNotFound
from docker.types import LogConfig

from edge_node.runtimes.docker import python_layer
from edge_node.runtimes.docker.python_layer import MSGSPEC_FOLDER, ImageLayer
from edge_node.runtimes.ownership import OWNER_LABEL, this_process
from fogtrail.application import Application
from fogtrail.errors import InputError, RunError
from fogtrail.modules.loading import imported_packages

log = logging.getLogger(__name__)

REPOSITORY = "fogtrail-module"
_PYTHON_LABEL = "fogtrail.python"
# Last on the path: a base image's own msgspec, where it has one, is the one made for its Python.
_PRELUDE = f"import sys; sys.path.append('{MSGSPEC_FOLDER}'); "
_PROBE = f"{_PRELUDE}assert sys.version_info >= (3, 11), sys.version; import msgspec"


@dataclass(frozen=True)
class ModuleImage:
    tag: str
    # False where the base image's Python is used, for which this machine's packages were not made.
    has_own_python: bool
    python_path: str

    @property
    def prelude(self) -> str:
        return "" if self.has_own_python else _PRELUDE


def needs_module_image(app: Application) -> bool:
    """Python modules run in it, and so do services' sidecars."""
    return any(module.run or module.http for module in app.modules.values())


def ensure_image(api: docker.APIClient, apps: Iterable[Application], base: str | None) -> ModuleImage:
    """The tag is a digest of all that goes into the image, so one that exists is the right one."""
    # Only here, since an operator's Windows laptop imports this module for `deploy`.
    import fcntl

    packages = python_layer.package_paths(sorted({name for app in apps for name in imported_packages(app)}))
    # Only compiled code can need more of the image.
    packages = [path for path in packages if path.suffix == ".so" or any(path.rglob("*.so"))]
    base_id = "scratch" if base is None else _image_id(api, base, "containers.base_image")
    recipe = [Path(file).read_text("utf-8") for file in (__file__, python_layer.__file__)]
    digest = hashlib.sha256(json.dumps([base_id, recipe, python_layer.fingerprint(packages)]).encode())
    tag = f"{REPOSITORY}:{digest.hexdigest()[:16]}"
    if image := _find(api, tag):
        return image
    # Every daemon that could want this tag has the same interpreter, so that file serves as their lock.
    with python_layer.interpreter().open("rb") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            log.info("Waiting for another process to build the module image.")
            fcntl.flock(lock, fcntl.LOCK_EX)
        if not _find(api, tag):
            log.info("Building the module image %s; later runs will reuse it.", tag)
            _make(api, tag, base_id, lambda: python_layer.own_python(packages))
    image = _find(api, tag)
    assert image is not None
    return image


def missing_image(name: str, place: str) -> InputError:
    cause = f"the image {name!r} is not on this machine, and fogtrail never pulls"
    return InputError(place, cause, "Get it with docker build, docker pull or docker load.")


def variant_name(name: str, architecture: str) -> str:
    """Where `deploy` looks first, so that one machine can hold an image for itself and for its nodes."""
    return f"{name}{'' if ':' in name.rpartition('/')[2] else ':latest'}-{architecture}"


def _image_id(api: docker.APIClient, name: str, place: str) -> str:
    try:
        return str(inspect_image(api, name)["Id"])
    except APIError:
        raise missing_image(name, place) from None


def inspect_image(api: docker.APIClient, name: str) -> dict[str, Any]:
    return dict(api.inspect_image(name))  # type: ignore[no-untyped-call]


def _find(api: docker.APIClient, tag: str) -> ModuleImage | None:
    try:
        config = inspect_image(api, tag)["Config"]
    except ImageNotFound:
        return None
    variables = dict(entry.partition("=")[::2] for entry in config.get("Env") or [])
    return ModuleImage(tag, config["Labels"][_PYTHON_LABEL] == "own", variables.get("PYTHONPATH", ""))


def _make(api: docker.APIClient, tag: str, base_id: str, own_python: Callable[[], ImageLayer]) -> None:
    """An image gets its tag only once it has been seen to work."""
    if base_id != "scratch":
        if (problem := _try_layer(api, tag, base_id, python_layer.base_python(), "base")) is None:
            return
        log.warning(
            "The base image has no python3 (3.11 or later) that can import msgspec, so this machine's "
            "Python and packages are used on top of it. The base said: %s",
            problem,
        )
    if (problem := _try_layer(api, tag, base_id, own_python(), "own")) is not None:
        fix = "Set containers.base_image to an image with Python and msgspec, or use --runtime process."
        raise RunError(tag, f"this machine's Python does not run in a container ({problem})", fix)


def _try_layer(api: docker.APIClient, tag: str, base_id: str, layer: ImageLayer, python: str) -> str | None:
    environment = "".join(f"ENV {name}={value}\n" for name, value in layer.environment.items())
    dockerfile = (
        f"FROM {base_id}\nCOPY root /\n{environment}"
        f"LABEL {_PYTHON_LABEL}={python}\nENTRYPOINT {json.dumps(layer.entrypoint)}\n"
    )
    files = {f"root{path}": content for path, content in layer.files.items()}
    with tempfile.TemporaryFile() as context:
        write_archive(context, files | {"Dockerfile": dockerfile.encode()})
        steps = list(api.build(fileobj=context, custom_context=True, rm=True, forcerm=True, decode=True))
    if errors := [step["error"] for step in steps if "error" in step]:
        raise RunError(tag, f"cannot be built ({errors[0]})", "Check the engine's disk: docker system df.")
    image_id = [step["aux"]["ID"] for step in steps if "aux" in step][-1]
    problem = _probe(api, image_id)
    if problem is None:
        api.tag(image_id, REPOSITORY, tag.partition(":")[2])
    else:
        api.remove_image(image_id)
    return problem


def _probe(api: docker.APIClient, image_id: str) -> str | None:
    container = api.create_container(
        image_id,
        ["-c", _PROBE],
        network_disabled=True,
        labels={OWNER_LABEL: this_process()},
        host_config=api.create_host_config(network_mode="none", log_config=LogConfig(type="json-file")),
    )["Id"]
    try:
        api.start(container)
        if api.wait(container, timeout=60)["StatusCode"] == 0:
            return None
        return str(api.logs(container, tail=1).decode(errors="replace").strip())
    except APIError as error:
        return str(error.explanation)
    finally:
        api.remove_container(container, v=True, force=True)


def write_archive(target: IO[bytes], files: dict[str, Path | bytes]) -> None:
    folders = {str(folder) for name in files for folder in Path(name).parents[:-1]}
    with tarfile.open(fileobj=target, mode="w") as archive:
        for name in sorted({*folders, *files}):
            entry = tarfile.TarInfo(name)
            entry.mode = 0o755
            if name in folders:
                entry.type = tarfile.DIRTYPE
                archive.addfile(entry)
                continue
            content = files[name]
            entry.size = len(content) if isinstance(content, bytes) else content.stat().st_size
            with io.BytesIO(content) if isinstance(content, bytes) else content.open("rb") as source:
                archive.addfile(entry, source)
    target.seek(0)
