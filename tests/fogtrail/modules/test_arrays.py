import json
import subprocess
import sys

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra import numpy as arrays

from fogtrail.modules.arrays import ARRAY_CODE
from fogtrail.modules.reference import run_application
from fogtrail.modules.values import decode, encode, to_json
from tests.fogtrail.modules.written import write_app

SHAPES = arrays.array_shapes(min_dims=0, min_side=0)


@pytest.mark.fuzz
@given(arrays.arrays(arrays.scalar_dtypes() | arrays.unicode_string_dtypes() | arrays.array_dtypes(), SHAPES))
def test_an_array_keeps_its_type_its_shape_and_its_bits(array):
    for view in (array, array.T, array[::2] if array.ndim else array):
        (back,) = decode(encode([view]))
        assert (back.dtype, back.shape, back.tobytes()) == (view.dtype, view.shape, view.tobytes())
        assert back.flags.writeable and back.flags.aligned
        json.loads(to_json(encode(view)), parse_constant=pytest.fail)


@given(arrays.arrays(arrays.integer_dtypes() | arrays.boolean_dtypes(), arrays.array_shapes(min_dims=0)))
def test_json_gives_nested_lists(array):
    assert json.loads(to_json(encode(array))) == array.tolist()


@pytest.mark.parametrize("array", [np.array([None]), np.ma.masked_equal([1, 2], 1)])
def test_what_would_not_arrive_whole_is_refused(array):
    with pytest.raises(TypeError, match="use"):
        encode(array)


@pytest.mark.parametrize("header", [("|O", [1]), ("<f8", [1 << 40]), ("<f8", [-1])])
def test_a_header_that_does_not_fit_its_bytes_is_refused(header):
    data = len(encode(header)).to_bytes(2) + encode(header) + bytes(8)
    with pytest.raises(ValueError, match="no array"):
        decode(encode(msgspec.msgpack.Ext(ARRAY_CODE, data)))


def test_arrays_are_readings_outputs_and_state_that_changes_in_place(tmp_path):
    code = """
        import numpy as np
        def work(task, state):
            state.setdefault("sum", np.zeros((1, 2), np.float32))[:] += task.inputs["sensor"]
            return state["sum"]
    """
    *_, (_, last) = run_application(write_app(tmp_path, code), [np.array([1, 2], np.uint8)] * 3)
    assert last["work"].dtype == np.float32 and last["work"].tolist() == [[3, 6]]


def test_neither_a_daemon_nor_a_container_imports_numpy_unasked():
    code = f"""
import sys, edge_node.daemon, edge_node.runtimes.selection, fogtrail.modules.host, trials.commands.node
from fogtrail.modules.values import decode, encode, to_json
assert decode(encode([1])) == [1] and to_json({encode(np.array([0.5, np.nan], "f2"))!r}) == '[0.5, "NaN"]'
assert "numpy" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)
