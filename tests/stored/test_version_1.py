import numpy as np
import pytest

from fabsim import open_campaign
from metamodel import load_model
from metamodel.scoring import held_out, score
from tests.stored import CAMPAIGN_V1, MODEL_V1

DIGEST = "cb23ca4277916be8aaa02decd1aafffaad572314d3a9e85b5c1b9c69c5164661"


def test_the_campaign_opens_with_all_its_content(nine_station):
    campaign = open_campaign(CAMPAIGN_V1)
    assert (campaign.counts, campaign.digest) == ((500, 500, 100, 100, 200, 100), DIGEST)
    assert campaign.fab.fingerprint == nine_station.fingerprint

    profile, moments, paths = campaign.design.profiles[3], campaign.moments(3), campaign.paths(3)
    assert [lot.step for lot in profile.start.wip.lots] == [2, 5, 8, 11, 14]
    assert profile.plan.by_product() == {"A": [115, 45, 95, 120]}
    np.testing.assert_allclose(moments.releases.reshape(4, 84).sum(axis=1), [115, 45, 95, 120])
    assert (moments.wip[0, 0], moments.wip_lagged[0, 0, 0]) == (5, 25)
    for counts, axis in ((moments, 0), (paths, 1)):
        change = np.diff(counts.wip, axis=axis)
        np.testing.assert_allclose(change, counts.releases - counts.departures, atol=1e-9)
    assert paths.zone_wip.shape == (10, 4 * 84 + 1, 1, 6)
    np.testing.assert_array_equal(paths.zone_wip.sum(axis=-1), paths.wip)


@pytest.mark.filterwarnings("ignore::fabsim.FabplanWarning")
@pytest.mark.parametrize("method", ["flow", "moments"])
def test_the_model_still_predicts_the_campaigns_held_out_plans(nine_station, method):
    model = load_model(MODEL_V1, nine_station)
    assert model.source.digest == DIGEST
    references = held_out(open_campaign(CAMPAIGN_V1))
    assert len(references) == 2
    for reference in references:
        release = reference.profile.release
        now = score(model.sampler(method, release=release), [reference], seed=1, jobs=1)
        then = model.score(method, release)
        assert then.mean.wip < 0.03
        assert now.mean.wip < then.mean.wip + 2 * now.noise.wip
        assert now.mean.output < then.mean.output + 2 * now.noise.output
