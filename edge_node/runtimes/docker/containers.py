"""Modules in Docker containers."""

import contextlib
import dataclasses
import os
import secrets
import shutil
import socket
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import docker
from docker.errors import ImageNotFound
from docker.types import HostConfig, LogConfig, Mount

from edge_node.runtimes import ownership
from edge_node.runtimes.docker import engine
from edge_node.runtimes.docker.engine import ENGINE_ERRORS, explain
from edge_node.runtimes.docker.image import ModuleImage, ensure_image, needs_module_image
from edge_node.runtimes.docker.staging import (
    StagedCode,
    stage_application,
    stage_fogtrail,
    unreadable_packages,
)
from edge_node.runtimes.interface import OUT_OF_MEMORY
from edge_node.runtimes.sandbox import (
    CPU_PERIOD_MICROS,
    HANG_S,
    HEADROOM_MB,
    HOST_PROGRAM,
    SandboxError,
    SandboxLimits,
    with_output,
)
from fogtrail.application import Application
from fogtrail.errors import RunError
from fogtrail.modules.frames import SOCKET_VARIABLE
from fogtrail.modules.hash_seed import FIXED_HASHES

MOST_PROCESSES = 256
_NOBODY = "65534:65534"
SOCKET_FOLDER, _SOCKET_NAME = "/run/fogtrail", "module.sock"
SOCKET_ENVIRONMENT = {SOCKET_VARIABLE: f"{SOCKET_FOLDER}/{_SOCKET_NAME}"}
_AUTHORITIES = "/opt/fogtrail/authorities.pem"
_AUTHORITY_FILES = ("/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt")
_UNSEEN = " The engine does not see this folder: set RUNTIME_DIRECTORY to one that it does see."
# Each limit's name in the engine's description of itself, and the warning for an engine without it.
_ABILITIES = {
    "MemoryLimit": "limit memory (on Raspberry Pi OS, add cgroup_enable=memory to cmdline.txt and reboot)",
    "CpuCfsQuota": "limit CPU time",
    "CPUShares": "share out the CPU",
    "PidsLimit": "limit the number of processes",
}


