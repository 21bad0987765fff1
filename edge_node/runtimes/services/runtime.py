"""The `Runtime` of HTTP services: one server for all of a module's users, or one for each if it has a volume."""

import asyncio
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from edge_node.runtimes.docker.containers import ContainerLauncher
from edge_node.runtimes.interface import ModuleKey, Runtime, RuntimeListener
from edge_node.runtimes.sandbox import SandboxLimits, limits_for
from edge_node.runtimes.services.containers import ServiceContainers
from edge_node.runtimes.services.link import SidecarLink
from fogtrail.application import Application, Module
from fogtrail.modules.protocol import Close, Hello, Loaded, ModuleRequest, Open, Ran
from fogtrail.services.protocol import Ended, SidecarExit, SidecarNotice

# A server has this share of `timing.start_s` to listen, so that it is the sidecar that says what is wrong.
_LISTENING_SHARE = 0.75


class ServiceRuntime:
    """The services of one node. Their launcher is prepared and closed by its owner."""

    def __init__(
        self,
        launcher: ContainerLauncher,
        catalogue: Mapping[str, Application],
        listener: RuntimeListener,
        start_s: float,
    ) -> None:
        self.listener = listener
        self._launcher, self._catalogue, self._start_s = launcher, catalogue, _LISTENING_SHARE * start_s
        self._services: dict[ModuleKey, _SharedService | _ServicePerUser] = {}
        self._lives: set[asyncio.Task[None]] = set()
        # A server's start ends a stop in service, and must not wait behind others' removals.
        self._threads = ThreadPoolExecutor(32, "services")

    def module(self, key: ModuleKey) -> Module:
        return self._catalogue[key[0]].modules[key[1]]

    def provide(self, key: ModuleKey, ram_mb: float, cpu_share: float) -> None:
        if key not in self._services:
            self._services[key] = (_ServicePerUser if self.module(key).volume else _SharedService)(self, key)
        self._services[key].provide(ram_mb, cpu_share)

    def send(self, key: ModuleKey, request: ModuleRequest) -> None:
        if service := self._services.get(key):
            service.send(request)

    def retire(self, key: ModuleKey) -> None:
        if service := self._services.pop(key, None):
            service.close()

    async def close(self) -> None:
        for key in list(self._services):
            self.retire(key)
        await asyncio.gather(*self._lives, return_exceptions=True)
        self._threads.shutdown(wait=False)

    def new_link(self, service: "_SharedService | _ServicePerUser", limits: SandboxLimits) -> SidecarLink:
        app, name = self._catalogue[service.key[0]], service.key[1]

        def launch(limits: SandboxLimits, abandoned: threading.Event) -> ServiceContainers:
            return ServiceContainers(self._launcher, app, name, limits, self._start_s, abandoned)

        link = SidecarLink(launch, limits, service, self._off_loop)
        self._lives.add(link.life)
        link.life.add_done_callback(self._lives.discard)
        return link

    def _off_loop(self, work: Callable[[], Any]) -> asyncio.Future[Any]:
        return asyncio.get_running_loop().run_in_executor(self._threads, work)


class _SharedService:
    """A module with no volume. Its one server stands for the module's container."""

    def __init__(self, runtime: ServiceRuntime, key: ModuleKey) -> None:
        self.key, self._runtime = key, runtime
        self._link: SidecarLink | None = None
        self._is_ready = False
        self._open: set[int] = set()

    def provide(self, ram_mb: float, cpu_share: float) -> None:
        limits = limits_for(self._runtime.module(self.key).ram_mb, ram_mb, cpu_share)
        self._link = self._link or self._runtime.new_link(self, limits)
        self._link.scale(limits)

    def send(self, request: ModuleRequest) -> None:
        if self._is_ready and isinstance(request, Open):
            self._open.add(request.instance)
        if self._link and request.instance in self._open:
            self._link.send(request)
        if isinstance(request, Close):
            self._open.discard(request.instance)

    def close(self) -> None:
        if self._link:
            self._link.close()

    def heard(self, link: SidecarLink, message: Hello | Loaded | Ran | SidecarNotice) -> None:
        if isinstance(message, Hello):
            self._is_ready = True
            self._runtime.listener.module_ready(self.key)
        elif not isinstance(message, SidecarNotice):
            self._runtime.listener.module_replied(self.key, message)

    def lost(self, link: SidecarLink, leaving: SidecarExit) -> None:
        self._runtime.retire(self.key)
        self._runtime.listener.module_ended(self.key, leaving.reason or "")


class _ServicePerUser:
    """A module with a volume. It is always ready: each instance's containers begin with its `Open`."""

    def __init__(self, runtime: ServiceRuntime, key: ModuleKey) -> None:
        self.key, self._runtime = key, runtime
        self._links: dict[int, SidecarLink] = {}
        self._opened: dict[SidecarLink, Open] = {}
        self._cpu_share = 0.0
        self._greeting = asyncio.get_running_loop().call_soon(runtime.listener.module_ready, key)

    def provide(self, ram_mb: float, cpu_share: float) -> None:
        if ram_mb:
            self._cpu_share = cpu_share * self._runtime.module(self.key).ram_mb / ram_mb

    def send(self, request: ModuleRequest) -> None:
        if isinstance(request, Open | Close):
            self._drop(request.instance)
        if isinstance(request, Open):
            ram_mb = self._runtime.module(self.key).ram_mb
            link = self._runtime.new_link(self, limits_for(ram_mb, ram_mb, self._cpu_share))
            self._links[request.instance], self._opened[link] = link, request
        if request.instance in self._links:
            self._links[request.instance].send(request)

    def close(self) -> None:
        self._greeting.cancel()
        for instance in list(self._links):
            self._drop(instance)

    def heard(self, link: SidecarLink, message: Hello | Loaded | Ran | SidecarNotice) -> None:
        if isinstance(message, SidecarNotice):
            whose = f"{device}'s service" if (device := self._opened[link].device) else "the service"
            self._runtime.listener.runtime_warning(f"{whose} `{self.key[1]}`: {message.text}")
        elif not isinstance(message, Hello):
            self._runtime.listener.module_replied(self.key, message)

    def lost(self, link: SidecarLink, leaving: SidecarExit) -> None:
        instance = self._opened[link].instance
        self._drop(instance)
        ended = Ended(instance, leaving.reason or "", leaving.was_running, leaving.cannot_start)
        self._runtime.listener.module_replied(self.key, ended)

    def _drop(self, instance: int) -> None:
        if link := self._links.pop(instance, None):
            del self._opened[link]
            link.close()


class WithServices:
    """A `Runtime` that gives services to `services`, and all other modules to `modules`."""

    def __init__(self, modules: Runtime, services: ServiceRuntime) -> None:
        self.name, self._modules, self._services = modules.name, modules, services
        self.flush, self.collect = modules.flush, modules.collect

    async def start(self) -> None:
        await self._modules.start()

    def provide(self, key: ModuleKey, ram_mb: float, cpu_share: float) -> None:
        (self._services if self._services.module(key).http else self._modules).provide(key, ram_mb, cpu_share)

    def send(self, key: ModuleKey, request: ModuleRequest, *, more: bool = False) -> None:
        if self._services.module(key).http:
            self._services.send(key, request)
        else:
            self._modules.send(key, request, more=more)

    @property
    def awaits_replies(self) -> bool:
        return self._modules.awaits_replies

    def retire(self, key: ModuleKey) -> None:
        (self._services if self._services.module(key).http else self._modules).retire(key)

    async def close(self) -> None:
        await self._services.close()
        await self._modules.close()
