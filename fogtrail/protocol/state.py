"""The state lane's messages: checkpoints, restores and moves are all transfers of chunks."""

from typing import Literal

import msgspec

from fogtrail.protocol.tasks import Stamps, WireItem

# `checkpoint` and `inputs` go to a backup, and `restore` comes from one. The rest make up moves:
#   round  copied while the source serves      final  the rest, with the source stopped
#   keys   the names only, source stopped      fill   the values behind `keys`
#   base   a snapshot to replay from, while the source serves
Purpose = Literal["checkpoint", "restore", "round", "final", "keys", "fill", "base", "inputs"]
# The one key of an `inputs` transfer. Its value lists the tasks, each with the checksum of its outcome.
INPUTS_KEY = "inputs"


class Header(msgspec.Struct, array_like=True, gc=False):
    """The changes from task `since` (None for the whole state) up to, but not including, task `position`."""

    purpose: Purpose
    since: int | None
    position: int
    # The epoch at which this history of the state began. Changes apply only within one lineage.
    lineage: int
    # Outputs before `floor` are forgotten, as are deletions before `horizon`.
    floor: int
    horizon: int
    # For timing a stop without comparing clocks: the time in the last `Want`, how long ago that arrived, and
    # for how long the source has been stopped.
    echo: float = 0.0
    held_s: float = 0.0
    stopped_s: float = 0.0
    # To a backup: whether the owner would rather send inputs from here on. None if it never will.
    inputs_follow: bool | None = None


class Piece(msgspec.Struct, array_like=True, gc=False):
    """A value, or the next part of a large one. `size` is the whole value's, or None for a deleted key."""

    key: str
    changed_at: int
    size: int | None
    data: bytes
    # In place of `data`: this many bytes of the block that the receiver said that it holds here.
    held: int = 0


class Block(msgspec.Struct, array_like=True, gc=False):
    """A part of a value that is yet to be sent."""

    key: str
    offset: int
    size: int
    digest: bytes


class StateMessage(msgspec.Struct, array_like=True, gc=False):
    device: str
    session: int
    module: str
    # The copies that send and receive this message.
    from_epoch: int
    to_epoch: int


class Want(StateMessage, tag="want"):
    """A new copy asks for its state, or for what has changed since the position that it holds."""

    t: float
    since: int | None = None
    lineage: int | None = None


class Chunk(StateMessage, tag="chunk"):
    transfer: int
    index: int
    # In the first chunk only.
    header: Header | None
    outputs: list[tuple[int, WireItem]]
    pieces: list[Piece]
    last: bool
    # One for each output, or none.
    stamps: Stamps = []
    # How often it was sent before. None from, or by way of, a node that reads only plain chunks.
    attempt: int | None = None
    # These three, and held pieces, are for a `CodedChunk` only.
    asks: list[Block] = []
    # `outputs` and `pieces`, as a pair in MessagePack, compressed with zlib.
    deflated: bytes = b""
    # The last output is cut short, and is the next chunk's first.
    output_goes_on: bool = False


class CodedChunk(Chunk, tag="coded"):
    """A chunk that a node of the first release must drop, since it would misread it."""


class Got(StateMessage, tag="got"):
    """Chunk `index` has arrived, and so have all before `complete`."""

    transfer: int
    index: int
    complete: int
    attempt: int | None = None
    # The places in its `asks` of the blocks that need not be sent.
    held: list[int] = []


class Mismatch(StateMessage, tag="mismatch"):
    """A backup cannot apply these changes. It holds `position` of the same lineage, or nothing of use."""

    transfer: int
    position: int | None


class Holds(StateMessage, tag="holds"):
    """A backup has the state before `position`, and would or would not replay inputs on it."""

    position: int | None
    replays: bool


class Stepped(StateMessage, tag="stepped"):
    """A standby that needs nothing from the source has taken this step."""

    step: Literal["current", "caught_up"]


class Need(StateMessage, tag="need"):
    """A task is waiting for this key."""

    key: str


class Compare(StateMessage, tag="compare"):
    """The digest of all that the destination has output and written before `position`."""

    position: int
    digest: int


class Compared(StateMessage, tag="compared"):
    same: bool
    # How far the source has come by now.
    position: int


StateBody = Want | Chunk | CodedChunk | Got | Mismatch | Need | Compare | Compared | Holds | Stepped
