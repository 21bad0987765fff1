"""What a daemon and a module's container say to each other over their Unix socket.

A frame is a four-byte big-endian length and a MessagePack array whose first element names the message.
Inputs, outputs and state values travel as binary strings that hold MessagePack themselves, so the daemon
never decodes them. Requests are answered in order.
"""

import msgspec

VERSION = 2
# Among a task's inputs, the time and place of its reading. No module can have this name.
STAMP = "@"
# Of a reading or an output, encoded: 16 MiB, and room for the names and the header around that much data.
MOST_OUTPUT_BYTES = (16 << 20) + 4096

# A key and its encoded value, or None where the key is deleted.
Entry = tuple[str, bytes | None]


class Frame(msgspec.Struct, array_like=True, gc=False):
    pass


class ModuleSetup(Frame, tag="setup"):
    """The daemon's first word to a Python module, whose class is made from `params` before it says hello."""

    params: bytes


class Hello(Frame, tag="hello"):
    """The container's first word. `error` says why its module cannot run."""

    version: int
    error: str | None = None


class Open(Frame, tag="open"):
    """Begin an instance with no state. `params` is a MessagePack map, and `device` the user's id."""

    instance: int
    params: bytes
    device: str = ""


class Expect(Frame, tag="expect"):
    """These keys exist, but their values are still on their way."""

    instance: int
    keys: list[str]


class Load(Frame, tag="load"):
    """Set or delete keys. With `expected_only`, leave alone any key that is no longer expected."""

    instance: int
    entries: list[Entry]
    expected_only: bool = False


class Loaded(Frame, tag="loaded"):
    instance: int


class Run(Frame, tag="run"):
    """Each task is its sequence number and its inputs, with its `STAMP` among them."""

    instance: int
    tasks: list[tuple[int, dict[str, bytes]]]


class TaskOutcome(msgspec.Struct, array_like=True, gc=False):
    """A task that fails has an `error`, and changes no state."""

    value: bytes
    micros: int
    writes: list[Entry]
    error: str | None = None


class Ran(Frame, tag="ran"):
    """Outcomes for the first tasks of a `Run`; the daemon sends the rest again.

    With `needs`, the next task read that expected key, and was undone.
    """

    instance: int
    outcomes: list[TaskOutcome]
    needs: str | None = None


class Close(Frame, tag="close"):
    instance: int


ModuleRequest = Open | Expect | Load | Run | Close
Reply = Hello | Loaded | Ran