class ContainerLauncher:
    """The launcher of module containers in Docker. `apps` are those whose Python modules it must be ready to run."""

    name = "docker"

    def __init__(
        self, apps: Iterable[Application], base_image: str | None, node_id: str, folder: Path
    ) -> None:
        self._apps = [app for app in apps if needs_module_image(app)]
        self._base_image, self._node_id, self._folder = base_image, node_id, folder
        self._warned: set[str] = set()
        self._able: set[str] = set()
        self._code: dict[str, StagedCode] = {}
        self._cleanup = contextlib.ExitStack()
        self.api: docker.APIClient
        self._work: Path
        self._image: ModuleImage

    def prepare(self, warn: Callable[[str], None]) -> None:
        self._warn = warn
        try:
            self.api = self._cleanup.enter_context(contextlib.closing(engine.connect()))
            engine.remove_orphans(heir_of=self._folder)
            ownership.clear_orphan_folders()
            self._learn_abilities()
            self._work = ownership.make_work_folder()
            self._cleanup.callback(shutil.rmtree, self._work, ignore_errors=True)
            if self._apps:
                self._image = ensure_image(self.api, self._apps, self._base_image)
                for package in unreadable_packages(self._apps):
                    self.warn_once(
                        f"A container's user cannot read {package}. Run chmod -R o+rX on its folder."
                    )
                stage_fogtrail(library := self._work / "library")
                for app in self._apps:
                    folder = self._work / "apps" / app.name
                    self._code[app.name] = stage_application(app, self._image, library, folder)
        except BaseException as error:
            self.close()
            if not isinstance(error, ENGINE_ERRORS):
                raise
            fix = "Check it with `fogtrail doctor`, or use --runtime process."
            raise RunError("Docker", f"cannot run modules ({explain(error)})", fix) from None

    def launch(
        self, app: Application, module: str, limits: SandboxLimits, abandoned: threading.Event
    ) -> "DockerContainer":
        with self.new_container(app, module, limits) as container:
            container.start(self._settings(app, module, limits, container.folder), abandoned)
        return container

    @contextlib.contextmanager
    def new_container(
        self, app: Application, module: str, limits: SandboxLimits
    ) -> Iterator["DockerContainer"]:
        """A container for the block to create. If that fails it is removed, and the error put in plain words."""
        name = f"fogtrail-{self._node_id}-{app.name}-{module}"
        name = "".join(c if c.isascii() and c.isalnum() else "-" for c in name) + f"-{secrets.token_hex(4)}"
        container = DockerContainer(self, name, self._work / name[-8:], limits)
        try:
            yield container
        except BaseException as error:
            container.remove()
            if isinstance(error, ImageNotFound):
                image = app.modules[module].image
                if image is None or (self._apps and self._image.tag in explain(error)):
                    image, fix = self._image.tag, "Restart the daemon to build it again."
                else:
                    fix = "Build, pull or load it here, or bring it with `fogtrail deploy`."
                cause = f"the image {image} is not on this machine, and fogtrail never pulls"
                raise SandboxError(f"{cause}. {fix}") from None
            if isinstance(error, ENGINE_ERRORS):
                hint = _UNSEEN if "bind source path" in explain(error) else ""
                raise SandboxError(f"Docker could not start it: {explain(error)}.{hint}") from None
            raise

    def close(self) -> None:
        self._cleanup.close()

    def warn_once(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            self._warn(text)

    def resources(self, limits: SandboxLimits) -> dict[str, Any]:
        """The SDK's arguments for those limits that this engine can enforce."""
        arguments = {
            "MemoryLimit": {"mem_limit": limits.memory_bytes},
            "SwapLimit": {"memswap_limit": limits.memory_bytes},
            "CpuCfsQuota": {"cpu_period": CPU_PERIOD_MICROS, "cpu_quota": limits.cpu_quota_micros},
            "CPUShares": {"cpu_shares": limits.cpu_shares},
        }
        # Left unsaid, the swap limit is twice the first memory limit, and then forbids raising that.
        unlimited_swap = {"memswap_limit": -1} if "MemoryLimit" in self._able else {}
        return unlimited_swap | {k: v for name in self._able for k, v in arguments.get(name, {}).items()}

    def _learn_abilities(self) -> None:
        info = self.api.info()
        self._able = {name for name in _ABILITIES if info.get(name)}
        if info.get("MemoryLimit") and info.get("SwapLimit"):
            self._able.add("SwapLimit")
        for name, what in _ABILITIES.items():
            if name not in self._able:
                self.warn_once(f"Docker cannot {what} here, so modules run without that limit.")

    def _settings(
        self, app: Application, name: str, limits: SandboxLimits, socket_folder: Path
    ) -> dict[str, Any]:
        module = app.modules[name]
        if module.run is None:
            settings: dict[str, Any] = {"image": module.image, "command": module.command, "environment": {}}
            mounts: dict[str, Path] = {}
        else:
            settings, mounts = self.python(app, HOST_PROGRAM, self._code[app.name].app_folder, module.run)
            if module.network and (authorities := _authorities()):
                mounts[_AUTHORITIES] = authorities
                settings["environment"]["SSL_CERT_FILE"] = _AUTHORITIES
        settings["environment"] |= module.env | SOCKET_ENVIRONMENT
        return self.labelled(app, name, settings) | {
            # An ordinary user's packages may be readable by that user alone.
            "user": f"{os.getuid()}:{os.getgid()}" if os.getuid() else _NOBODY,
            # With the mode "none" alone, the engine spends most of the start on setting up no network.
            "network_disabled": not module.network,
            "host_config": self.host_config(
                limits,
                network_mode="bridge" if module.network else "none",
                read_only=True,
                tmpfs={"/tmp": "size=16m,mode=1777"},
                mounts=read_only(mounts | {SOCKET_FOLDER: socket_folder}),
            ),
        }

    def python(
        self, app: Application, program: str, *arguments: str
    ) -> tuple[dict[str, Any], dict[str, Path]]:
        """The settings of a container that runs this program beside the application's code, and its mounts."""
        code = self._code[app.name]
        settings = {
            "image": self._image.tag,
            "command": ["-P", "-B", "-u", "-c", self._image.prelude + program, *arguments],
            "working_dir": code.app_folder,
            "environment": _python_environment(code),
        }
        return settings, dict(code.mounts)

    def labelled(self, app: Application, module: str, settings: dict[str, Any]) -> dict[str, Any]:
        labels = {
            "fogtrail.node": self._node_id,
            "fogtrail.app": app.name,
            engine.MODULE_LABEL: module,
            ownership.OWNER_LABEL: ownership.this_process(),
            ownership.FOLDER_LABEL: ownership.folder_mark(self._folder),
        }
        return settings | {"labels": labels, "use_config_proxy": False}

    def host_config(self, limits: SandboxLimits, **more: Any) -> HostConfig:
        return self.api.create_host_config(
            cap_drop=["ALL"],
            security_opt=["no-new-privileges"],
            pids_limit=MOST_PROCESSES if "PidsLimit" in self._able else None,
            log_config=LogConfig(type="json-file", config={"max-size": "1m", "max-file": "2"}),
            **self.resources(limits),
            **more,
        )


def read_only(mounts: dict[str, Path]) -> list[Mount]:
    return [Mount(there, str(here), "bind", read_only=True) for there, here in mounts.items()]


def _authorities() -> Path | None:
    """This machine's trusted certificates. The module image has none, and HTTPS would fail without them."""
    return next((path.resolve() for path in map(Path, _AUTHORITY_FILES) if path.is_file()), None)


def _python_environment(code: StagedCode) -> dict[str, str]:
    # These choose a numerical library's kernels and threads, and so the last digits of its results.
    numerical = {k: v for k, v in os.environ.items() if k.startswith(("OPENBLAS_", "OMP_", "MKL_", "NPY_"))}
    return numerical | FIXED_HASHES | {"PYTHONPATH": code.python_path, "PYTHONUTF8": "1", "HOME": "/tmp"}


class DockerContainer:
    """A sandbox that is one Docker container."""

    def __init__(self, launcher: ContainerLauncher, name: str, folder: Path, limits: SandboxLimits) -> None:
        self.folder = folder
        self.connection: socket.socket
        self._launcher, self._api, self.name, self._limits = launcher, launcher.api, name, limits
        self._cleanup = contextlib.ExitStack()

    def create(self, settings: dict[str, Any]) -> None:
        created = self._api.create_container(name=self.name, **settings)
        for warning in created.get("Warnings") or []:
            self._launcher.warn_once(f"Docker: {warning}")

    def start(self, settings: dict[str, Any], abandoned: threading.Event) -> None:
        """Creates it, and returns once it has connected."""
        with self._listen() as listener:
            self.create(settings)
            self._api.start(self.name)
            deadline, running = time.monotonic() + HANG_S, True
            while not abandoned.is_set() and time.monotonic() < deadline:
                with contextlib.suppress(TimeoutError):
                    self.connection = self._cleanup.enter_context(listener.accept()[0])
                    return
                if not running:
                    raise SandboxError(with_output(self.autopsy(), self.last_output()))
                # One more try follows, since it may have connected and said why just before it ended.
                running = self._state().get("Running", False)
        reason = f"it did not connect to the socket at ${SOCKET_VARIABLE} in {HANG_S} s. See docs/modules.md."
        raise SandboxError(with_output(reason, self.last_output()))

    def scale(self, limits: SandboxLimits) -> SandboxLimits:
        try:
            if limits.memory_bytes < self._limits.memory_bytes:
                # A limit below what is in use would kill the container, and the other users' state with it.
                stats = self._api.stats(self.name, stream=False, one_shot=True)
                floor = stats["memory_stats"].get("usage", 0) + (HEADROOM_MB << 20)
                memory_bytes = min(self._limits.memory_bytes, max(limits.memory_bytes, floor))
                limits = dataclasses.replace(limits, memory_bytes=memory_bytes)
            if resources := self._launcher.resources(limits):
                self._api.update_container(self.name, **resources)
            self._limits = limits
        except ENGINE_ERRORS as error:
            if self._state().get("Running"):
                self._launcher.warn_once(f"Docker did not change the limits of {self.name}: {explain(error)}")
        return limits

    def autopsy(self) -> str:
        with contextlib.suppress(*ENGINE_ERRORS):
            self._api.wait(self.name, timeout=2)
        state = self._state()
        limit_mb = self._limits.memory_bytes >> 20
        if state.get("OOMKilled"):
            return f"it {OUT_OF_MEMORY} at its limit of {limit_mb} MiB. Raise the module's ram_mb."
        if state.get("Running"):
            return "it closed its socket."
        if state.get("ExitCode") == 128 + 9:
            # The engine can miss the kernel's notice.
            return f"its container was killed. If it {OUT_OF_MEMORY} ({limit_mb} MiB), raise its ram_mb."
        return (
            f"its container exited with status {state['ExitCode']}." if state else "its container has gone."
        )

    def last_output(self) -> str:
        try:
            return str(self._api.logs(self.name, tail=20).decode(errors="replace"))
        except ENGINE_ERRORS:
            return ""

    def remove(self) -> None:
        with self._cleanup:
            try:
                self._api.remove_container(self.name, v=True, force=True)
            except ENGINE_ERRORS as error:
                # Not found, or already being removed.
                if getattr(error, "status_code", None) not in (404, 409):
                    self._launcher.warn_once(f"Docker did not remove {self.name}: {explain(error)}")

    def _state(self) -> dict[str, Any]:
        try:
            return dict(self._api.inspect_container(self.name)["State"])
        except ENGINE_ERRORS:
            return {}

    def _listen(self) -> socket.socket:
        """Anyone may connect, but only the container gets past the private folder above."""
        self.folder.mkdir()
        self._cleanup.callback(shutil.rmtree, self.folder, ignore_errors=True)
        self.folder.chmod(0o755)
        listener = self._cleanup.enter_context(socket.socket(socket.AF_UNIX))
        # A socket's path may have only 107 bytes, and this one is short wherever the folder is.
        descriptor = os.open(self.folder, os.O_RDONLY)
        try:
            listener.bind(f"/proc/self/fd/{descriptor}/{_SOCKET_NAME}")
        finally:
            os.close(descriptor)
        (self.folder / _SOCKET_NAME).chmod(0o666)
        listener.listen(1)
        listener.settimeout(0.25)
        return listener
