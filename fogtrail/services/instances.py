"""One user's use of a service, with a volume or without."""

import http.client
import math
import threading
import time
import zlib
from collections.abc import Callable, Iterable

import msgspec

from fogtrail.modules.protocol import STAMP, Entry, Frame, Load, Loaded, Ran, Run, TaskOutcome
from fogtrail.modules.values import encode
from fogtrail.modules.worker import TURN_BYTES, TURN_MICROS
from fogtrail.services import exchange
from fogtrail.services.exchange import HttpResponse
from fogtrail.services.protocol import (
    VOLUME_SLACK,
    Settings,
    SidecarExit,
    SidecarNotice,
    StartServer,
    Stopped,
    StopServer,
    VolumeWrites,
)
from fogtrail.services.server import HttpServer, ServerError
from fogtrail.services.volume import Volume

_NOTHING = encode(None)
# The state's keys beside the volume's own: a task since the last copy, and why the volume takes no more.
_TASK, _FULL = "t:", "full"
_FRAME_BYTES = 1 << 20
# Copying the volume, and measuring it, each take at most one part in this many of the server's time.
_RARITY = 20
_MOST_LOGGED_SHARE = 0.25
# A server that has dropped a request is given this long to be seen dead.
_DYING_S = 0.2


class SharedInstance:
    """A user of the one server that all share. It has no state."""

    # When the server last answered anybody.
    _answered_at = 0.0

    def __init__(
        self, settings: Settings, server: HttpServer, send: Callable[[Frame], None], device: str
    ) -> None:
        self._settings, self._server, self._send, self._device = settings, server, send, device
        # Why the sidecar must end, once the present reply has been sent.
        self._leaving: SidecarExit | None = None

    def handle(self, request: Load | Run) -> None:
        self._send(self._run(request) if isinstance(request, Run) else self._load(request))
        if self._leaving:
            raise ServerError(self._leaving)

    @property
    def has_chores(self) -> bool:
        return False

    def do_chores(self) -> None:
        """Between two tasks."""

    def watch(self) -> None:
        """Called now and then from another thread."""

    def _load(self, request: Load) -> Loaded:
        return Loaded(request.instance)

    def _run(self, request: Run) -> Ran:
        outcomes: list[TaskOutcome] = []
        micros = size = 0
        for seq, inputs in request.tasks:
            outcomes.append(self._task(seq, {name: value for name, value in inputs.items() if name != STAMP}))
            micros, size = micros + outcomes[-1].micros, size + len(outcomes[-1].value)
            if micros >= TURN_MICROS or size >= TURN_BYTES or self._leaving:
                break
        return Ran(request.instance, outcomes)

    def _task(self, seq: int, inputs: dict[str, bytes]) -> TaskOutcome:
        return self._post(seq, inputs)[0]

    def _post(self, seq: int, inputs: dict[str, bytes]) -> tuple[TaskOutcome, HttpResponse | None]:
        began, answer, value, error = time.monotonic(), None, _NOTHING, None
        try:
            answer = exchange.post(self._settings, self._device, seq, inputs)
            SharedInstance._answered_at = time.monotonic()
            value = exchange.value_of(answer)
        except TimeoutError:
            error = (
                f"the service gave no answer in {self._settings.timeout_s:g} s. "
                "Raise the module's `timeout_s` if it is only slow."
            )
            # One that has answered others meanwhile is not stuck.
            if SharedInstance._answered_at < began:
                self._leaving = SidecarExit(f"it was killed, since task {seq} of {self._device} timed out.")
        except (OSError, http.client.HTTPException) as failure:
            self._check_alive()
            error = (
                f"the service gave no whole HTTP reply ({failure!r:.200}). Check `http.port`, and its log."
            )
        except ValueError as failure:
            # A front end answers with an error when the program behind it has died, which is not the task's fault.
            if self._server.has_died:
                raise ServerError(SidecarExit(was_running=True)) from None
            error = str(failure)
        return TaskOutcome(value, int((time.monotonic() - began) * 1e6), [], error), answer

    def _check_alive(self) -> None:
        time.sleep(_DYING_S)
        if self._server.has_died:
            raise ServerError(SidecarExit(was_running=True))
        try:
            exchange.connect(self._settings.port, 1.0).close()
        except OSError:
            reason = f"it stopped listening on port {self._settings.port}."
            raise ServerError(SidecarExit(reason, was_running=True)) from None


