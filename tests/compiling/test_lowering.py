"""The short code for indices and ranges does what Python does."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from ssfilters._numba.compilation import entry, kernel


@kernel
def _weighted(row, weight):
    return weight * (row[0] + row[-1]) + row.size


def _walk(stack, counts, start, stop):
    total, last = 0.0, -7
    for last in range(start, stop):
        total += stack[last, 1, -last] + stack[last][np.uint64(2), last] + _weighted(stack[0, last], 2)
        stack[1, last, last] += counts[last]
        counts[last] = total
    for i in range(stop, start, -2):
        total += _weighted(stack[i % 3, :, 1], i) * stack[-1].shape[1]
    return total + last


@pytest.fixture(scope="module")
def walk():
    return entry(_walk)


@pytest.mark.parametrize("span", [(0, 3), (-3, 2), (2, 2), (2, -2)])
def test_indices_and_ranges_are_pythons(walk, span, monkeypatch):
    ours, theirs = ([np.arange(60.0).reshape(3, 4, 5) % 7, np.arange(4, dtype=np.int32)] for _ in range(2))
    found = walk(*ours, *span)
    monkeypatch.setitem(globals(), "_weighted", _weighted.py_func)
    assert found == _walk(*theirs, *span)
    for pair in zip(ours, theirs, strict=True):
        assert_array_equal(*pair)


def test_a_kernel_is_compiled_once_for_all_constants_and_serves_a_users_function():
    @kernel
    def shifted(x, by):
        return x + by

    assert numba.njit(lambda x: shifted(x, 1) * shifted(x, 2))(3) == 20
    assert len(shifted.signatures) == 1
