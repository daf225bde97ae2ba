"""Comparing two runs field by field."""

import dataclasses

import numpy as np

_SUMMED_IN_ANOTHER_ORDER = ("cycle_sum", "cycle_squares")


def assert_same(left, right, name="result"):
    if dataclasses.is_dataclass(left):
        for field in reversed(dataclasses.fields(left)):  # the trace first: it says the most
            assert_same(getattr(left, field.name), getattr(right, field.name), field.name)
    elif isinstance(left, np.ndarray) and left.dtype.names:
        assert len(left) == len(right), name
        for column in left.dtype.names:
            assert_same(left[column], right[column], f"{name}.{column}")
    elif name in _SUMMED_IN_ANOTHER_ORDER:
        np.testing.assert_allclose(left, right, rtol=1e-9, err_msg=name)
    elif isinstance(left, np.ndarray):
        np.testing.assert_array_equal(left, right, err_msg=name)
    else:
        assert left == right, name
