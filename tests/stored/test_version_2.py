import numpy as np
import pytest

from fabsim import open_campaign
from metamodel import load_model
from tests.stored import CAMPAIGN_V2, MODEL_V2

DIGEST = "4bbce317bdde07aac78ddce27e1681faf3e6fdc5f2d398731e1db2107fa8f409"


def test_the_campaign_opens_with_its_calendar_and_losses():
    campaign = open_campaign(CAMPAIGN_V2)
    assert (campaign.counts, campaign.digest) == ((12, 12, 12), DIGEST)
    (change,) = campaign.design.profiles[0].start.calendar.changes
    assert (change.station, change.start, change.machines) == ("litho", 10_080, 1)
    paths = campaign.paths(0)
    left = paths.departures + paths.scrapped
    np.testing.assert_array_equal(np.diff(paths.wip, axis=1), paths.releases - left)
    # Over 1,500 lots, each with a yield of 0.9 ± 0.05.
    assert paths.supply.sum() / paths.departures.sum() == pytest.approx(0.9, abs=0.005)


@pytest.mark.filterwarnings("ignore::fabsim.FabplanWarning")
def test_the_model_still_scraps_what_its_fab_does():
    model, profile = load_model(MODEL_V2), open_campaign(CAMPAIGN_V2).design.profiles[2]
    assert model.source.digest == DIGEST
    paths = model.sampler().sample(profile.plan, profile.start, seed=1, replications=200)
    lost = paths.scrapped.sum() / (paths.scrapped + paths.departures).sum()
    assert lost == pytest.approx(1 - 0.95 * 0.9, abs=0.01)  # 4 standard errors, and the last WIP
