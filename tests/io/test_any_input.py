"""Any input to our parsers gives a result or an InputError, and soon. To fuzz at length: --hypothesis-profile fuzz."""

import contextlib
import faulthandler
import io
import json
import struct

import numpy as np
import pytest
import scipy.sparse
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from odd_input import MANIFEST, MATRIX, PARSERS, TABLE, as_cells, as_matlab, as_structs

import jaxneuro as jn

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(autouse=True)
def _no_hanging():
    yield
    faulthandler.cancel_dump_traceback_later()


def read(parser, data, folder):
    faulthandler.dump_traceback_later(60, exit=True, file=2)  # each takes milliseconds
    PARSERS[parser][1](data, folder)


@pytest.mark.parametrize("parser", PARSERS)
@settings(suppress_health_check=list(HealthCheck))
@given(data=st.data())
def test_odd_input_gives_a_result_or_an_input_error(parser, tmp_path, data):
    with contextlib.suppress(jn.InputError):
        read(parser, data.draw(PARSERS[parser][0]), tmp_path)


def patched(data, old, new):
    assert old in data
    return data.replace(old, new, 1)


def network(more="", protocol=""):
    return (
        f"[network]\npools = {{A = 2, B = 8}}\ninhibitory = 2\n{more}\n[protocol]\nduration = 50\n{protocol}".encode()
    )


def matrix_with_an_index_outside():
    matrix = scipy.sparse.load_npz(MATRIX)
    matrix.indices[0] = 10**8
    scipy.sparse.save_npz(buffer := io.BytesIO(), matrix)
    return buffer.getvalue()


def manifest(**changes):
    variables = MANIFEST["variables"] | {"rate": MANIFEST["variables"]["rate"] | changes}
    return json.dumps(MANIFEST | {"variables": variables}).encode()


VECTOR = as_matlab({"choice": np.arange(6.0), "reward": np.ones(6)})
CELLS = as_matlab({"data": as_cells([1.0], (1, 6))})
TWICE = as_structs([{"data": as_cells(["choice"], (3, 2))}, {"choice": np.arange(6)}])
STIMULUS = "[[protocol.stimuli]]\npool = 'A'\n"
FOUND = {
    "a type that does not exist": ("MATLAB", patched(VECTOR, struct.pack("II", 9, 48), struct.pack("II", 99, 48))),
    "a missing imaginary part": ("MATLAB", patched(VECTOR, struct.pack("3I", 6, 8, 6), struct.pack("3I", 6, 8, 0x806))),
    "a billion cells": ("MATLAB", patched(CELLS, struct.pack("4I", 5, 8, 1, 6), struct.pack("4I", 5, 8, 1, 10**9))),
    "an empty table": ("MATLAB", as_matlab({"data": as_cells(["choice"], (1, 6)), "rt": np.array([1j, 0])})),
    "a column twice": ("MATLAB", as_matlab({"data": TWICE})),
    "a level that is no number": ("E-Prime", "*** Header Start ***\nLevel: ²\n*** LogFrame End ***".encode()),
    "a long level": ("E-Prime", b"*** Header Start ***\nLevel: " + b"9" * 5000),
    "a thousand dots": ("expression", "a" + ".a" * 995 + "==1"),
    "a huge number": ("network", network("background = 1" + "0" * 400)),
    "a huge pool": ("network", network("w_plus = 1.5").replace(b"B = 8", b"B = 1e308")),
    "a longer number": ("network", network("background = 1" + "0" * 5000)),
    "deep lists": ("network", network("weights = " + "[" * 5000 + "]" * 5000)),
    "an endless key": ("network", network("a" + ".a" * 10**6 + " = 1")),
    "a table for a pool": ("network", network("w_plus = 1.5\nselective = [{}]")),
    "uneven numbers": ("network", network("delay = [1, [2]]")),
    "an uneven rate": ("network", network(protocol=STIMULUS + "rate = [1, [2]]")),
    "an uneven spread": ("network", network("[[network.cells]]\npools = 'A'\nspread = {v_leak = [1, [2]]}")),
    "cells of no pool": ("network", network("[[network.cells]]\npools = []")),
    "a class without a name": ("network", network('[[network.mechanisms]]\nclass = "\\u0000"')),
    "an unknown compression": ("damaged matrix", MATRIX.read_bytes().replace(b"\0\0\x08\0", b"\0\0\x63\0")),
    "a cell outside the matrix": ("damaged matrix", matrix_with_an_index_outside()),
    "pointers for numbers": ("manifest", manifest(dtype="|O")),
    "a file elsewhere": ("manifest", manifest(file="../store/0.bin")),
    "too few rows": ("manifest", manifest(rows=1)),
    "no text": ("manifest", b"\xff\xfe\xff"),
}


@pytest.mark.parametrize("name", FOUND)
def test_each_known_trap_is_refused(name, tmp_path):
    with pytest.raises(jn.InputError):
        read(*FOUND[name], tmp_path)


@pytest.mark.parametrize(("before", "after", "values"), [("fill(", ", 7)", [1, 0, 1]), ("0 < (", ") < 2", [1, 0, 1])])
def test_nesting_does_not_double_the_work_at_each_level(before, after, values):
    faulthandler.dump_traceback_later(60, exit=True, file=2)
    trials = jn.read_trials(TABLE, rt=False, define={"new": before * 60 + "reward" + after * 60}, reward="new")
    assert trials.table["reward"][TABLE["choice"].notna().to_numpy()].tolist() == values
