"""A transfer's content, cut into chunks and put together again.

On a slow link the sender asks ahead which blocks the receiver holds, and compresses the rest where that pays.
"""

import zlib
from collections import deque
from collections.abc import Iterator

import msgspec

from edge_node.engines.pacing.held_values import HeldValues, PartialState, digest
from edge_node.engines.state_mirror import Changes, size_bytes
from fogtrail.protocol.state import Block, Chunk, Piece
from fogtrail.protocol.tasks import Item, WireItem

Outputs = list[tuple[int, Item]]

# What a key, an output or a block adds to a chunk besides its own bytes, roughly.
_ENTRY_BYTES = 16
_BLOCK_BYTES = 64 << 10
# A smaller value costs little more than the question.
_SMALLEST_ASKED_BYTES = 256
# Each chunk asks about this many times its own size. The questions end after this much without one yes.
_ASKED_PER_BYTE, _MOST_MISSED_BYTES = 16, 4 << 20
# What one chunk may stand for, in held blocks or once it is inflated.
_MOST_CONTENT_BYTES = 512 << 10
_WORTHWHILE_RATIO, _MOST_RATIO = 1.1, 8.0
_MOST_SKIPPED_CHUNKS = 64

_pack = msgspec.msgpack.Encoder().encode
_unpack = msgspec.msgpack.Decoder(tuple[list[tuple[int, WireItem]], list[Piece]]).decode


def carried_bytes(chunk: Chunk) -> int:
    """Of outputs and state, as they cross the link."""
    plain = sum(len(item[0]) for _, item in chunk.outputs) + sum(
        len(p.key) + len(p.data) for p in chunk.pieces
    )
    return plain + len(chunk.deflated) + sum(len(block.key) + len(block.digest) for block in chunk.asks)


def entry_bytes(chunk: Chunk) -> int:
    entries = len(chunk.outputs) + len(chunk.pieces) + len(chunk.asks)
    return _ENTRY_BYTES * entries + sum(map(len, chunk.stamps))


def is_coded(chunk: Chunk) -> bool:
    """Whether a node of the first release would misread it."""
    return bool(chunk.asks or chunk.deflated or chunk.output_goes_on) or any(p.held for p in chunk.pieces)


