"""A service's two containers: the unmodified server, and the sidecar whose namespaces it joins. Every call blocks."""

import dataclasses
import threading

import msgspec
from docker.types import Mount

from edge_node.runtimes.docker.containers import (
    SOCKET_ENVIRONMENT,
    SOCKET_FOLDER,
    ContainerLauncher,
    DockerContainer,
    read_only,
)
from edge_node.runtimes.docker.engine import ENGINE_ERRORS, MODULE_LABEL, explain
from edge_node.runtimes.docker.image import inspect_image
from edge_node.runtimes.sandbox import SandboxError, SandboxLimits, with_output
from fogtrail.application import Application
from fogtrail.services.protocol import VOLUME_FOLDER, Settings

_SIDECAR_PROGRAM = "from fogtrail.services.sidecar import main; main()"
# The interpreter, and a large value on its way to becoming JSON.
_SIDECAR_MB = 128
# To read and restore files of any owner, and to signal the server whoever it runs as.
_SIDECAR_MAY = ["CHOWN", "DAC_OVERRIDE", "FOWNER", "FSETID", "KILL", "LEASE"]
# What an entry point needs that starts as root, prepares its folders and becomes another user.
_SERVER_MAY = ["CHOWN", "DAC_OVERRIDE", "FOWNER", "FSETID", "KILL", "NET_BIND_SERVICE", "SETGID", "SETUID"]
# How often a volume is copied, by `volume_saved`. The second kind stops the server for each copy.
_COPY_S = {"before-reply": 2.0, "on-stop": 30.0}


class ServiceContainers:
    """A running sidecar, and a server that has been created but is started only when the sidecar asks."""

    def __init__(
        self,
        launcher: ContainerLauncher,
        app: Application,
        name: str,
        limits: SandboxLimits,
        start_s: float,
        abandoned: threading.Event,
    ) -> None:
        self._launcher, self._app, self._name, self._module = launcher, app, name, app.modules[name]
        self._has_started = False
        with launcher.new_container(app, name, _for_sidecar(limits)) as sidecar:
            image = inspect_image(launcher.api, self._module.image or "")
            self._architecture = image.get("Architecture")
            self._start_sidecar(sidecar, limits, start_s, image["Config"] or {}, abandoned)
            with launcher.new_container(app, name, limits) as server:
                self._create_server(server, sidecar, limits)
        self._sidecar, self._server, self.connection = sidecar, server, sidecar.connection

    def start_server(self) -> None:
        api = self._launcher.api
        try:
            if self._has_started:
                # Until the engine has seen the last run end, it would take this start for a repeat.
                api.wait(self._server.name, timeout=30)
            self._has_started = True
            api.start(self._server.name)
        except ENGINE_ERRORS as error:
            raise SandboxError(f"Docker could not start it: {explain(error)}. Check its `command`.") from None

    def scale(self, limits: SandboxLimits) -> None:
        self._server.scale(limits)
        self._sidecar.scale(_for_sidecar(limits))

    def server_ended(self, reason: str | None) -> str:
        """The sidecar's `reason`, or else Docker's, with the server's last output."""
        reason = reason or self._server.autopsy()
        output = self._server.last_output()
        if "exec format error" in output:
            reason += (
                f" The image is for {self._architecture}, which this node cannot run: build it for this one."
            )
        return with_output(reason, output)

    def sidecar_ended(self) -> str:
        return with_output(self._sidecar.autopsy(), self._sidecar.last_output())

    def remove(self) -> None:
        # The volume goes with the sidecar, provided that the server has gone.
        self._server.remove()
        self._sidecar.remove()

    def _start_sidecar(
        self,
        sidecar: DockerContainer,
        limits: SandboxLimits,
        start_s: float,
        image: dict[str, str],
        abandoned: threading.Event,
    ) -> None:
        launcher, module = self._launcher, self._module
        assert module.http is not None
        argument = Settings(
            **msgspec.structs.asdict(module.http),
            timeout_s=module.timeout_s,
            start_s=start_s,
            stop_signal=image.get("StopSignal") or "SIGTERM",
            network=module.network,
            ram_mb=module.ram_mb,
            volume=module.volume,
            saves_on_stop=module.volume_saved == "on-stop",
            copy_s=module.volume_copy_s or _COPY_S[module.volume_saved],
        )
        settings, mounts = launcher.python(
            self._app, _SIDECAR_PROGRAM, msgspec.json.encode(argument).decode()
        )
        settings["environment"] |= SOCKET_ENVIRONMENT | {"PYTHONHASHSEED": "random"}
        host_config = launcher.host_config(
            _for_sidecar(limits),
            network_mode="bridge" if module.network else "none",
            cap_add=_SIDECAR_MAY + ["NET_ADMIN"] * module.network,
            read_only=True,
            mounts=read_only(mounts | {SOCKET_FOLDER: sidecar.folder}),
        )
        settings |= {
            "user": "0:0",
            # The server inherits it. Many look their own name up as they start, and no other would resolve.
            "hostname": "localhost",
            "volumes": [VOLUME_FOLDER] if module.volume else None,
            "host_config": host_config,
        }
        settings = launcher.labelled(self._app, self._name, settings)
        # So that the module's label finds its servers alone.
        settings["labels"]["fogtrail.sidecar"] = settings["labels"].pop(MODULE_LABEL)
        sidecar.start(settings, abandoned)

    def _create_server(
        self, server: DockerContainer, sidecar: DockerContainer, limits: SandboxLimits
    ) -> None:
        launcher, module, mounts = self._launcher, self._module, []
        if module.volume:
            described = launcher.api.inspect_container(sidecar.name)["Mounts"]
            volume = next(mount["Name"] for mount in described if mount["Destination"] == VOLUME_FOLDER)
            # Docker fills it with what the image has there.
            mounts.append(Mount(module.volume, volume, "volume"))
        settings = {
            "image": module.image,
            "command": module.command,
            "environment": module.env,
            "healthcheck": {"test": ["NONE"]},
            "host_config": launcher.host_config(
                limits,
                network_mode=f"container:{sidecar.name}",
                pid_mode=f"container:{sidecar.name}",
                cap_add=_SERVER_MAY,
                mounts=mounts,
            ),
        }
        server.create(launcher.labelled(self._app, self._name, settings))


def _for_sidecar(limits: SandboxLimits) -> SandboxLimits:
    """It has the whole weight of a container, since service stops for as long as it reads the volume."""
    memory_bytes = limits.memory_bytes + (_SIDECAR_MB << 20)
    return dataclasses.replace(limits, memory_bytes=memory_bytes, cpu_shares=1024)
