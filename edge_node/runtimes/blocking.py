"""An application's modules in their sandboxes, served one request at a time with no daemon, as `app run` needs them."""

import contextlib
import logging
import tempfile
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path

from edge_node.runtimes.protocol_guard import ProtocolGuard, breach, opening
from edge_node.runtimes.sandbox import Sandbox, SandboxError, hung, limits_for, with_output
from fogtrail.application import Application, Module
from fogtrail.errors import InputError, RunError
from fogtrail.modules.frames import read_body
from fogtrail.modules.protocol import Hello, Loaded, ModuleRequest, Ran, Reply
from fogtrail.modules.reference import RequestHandler

log = logging.getLogger(__name__)

# With no site to say how long a model may take to load.
_START_S = 120


@contextlib.contextmanager
def image_handlers(app: Application, folder: Path | None = None) -> Iterator[dict[str, RequestHandler]]:
    """The containers can be found by `folder`, as a node's are by its own."""
    names = [name for name, module in app.modules.items() if module.image is not None]
    if not names:
        yield {}
        return
    # Imported only now, so that applications with no image also run on Windows.
    from edge_node.runtimes.docker.engine import engine_problem

    if problem := engine_problem():
        raise InputError(
            f"{app.path}, modules.{names[0]}.image",
            f"an image needs Docker, but {problem}",
            "Or use `run` in place of `image`.",
        )
    with container_handlers(app, names, None, folder) as handlers:
        yield handlers


@contextlib.contextmanager
def container_handlers(
    app: Application, names: Sequence[str], base_image: str | None, folder: Path | None = None
) -> Iterator[dict[str, RequestHandler]]:
    """Those modules in Docker, Python ones too."""
    from edge_node.runtimes.docker.containers import ContainerLauncher
    from edge_node.runtimes.docker.image_checks import check_users_images
    from edge_node.runtimes.services.blocking import BlockingService

    with contextlib.ExitStack() as cleanup:
        # A service's sidecar needs the module image too.
        apps = [app] if any(app.modules[name].http or not app.modules[name].image for name in names) else []
        folder = folder or Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        launcher = ContainerLauncher(apps, base_image, "app-run", folder)
        launcher.prepare(log.warning)
        cleanup.callback(launcher.close)
        check_users_images(launcher.api, [app])
        handlers: dict[str, RequestHandler] = {}
        for name in names:
            if app.modules[name].http:
                service = BlockingService(launcher, app, name)
                handlers[name] = cleanup.enter_context(contextlib.closing(service)).handle
                continue
            place, ram_mb = f"{app.path}, module {name}", app.modules[name].ram_mb
            try:
                sandbox = launcher.launch(app, name, limits_for(ram_mb, ram_mb, 1.0), threading.Event())
            except SandboxError as error:
                raise _ended(place, str(error)) from None
            cleanup.callback(sandbox.remove)
            handlers[name] = cleanup.enter_context(
                contextlib.closing(_Client(sandbox, app.modules[name], place))
            ).handle
        yield handlers


@contextlib.contextmanager
def process_handler(app: Application, name: str) -> Iterator[tuple[RequestHandler, int]]:
    """A Python module in a process of its own, and that process's id."""
    from edge_node.runtimes.process import ProcessLauncher

    with contextlib.ExitStack() as cleanup:
        module, launcher = (
            app.modules[name],
            ProcessLauncher(Path(cleanup.enter_context(tempfile.TemporaryDirectory()))),
        )
        process = launcher.launch(app, name, limits_for(module.ram_mb, module.ram_mb, 1.0), threading.Event())
        cleanup.callback(process.remove)
        client = cleanup.enter_context(
            contextlib.closing(_Client(process, module, f"{app.path}, module {name}"))
        )
        yield client.handle, process.pid


class _Client:
    def __init__(self, sandbox: Sandbox, module: Module, place: str) -> None:
        self._module = module
        self._sandbox, self._place = sandbox, place
        self._protocol_guard = ProtocolGuard()
        self._reader = sandbox.connection.makefile("rb")

    def handle(self, request: ModuleRequest) -> Loaded | Ran | None:
        try:
            if not self._protocol_guard.greeted:
                self._sandbox.connection.settimeout(_START_S)
                if first := opening(self._module):
                    self._sandbox.connection.sendall(first)
                self._receive()
                self._sandbox.connection.settimeout(self._module.timeout_s)
            if self._protocol_guard.admit(request):
                self._sandbox.connection.sendall(b"".join(self._protocol_guard.pack(request)))
            reply = self._receive() if self._protocol_guard.awaits_reply else None
        except SandboxError as error:
            reason = str(error)
        except TimeoutError:
            reason = str(hung(self._module.timeout_s if self._protocol_guard.greeted else _START_S))
        except OSError:
            reason = self._sandbox.autopsy()
        else:
            assert not isinstance(reply, Hello)
            return reply
        raise _ended(self._place, with_output(reason, self._sandbox.last_output()))

    def close(self) -> None:
        self._reader.close()

    def _receive(self) -> Reply:
        try:
            body = read_body(self._reader.read)
        except ValueError as error:
            raise breach(error) from None
        if body is None:
            raise ConnectionResetError
        return self._protocol_guard.read(body)


def _ended(place: str, reason: str) -> RunError:
    return RunError(place, reason, "Fix the module, and run it again.")