class _LoggedTask(msgspec.Struct, array_like=True):
    inputs: dict[str, bytes]
    checksum: int


class VolumeInstance(SharedInstance):
    """A user with a server and a volume of their own.

    Its state is a copy of the volume from between two tasks, and every task since. So the state stands for
    exactly the tasks that have been answered, as any module's does, although the volume is read only now and then.
    """

    def __init__(
        self,
        settings: Settings,
        server: HttpServer,
        send: Callable[[Frame], None],
        device: str,
        volume: Volume,
    ) -> None:
        super().__init__(settings, server, send, device)
        self._volume = volume
        # Tasks that have been loaded and not yet replayed, and the numbers of all since the last copy.
        self._to_replay: dict[int, bytes] = {}
        self._logged: set[int] = set()
        self._logged_bytes, self._logged_s = 0, 0.0
        self._copy_at = self._measure_at = 0.0
        self._full: str | None = None
        self._is_full_reported = False
        self._warned: set[str] = set()
        # Whether copies made while it ran have found its tasks in the volume. None before the second.
        self._writes_as_it_goes: bool | None = None
        self._copies = 0
        # Held while the volume's files are read or moved.
        self._lock = threading.RLock()

    @property
    def has_chores(self) -> bool:
        # The tasks since the last copy must fit beside it in memory, and be replayed in the time that a restore has.
        share = max(
            self._logged_bytes / (self._settings.ram_mb * 2**20), self._logged_s / self._settings.start_s
        )
        is_due = time.monotonic() >= self._copy_at or share > _MOST_LOGGED_SHARE
        return is_due and bool(self._logged) and self._server.is_started

    def do_chores(self) -> None:
        began = time.monotonic()
        with self._lock:
            if self._settings.saves_on_stop:
                self._stop()
                self._start()
            elif self._server.is_started:
                with self._server.frozen() as is_at_rest:
                    if is_at_rest and self._fits():
                        has_changed = self._copy()
                        # The first copy holds what the server wrote as it started.
                        if self._copies:
                            self._writes_as_it_goes = self._writes_as_it_goes or has_changed
                        self._copies += 1
        now = time.monotonic()
        self._copy_at = now + max(self._settings.copy_s, _RARITY * (now - began))

    def watch(self) -> None:
        if time.monotonic() >= self._measure_at and self._lock.acquire(blocking=False):
            try:
                if self._server.is_started:
                    self._fits()
            finally:
                self._lock.release()

    def _load(self, request: Load) -> Loaded:
        with self._lock:
            if isinstance(request, StopServer):
                self._stop()
                return Stopped(request.instance, [])
            if isinstance(request, StartServer):
                self._start()
            elif request.entries:
                if self._server.is_started:
                    raise ServerError(SidecarExit("its volume was replaced by another node's."))
                self._volume.load(entry for entry in request.entries if not self._load_own(*entry))
        return Loaded(request.instance)

    def _load_own(self, key: str, value: bytes | None) -> bool:
        if key == _FULL:
            self._full, self._is_full_reported = value.decode() if value else None, bool(value)
        elif not key.startswith(_TASK):
            return False
        elif value is None:
            self._to_replay.pop(int(key.removeprefix(_TASK)), None)
        else:
            self._to_replay[int(key.removeprefix(_TASK))] = value
        return True

    def _start(self) -> None:
        if self._server.is_started or self._full:
            return
        if self._volume.is_new:
            self._volume.open_to_all()
            if not self._fits():
                return
            self._copy()
        self._volume.assemble()
        self._server.start()
        self._copies = 0
        self._copy_at = time.monotonic() + self._settings.copy_s
        for seq in sorted(self._to_replay):
            logged = self._to_replay.pop(seq)
            task = msgspec.msgpack.decode(logged, type=_LoggedTask)
            outcome, answer = self._post(seq, task.inputs)
            if self._leaving:
                raise ServerError(self._leaving)
            self._log(seq, logged, outcome)
            if _checksum(answer) != task.checksum:
                self._warn(
                    "replay",
                    f"it answered task {seq} differently when that was replayed on a copy of its volume. Unless its "
                    "replies hold times or random numbers, its data no longer matches the results that were delivered.",
                )

    def _stop(self) -> None:
        if not self._server.is_started:
            return
        self._server.stop()
        if self._fits() and self._copy() and self._writes_as_it_goes is False:
            self._warn(
                "on-stop",
                "it seems to write to its volume only when it stops, so a crash would lose its data. "
                'Set volume_saved = "on-stop" on the module.',
            )

    def _task(self, seq: int, inputs: dict[str, bytes]) -> TaskOutcome:
        with self._lock:
            self._start()
        if self._full is None:
            outcome, answer = self._post(seq, inputs)
            with self._lock:
                if self._full is None and time.monotonic() >= self._measure_at:
                    self._fits()
            if self._full is None:
                # Even a task that failed may have changed the data. One that never ended is undone by the restart.
                if self._leaving is None:
                    logged = msgspec.msgpack.encode(_LoggedTask(inputs, _checksum(answer)))
                    outcome.writes = [(f"{_TASK}{seq}", logged)]
                    self._log(seq, logged, outcome)
                return outcome
        writes: list[Entry] = [] if self._is_full_reported else [(_FULL, self._full.encode())]
        self._is_full_reported = True
        return TaskOutcome(_NOTHING, 0, writes, self._full)

    def _log(self, seq: int, logged: bytes, outcome: TaskOutcome) -> None:
        self._logged.add(seq)
        self._logged_bytes += len(logged)
        self._logged_s += outcome.micros / 1e6

    def _check_alive(self) -> None:
        with self._lock:
            if self._full is None:
                super()._check_alive()

    def _fits(self) -> bool:
        """If not, the server is killed before it fills the node's disk."""
        began, settings = time.monotonic(), self._settings
        used_mb, most_mb = self._volume.used_bytes() / 2**20, VOLUME_SLACK * settings.ram_mb
        self._measure_at = began + _RARITY * (time.monotonic() - began)
        what = f"its volume {settings.volume} holds {math.ceil(used_mb)} MiB"
        if used_mb > most_mb:
            self._full = (
                f"{what}, over the limit of {most_mb:g} MiB, which is twice `ram_mb`. This user's service has been "
                "stopped for the rest of the walk. Raise the module's `ram_mb`, or have it keep less."
            )
            self._server.kill()
        elif used_mb > settings.ram_mb:
            self._warn(
                "size",
                f"{what}, more than its `ram_mb`. At {most_mb:g} MiB its tasks will fail: raise `ram_mb`.",
            )
        return self._full is None

    def _copy(self) -> bool:
        """Returns whether the volume had changed."""
        has_changed = self._write(self._volume.changes())
        self._write((f"{_TASK}{seq}", None) for seq in self._logged)
        self._logged, self._logged_bytes, self._logged_s = set(), 0, 0.0
        return has_changed

    def _write(self, entries: Iterable[Entry]) -> bool:
        part: list[Entry] = []
        size = 0
        for entry in entries:
            if size >= _FRAME_BYTES:
                self._send(VolumeWrites(part))
                part, size = [], 0
            part.append(entry)
            size += len(entry[0]) + len(entry[1] or b"")
        if part:
            self._send(VolumeWrites(part))
        return bool(part)

    def _warn(self, kind: str, text: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            self._send(SidecarNotice(text))


def _checksum(answer: HttpResponse | None) -> int:
    return zlib.crc32(answer.body, answer.status) if answer else 0