class Chunker:
    """What a transfer has yet to send. Keys go in the order of their last change, which the receiver keeps."""

    def __init__(self, outputs: Outputs, changes: Changes) -> None:
        self.left_bytes = size_bytes(changes) + sum(len(item[0]) for _, item in outputs)
        self._outputs, self._changes, self._keys = deque(outputs), changes, deque(changes)
        # The value that is being cut, and how far.
        self._current: tuple[str, int, bytes] | None = None
        self._offset = self._output_offset = 0
        self._unasked: Iterator[tuple[str, int, memoryview]] | None = None
        # By key and offset: True if the receiver holds the block, and None until it has said.
        self._answers: dict[tuple[str, int], bool | None] = {}
        self._was_held, self._missed_bytes = False, 0
        # How well the last chunk compressed; and after one that did not, how many are not tried.
        self._ratio, self._skipped, self._to_skip = 1.0, 0, 0

    @property
    def has_more(self) -> bool:
        return bool(self._outputs or self._current or self._changes)

    @property
    def awaits_answer(self) -> bool:
        """Whether the next block is probably held, so that it is better to wait and hear."""
        if not self._was_held or self._outputs or self._current is None:
            return False
        return self._answers.get((self._current[0], self._offset), False) is None

    @property
    def may_ask(self) -> bool:
        return self._missed_bytes < _MOST_MISSED_BYTES

    @property
    def has_asked(self) -> bool:
        return self._unasked is not None

    @property
    def next_output_bytes(self) -> int:
        return len(self._outputs[0][1][0]) if self._outputs else 0

    def hurry(self, key: str) -> bool:
        if key in self._changes:
            self._keys.appendleft(key)
        return key in self._changes

    def ask(self, chunk: Chunk, room: int) -> None:
        if self._unasked is None:
            self._unasked = self._blocks()
        room = min(_ASKED_PER_BYTE * room, _MOST_CONTENT_BYTES)
        for key, offset, block in self._unasked:
            chunk.asks.append(Block(key, offset, len(block), digest(block)))
            self._answers[key, offset] = None
            if (room := room - len(block)) <= 0:
                return
        self._missed_bytes = _MOST_MISSED_BYTES

    def hear(self, asks: list[Block], held: list[int]) -> None:
        places = set(held)
        for place, block in enumerate(asks):
            self._answers[block.key, block.offset] = self._was_held = place in places
            if self.may_ask:
                self._missed_bytes = 0 if self._was_held else self._missed_bytes + block.size

    def cut(self, chunk: Chunk, room: int, *, is_plain: bool | None, compress: bool) -> None:
        """An output is cut too, unless the receiver reads only plain chunks. It waits until that is known."""
        compress &= self._skipped >= self._to_skip
        self._skipped += 1
        room = min(int(room * self._ratio), _MOST_CONTENT_BYTES // 2) if compress else room
        left_before, whole_room = self.left_bytes, room
        while self._outputs and room > 0:
            if is_plain is None and self.next_output_bytes > whole_room:
                return
            room -= self._cut_output(chunk, _MOST_CONTENT_BYTES if is_plain is not False else room)
        while room > 0 and not self._outputs and left_before - self.left_bytes < _MOST_CONTENT_BYTES:
            if (piece := self._next_piece(room)) is None:
                break
            chunk.pieces.append(piece)
            self.left_bytes -= len(piece.data) + piece.held
            room -= len(piece.data) + len(piece.key) + _ENTRY_BYTES
        if compress and carried_bytes(chunk) > _SMALLEST_ASKED_BYTES:
            self._compress(chunk)

    def _cut_output(self, chunk: Chunk, room: int) -> int:
        (seq, item), start = self._outputs[0], self._output_offset
        part = item[0][start : start + room]
        chunk.outputs.append((seq, (part, *item[1:4])))
        chunk.stamps.append(item[4])
        chunk.output_goes_on = start + room < len(item[0])
        self._output_offset = start + room if chunk.output_goes_on else 0
        self.left_bytes -= len(part)
        if not chunk.output_goes_on:
            self._outputs.popleft()
        return len(part) + _ENTRY_BYTES

    def _next_piece(self, room: int) -> Piece | None:
        while self._current is None:
            if not self._changes:
                return None
            if (key := self._keys.popleft()) in self._changes:
                changed_at, value = self._changes.pop(key)
                self.left_bytes -= len(key)
                if value is None:
                    return Piece(key, changed_at, None, b"")
                self._current, self._offset = (key, changed_at, value), 0
        if self.awaits_answer:
            return None
        (key, changed_at, value), start = self._current, self._offset
        end = (
            len(value)
            if self._unasked is None
            else min(len(value), (start // _BLOCK_BYTES + 1) * _BLOCK_BYTES)
        )
        if self._answers.get((key, start - start % _BLOCK_BYTES)):
            piece = Piece(key, changed_at, len(value), b"", end - start)
        else:
            # A little over, so that a value of exactly one chunk is not split for the sake of its own header.
            end = end if end - start <= room + _ENTRY_BYTES else start + room
            piece = Piece(key, changed_at, len(value), value[start:end])
        self._offset = end
        if end == len(value):
            self._current = None
        return piece

    def _blocks(self) -> Iterator[tuple[str, int, memoryview]]:
        """Those that have not been sent by the time that their turn comes."""
        values = [(key, value) for key, (_, value) in self._changes.items()]
        for key, value in [(self._current[0], self._current[2]), *values] if self._current else values:
            if value is None or len(value) < _SMALLEST_ASKED_BYTES:
                continue
            for offset in range(0, len(value), _BLOCK_BYTES):
                is_current = self._current is not None and self._current[0] == key
                if key in self._changes or (is_current and offset + _BLOCK_BYTES > self._offset):
                    yield key, offset, memoryview(value)[offset : offset + _BLOCK_BYTES]

    def _compress(self, chunk: Chunk) -> None:
        plain = _pack((chunk.outputs, chunk.pieces))
        deflated = zlib.compress(plain, 1) if len(plain) <= _MOST_CONTENT_BYTES else plain
        if (ratio := len(plain) / len(deflated)) >= _WORTHWHILE_RATIO:
            chunk.outputs, chunk.pieces, chunk.deflated = [], [], deflated
            self._ratio, self._to_skip = min(ratio, _MOST_RATIO), 0
        else:
            self._ratio, self._to_skip = 1.0, min(2 * self._to_skip + 1, _MOST_SKIPPED_CHUNKS)
        self._skipped = 0


class Assembler:
    """Makes whole values of one transfer's chunks. If the transfer breaks off, they stay among the held values."""

    def __init__(self, held: HeldValues, device: str, module: str) -> None:
        self._held, self._so_far = held, PartialState(device, module, 0.0)
        self._is_kept, self._parts_bytes = False, 0
        self._output_parts: list[bytes] = []
        self._candidates: list[Changes] | None = None
        self._matched: dict[tuple[str, int], bytes] = {}

    def answer(self, asks: list[Block]) -> list[int]:
        if asks and self._candidates is None:
            self._candidates = self._held.of(self._so_far.device, self._so_far.module)
        return [place for place, block in enumerate(asks) if self._holds(block)]

    def take(self, chunk: Chunk, now: float) -> tuple[Outputs, Changes]:
        items, pieces = chunk.outputs, chunk.pieces
        if chunk.deflated:
            items, pieces = _unpack(zlib.decompressobj().decompress(chunk.deflated, _MOST_CONTENT_BYTES))
        outputs: Outputs = []
        stamps = iter(chunk.stamps)
        for count, (seq, item) in enumerate(items, 1):
            self._output_parts.append(item[0])
            if count < len(items) or not chunk.output_goes_on:
                outputs.append((seq, (b"".join(self._output_parts), *item[1:], next(stamps, b""))))
                self._output_parts = []
        so_far, changes = self._so_far, Changes()
        for piece in pieces:
            data = piece.data
            if piece.held:
                within = self._parts_bytes % _BLOCK_BYTES
                data = self._matched[piece.key, self._parts_bytes - within][within:]
            so_far.key = piece.key
            so_far.parts.append(data)
            so_far.size_bytes += len(data)
            self._parts_bytes += len(data)
            if self._parts_bytes >= (piece.size or 0):
                changes[piece.key] = piece.changed_at, None if piece.size is None else b"".join(so_far.parts)
                so_far.parts, self._parts_bytes = [], 0
        so_far.touched_at = now
        if chunk.last:
            self._held.forget(so_far)
            so_far.values, self._candidates, self._matched = {}, [], {}
        else:
            so_far.values |= changes
            if not self._is_kept and so_far.size_bytes >= _BLOCK_BYTES:
                self._is_kept = True
                self._held.keep(so_far)
        return outputs, changes

    def _holds(self, block: Block) -> bool:
        for values in self._candidates or ():
            value = values.get(block.key, (0, None))[1] or b""
            part = value[block.offset : block.offset + block.size]
            if len(part) == block.size and digest(part) == block.digest:
                self._matched[block.key, block.offset] = part
                return True
        return False
