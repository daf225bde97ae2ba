from dataclasses import replace

import pytest

from fabsim import run_campaign
from metamodel import default_design
from metamodel.flow.model import fit_flow
from tests.metamodel.flow.small_fabs import two_products


@pytest.fixture(scope="session")
def small_flow(tmp_path_factory):
    """A rough flow model of the two-product fab."""
    fab = two_products()
    design = default_design(fab)
    # A third of the plans, each replicated seven or eight times.
    design = replace(design, profiles=design.profiles[:195], replications=1_460)
    return fit_flow(run_campaign(fab, design, tmp_path_factory.mktemp("flow") / "campaign", jobs=1))
