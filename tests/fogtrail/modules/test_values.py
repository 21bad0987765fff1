import datetime
import io
import json

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fogtrail.modules.frames import pack, pack_in_pieces, read_body
from fogtrail.modules.protocol import Ran, Reply, Run, TaskOutcome
from fogtrail.modules.values import decode, encode, encode_result, to_json


@pytest.mark.parametrize(
    ("value", "text"),
    [
        ({"b": (1, 2.0), "a": None}, '{"b": [1, 2.0], "a": null}'),
        ([float("nan"), float("inf"), -float("inf")], '["NaN", "Infinity", "-Infinity"]'),
        (b"\x00\xff", '"AP8="'),
        ({1: "a", "1": "b", None: "c", (1, 2): "d"}, '{"1": "a", "1_": "b", "null": "c", "[1, 2]": "d"}'),
        (datetime.datetime(2020, 1, 2, tzinfo=datetime.UTC), '"2020-01-02T00:00:00Z"'),
        (msgspec.msgpack.Ext(3, b"a"), '{"ext": 3, "data": "YQ=="}'),
    ],
)
def test_json_of_each_kind_of_value(value, text):
    assert to_json(encode(value)) == text


@pytest.mark.fuzz
@given(st.binary(max_size=40))
def test_any_bytes_give_strict_json(data):
    json.loads(to_json(data), parse_constant=pytest.fail)


def test_a_result_is_the_map_of_its_parts():
    assert decode(encode_result({"b": encode([1]), "a": encode(None)})) == {"b": [1], "a": None}


def test_large_writes_are_framed_without_a_copy():
    large = bytes(2 << 20)
    writes = [("a", b"\x01"), ("large", large), ("gone", None)]
    ran = Ran(7, [TaskOutcome(b"\x02", 5, writes), TaskOutcome(b"\xc0", 1, [], "failed")], "key")
    pieces = pack_in_pieces(ran)
    assert any(piece is large for piece in pieces)
    assert msgspec.msgpack.decode(read_body(io.BytesIO(b"".join(pieces)).read), type=Reply) == ran


def test_a_cut_frame_reads_as_the_end():
    frame = pack(Ran(1, []))
    assert [read_body(io.BytesIO(frame[:size]).read) for size in range(len(frame))] == [None] * len(frame)


def test_large_inputs_and_outputs_are_framed_without_a_copy():
    value = bytes(2 << 20)
    for frame in (Run(3, [(7, {"a": value, "b": b"\x01"}), (8, {})]), Ran(3, [TaskOutcome(value, 5, [])])):
        pieces = pack_in_pieces(frame)
        assert any(piece is value for piece in pieces)
        assert msgspec.msgpack.decode(read_body(io.BytesIO(b"".join(pieces)).read), type=type(frame)) == frame
