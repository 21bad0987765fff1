"""The sidecar's main program: a thread for each user, between the daemon's socket and the server's port.

The server's container joins this one's network and process namespaces. So the server needs no network to be
reached, and Linux ends it when the sidecar ends, which that does with its daemon.
"""

import contextlib
import itertools
import os
import queue
import signal
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import NoReturn

import msgspec

from fogtrail.modules.frames import SOCKET_VARIABLE, pack, read_body
from fogtrail.modules.protocol import VERSION, Close, Frame, Hello, Load, Open, Run
from fogtrail.services.firewall import refuse_callers
from fogtrail.services.instances import SharedInstance, VolumeInstance
from fogtrail.services.protocol import VOLUME_FOLDER, Launch, Settings, SidecarExit, SidecarNotice, ToSidecar
from fogtrail.services.server import HttpServer, ServerError
from fogtrail.services.volume import Volume

_WATCH_S = 0.1
_HEARTBEAT_WATCHES = 10
# A server may finish its writing just after it has replied, so a copy waits this long unless a task comes.
_GRACE_S = 0.02

_Requests = queue.SimpleQueue[Load | Run | None]


class Sidecar:
    """The sidecar's connection to its daemon, and its users' threads."""

    def __init__(self, settings: Settings, connection: socket.socket) -> None:
        self._settings, self._connection = settings, connection
        self._sending, self._launched = threading.Lock(), threading.Event()
        self._server = HttpServer(settings, self._launch)
        self._users: dict[int, tuple[SharedInstance, _Requests]] = {}
        self._busy: set[SharedInstance] = set()

    def run(self) -> NoReturn:
        self._spawn(self._begin)
        self._spawn(self._watch)
        decode, reader = msgspec.msgpack.Decoder(ToSidecar).decode, self._connection.makefile("rb")
        with contextlib.suppress(ConnectionError):
            while (body := read_body(reader.read)) is not None:
                request = decode(body)
                if isinstance(request, Launch):
                    self._launched.set()
                elif isinstance(request, Open):
                    self._open(request)
                elif isinstance(request, Close):
                    self._users.pop(request.instance)[1].put(None)
                elif isinstance(request, Load | Run):
                    self._users[request.instance][1].put(request)
        os._exit(0)

    def _begin(self) -> None:
        if self._settings.network:
            try:
                refuse_callers(self._settings.port)
            except OSError as error:
                reason = (
                    f"this kernel cannot close its port to other machines ({error}). "
                    "Use one with policy routing, or remove `network`."
                )
                raise ServerError(SidecarExit(reason, cannot_start=True)) from None
        if self._settings.volume is None:
            self._server.start()
        self._send(Hello(VERSION))

    def _open(self, request: Open) -> None:
        arguments = self._settings, self._server, self._send, request.device
        instance = (
            VolumeInstance(*arguments, Volume(VOLUME_FOLDER))
            if self._settings.volume
            else SharedInstance(*arguments)
        )
        requests = _Requests()
        self._users[request.instance] = instance, requests
        self._spawn(lambda: self._serve(instance, requests))

    def _serve(self, instance: SharedInstance, requests: _Requests) -> None:
        while (request := requests.get()) is not None:
            self._busy.add(instance)
            instance.handle(request)
            self._busy.discard(instance)
            if instance.has_chores:
                deadline = time.monotonic() + _GRACE_S
                while requests.empty() and time.monotonic() < deadline:
                    time.sleep(0.001)
                instance.do_chores()

    def _watch(self) -> None:
        for count in itertools.count():
            time.sleep(_WATCH_S)
            if self._server.has_died:
                raise ServerError(SidecarExit(was_running=bool(self._busy)))
            for instance, _ in list(self._users.values()):
                instance.watch()
            if count % _HEARTBEAT_WATCHES == 0:
                self._send(SidecarNotice())

    def _launch(self) -> None:
        self._launched.clear()
        self._send(Launch())
        self._launched.wait()

    def _send(self, frame: Frame) -> None:
        packed = pack(frame)
        with self._sending:
            self._connection.sendall(packed)

    def _spawn(self, work: Callable[[], None]) -> None:
        def guarded() -> None:
            try:
                work()
                return
            except ServerError as error:
                leaving = error.leaving
            except OSError as error:
                leaving = SidecarExit(
                    f"its volume cannot be copied ({error}). Check the node's disk.", cannot_start=True
                )
            except BaseException:
                leaving = SidecarExit(f"its sidecar failed:\n{traceback.format_exc()}", cannot_start=True)
            with self._sending, contextlib.suppress(OSError):
                self._connection.sendall(pack(leaving))
            os._exit(0)

        threading.Thread(target=guarded, daemon=True).start()


def main() -> None:
    """The argument is the `Settings`, in JSON."""
    # As process 1 it inherits the server's orphans, and this has Linux clear them away.
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    connection = socket.socket(socket.AF_UNIX)
    connection.connect(os.environ[SOCKET_VARIABLE])
    Sidecar(msgspec.json.decode(sys.argv[1], type=Settings), connection).run()
