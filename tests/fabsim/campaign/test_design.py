from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabsim import InputError, Plan, Start
from fabsim.campaign.design import Design, Profile

PLAN = Plan({"A": [10]})
WEIGHTS = st.lists(st.integers(1, 9), min_size=1, max_size=5)


def design(weights, replications):
    return Design([Profile(PLAN, Start(), "even", weight=w) for w in weights], replications)


@given(WEIGHTS, st.integers(1, 120))
def test_counts_follow_the_rotation(weights, replications):
    counts = [0] * len(weights)
    for _ in range(replications):
        counts[min(range(len(weights)), key=lambda i: Fraction(counts[i], weights[i]))] += 1
    assert design(weights, replications).counts() == counts


@given(WEIGHTS, st.data())
def test_size_for_is_the_least_that_is_enough(weights, data):
    wanted = np.array([data.draw(st.integers(1, 30)) for _ in weights])
    size = design(weights, 1).size_for(wanted.tolist())
    assert (design(weights, size).counts() >= wanted).all()
    assert size == 1 or (design(weights, size - 1).counts() < wanted).any()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: design([1], 0), "replications is 0"),
        (lambda: design([1], 10**9), "replications is 1000000000"),
        (lambda: design([], 5), "number of profiles"),
        (lambda: design([0], 5), "weight is 0"),
        (lambda: Design([PLAN], 5), "Profile"),
        (lambda: Profile(PLAN, Start(), "poison"), "did you mean 'poisson'"),
        (lambda: Design(design([1], 1).profiles, 5, max_lag=-1), "max_lag is -1"),
    ],
)
def test_bad_designs_are_refused(make, words):
    with pytest.raises(InputError, match=words):
        make()
