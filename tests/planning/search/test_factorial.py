from itertools import combinations

import numpy as np
import pytest

from planning.search.initial_population import resolution_five


@pytest.mark.parametrize(
    ("factors", "most_runs", "shape"),
    [(8, 75, (64, 8)), (5, 75, (16, 5)), (52, 75, (64, 8)), (52, 300, (256, 17)), (1, 4, (2, 1))],
)
def test_main_effects_and_interactions_are_all_orthogonal(factors, most_runs, shape):
    design = resolution_five(factors, most_runs)
    assert design.shape == shape
    signs = np.where(design, 1, -1).T
    effects = np.array([np.ones(len(design)), *signs, *(a * b for a, b in combinations(signs, 2))])
    assert (effects @ effects.T == len(design) * np.eye(len(effects))).all()
