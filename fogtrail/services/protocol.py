"""What a service adds to the container protocol. Users' replies come in any order, but each user's in its own.

Both ends are always of one release, since the daemon mounts its own code into the sidecar.
"""

import msgspec

from fogtrail.modules.protocol import Close, Entry, Expect, Frame, Hello, Load, Loaded, Open, Ran, Run

# A server that has not stopped this long after its stop signal is killed, as by `docker stop`.
STOP_S = 10.0
# A volume may reach this many times its module's `ram_mb`, as a Python module's state may.
VOLUME_SLACK = 2
# Where the sidecar sees the volume.
VOLUME_FOLDER = "/volume"


class StartServer(Load, tag="start"):
    """The last load: start the server on what has been loaded. `Loaded` comes once it is ready for a task."""


class StopServer(Load, tag="stop"):
    """Stop the server cleanly, and answer with `Stopped`. It loads nothing."""


class Stopped(Loaded, tag="stopped"):
    """`writes` bring the state up to date with the volume, as the server left it."""

    writes: list[Entry]


class Ended(Loaded, tag="ended"):
    """The runtime's word that one user's own container has gone. The instance has to be opened again.

    With `was_running` a task may have caused it. With `cannot_start`, opening it again would not help.
    """

    reason: str = ""
    was_running: bool = False
    cannot_start: bool = False


class Launch(Frame, tag="launch"):
    """The sidecar asks for the server's container to be started, and the daemon says the same when it has."""


class VolumeWrites(Frame, tag="written"):
    """Part of a copy of the volume. It counts only with the next outcome or `Stopped`, as their first writes."""

    entries: list[Entry]


class SidecarNotice(Frame, tag="notice"):
    """A warning for the operator. With no text it is a heartbeat."""

    text: str = ""


class SidecarExit(Frame, tag="leaving"):
    """The sidecar's last word. With no `reason` the server's process has ended, and Docker knows why."""

    reason: str | None = None
    was_running: bool = False
    cannot_start: bool = False


class Settings(msgspec.Struct, kw_only=True):
    """The sidecar's argument."""

    port: int
    path: str
    ready: str | None
    headers: dict[str, str]
    timeout_s: float
    start_s: float
    stop_signal: str
    network: bool
    ram_mb: float
    # None for a server that all users share.
    volume: str | None
    saves_on_stop: bool
    copy_s: float


ToSidecar = Open | Load | StartServer | StopServer | Expect | Run | Close | Launch
FromSidecar = Hello | Loaded | Stopped | Ran | Launch | VolumeWrites | SidecarNotice | SidecarExit
