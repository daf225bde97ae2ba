"""Hypothesis strategies that spoil a stored file, or the data in it, in one place."""

import copy

from hypothesis import strategies as st

ODD_VALUES = [None, True, -1, 0, 7, 10**6, 10**30, 0.5, -1e308, "", "x", [], [[]], [1], {}]


@st.composite
def spoilt_bytes(draw, content):
    """`content` cut short, or with a few bytes replaced; often near the ends, where headers are."""
    last = len(content) - 1
    at = draw(st.integers(0, last) | st.integers(0, 200) | st.integers(last - 900, last))
    if draw(st.integers(0, 4)) == 0:
        return content[:at]
    patch = draw(st.binary(min_size=1, max_size=3) | st.sampled_from([b"1", b"9", b"\xff"]))
    return content[:at] + patch + content[at + len(patch) :]


@st.composite
def spoilt_data(draw, content):
    """The JSON object `content` with one entry, at any depth, dropped or replaced."""
    root = parent = copy.deepcopy(content)
    while True:
        key = draw(st.sampled_from(list(parent) if type(parent) is dict else range(len(parent))))
        child = parent[key]
        if not (isinstance(child, dict | list) and child and draw(st.integers(0, 7))):
            break
        parent = child
    if draw(st.integers(0, 4)) == 0:
        del parent[key]
    else:
        parent[key] = draw(st.sampled_from(ODD_VALUES))
    return root
