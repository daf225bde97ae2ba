"""Kernels that are linked as a whole compute what Python does."""

import numba
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabsim.runtime.linking import Part, Whole
from fabsim.runtime.streams import normal


def _clipped(x, low, high):
    return int(min(max(x, low), high, 99))


clipped = Part(_clipped, {})


def _twice(x, bounds):
    return clipped(x, min(bounds), max(bounds)) + clipped(x, 0, 7)


twice = Whole(_twice, {})
bounds = st.integers(-200, 200)


@given(st.floats(-1e3, 1e3), st.tuples(bounds, bounds))
def test_a_whole_kernel_agrees_with_its_python(x, ends):
    assert twice(x, ends) == _twice(x, ends)


def test_constants_do_not_multiply_a_part():
    twice(1.5, (0, 1))
    assert len(clipped.signatures) == 1


def test_a_users_own_numba_function_can_call_a_kernel():
    assert numba.njit(lambda x: twice(x, (2, 5)) + 1)(6.5) == 5 + 6 + 1


def test_numbas_own_code_is_not_bound_to_a_kernels_copy_of_a_callee():
    """LLVM changes how a copy is called, once it knows all of its callers."""

    def total(key):
        found = 0.0
        for position in range(1_000):  # with two calls, the rare branch stays a function
            found += normal(key, position) + normal(key + 1, position)
        return found

    assert Whole(total, {})(7) == pytest.approx(numba.njit(total)(7))
