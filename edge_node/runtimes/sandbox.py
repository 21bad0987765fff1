"""What a container and a plain process have in common. Every call here blocks."""

import os
import socket
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from edge_node.runtimes.interface import NO_ANSWER
from fogtrail.application import Application

# msgspec imports typing_extensions wherever that is installed, which slows every start and serves no frame.
HOST_PROGRAM = (
    "import sys; sys.modules['typing_extensions'] = None; from fogtrail.modules.host import main; "
    "del sys.modules['typing_extensions']; main()"
)
# The interpreter, its imports and the frames in transit.
HEADROOM_MB = 48
# While a task runs, a value can exist in three forms: as it was, decoded, and encoded again.
WORKING_COPIES = 2
CPU_PERIOD_MICROS = 100_000
LAST_LINES = 12
# A container that owes any reply but a task's, and sends nothing for this long, has hung.
HANG_S = 30


@dataclass(frozen=True)
class SandboxLimits:
    memory_bytes: int
    cpu_shares: int
    cpu_quota_micros: int


def limits_for(instance_mb: float, ram_mb: float, cpu_share: float) -> SandboxLimits:
    """The limits of a container whose instances declare `ram_mb` together, and `instance_mb` each.

    Tasks run one at a time, so the working copies are counted for one instance only. An empty container
    has room for its first instance, which therefore never waits for the engine. The fair share of the CPU
    is a weight; the quota is twice that share and at least one core, because declared costs are guesses
    and a throttled container would add its pauses to the measured latency.
    """
    memory_mb = max(ram_mb, instance_mb) + WORKING_COPIES * instance_mb + HEADROOM_MB
    share = min(cpu_share, 1.0)
    cores = max(1.0, min(2 * share, 1.0) * (os.cpu_count() or 1))
    return SandboxLimits(
        int(memory_mb * (1 << 20)), max(32, round(1024 * share)), int(cores * CPU_PERIOD_MICROS)
    )


class SandboxError(Exception):
    """The message is for the user."""


def hung(seconds: float) -> SandboxError:
    return SandboxError(
        f"it {NO_ANSWER} for {seconds:g} s. Look for an endless loop or a blocking call in the module, "
        "or raise its `timeout_s`."
    )


class Sandbox(Protocol):
    connection: socket.socket

    def scale(self, limits: SandboxLimits) -> SandboxLimits:
        """Returns the limits now in force: memory is not lowered to what the module is still using."""

    def autopsy(self) -> str:
        """After its socket has closed: how it ended."""

    def last_output(self) -> str: ...

    def remove(self) -> None:
        """Kill it, and leave nothing behind."""


class Launcher(Protocol):
    name: str

    def prepare(self, warn: Callable[[str], None]) -> None:
        """`warn` may be called later too, on any thread."""

    def launch(
        self, app: Application, module: str, limits: SandboxLimits, abandoned: threading.Event
    ) -> Sandbox:
        """Returns once the module has connected. It gives up when `abandoned` is set."""

    def close(self) -> None: ...


def with_output(reason: str, output: str) -> str:
    lines = [line[:300] for line in output.rstrip().splitlines()[-LAST_LINES:]]
    return "\n  ".join([f"{reason}\nIts last output:", *lines]) if lines else reason
