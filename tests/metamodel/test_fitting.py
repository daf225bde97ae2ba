"""`fit` and `ensure_model`. The metamodels' own fits are tested beside them."""

import shutil
from dataclasses import replace

import pytest
import scipy.linalg  # noqa: F401  (its own BLAS must be loaded before threads are counted)
from threadpoolctl import threadpool_info, threadpool_limits

import metamodel.design
from fabsim import FabplanWarning, InputError, Plan, Start, open_campaign, run_campaign
from fabsim.campaign.design import Design, Profile
from metamodel import fit, fitting, load_model
from metamodel.fitting import ensure_model
from metamodel.scoring import held_out
from metamodel.scoring import score as score_plans
from tests.changed_fabs import slower
from tests.fabsim.fabs import exponential, make_fab
from tests.stored import CAMPAIGN_V1, MODEL_V1


def test_the_default_model_is_close_to_the_simulator(nine_station_model, nine_station_model_file):
    model = nine_station_model
    (folder,) = nine_station_model_file.parent.glob("campaign*")
    warm = [each for each in held_out(open_campaign(folder)) if each.profile.start.wip is None]
    for release in ("even", "poisson"):
        # Half of the held-out plans begin from snapshots, whose first waves the fluid smooths.
        overall = model.score("flow", release)
        assert overall.mean.wip < 0.02 + 2 * overall.noise.wip
        references = [each for each in warm if each.profile.release == release]
        score = score_plans(model.sampler("flow", release=release), references, seed=0, jobs=1)
        assert score.plans >= 4
        assert score.mean.wip < 0.015 + 2 * score.noise.wip
        assert score.mean.output < 0.015 + 2 * score.noise.output
        assert model.score("moments", release).mean.wip < 0.06
    # The autoregressions do not conserve lots, which even releases bring out.
    assert model.score("moments", "even").mean.output_spread > 1
    assert model.score("flow", "even").mean.output_spread < 0.15
    assert model.best("even") == "flow"


def test_one_limit_on_blas_spans_both_fits(monkeypatch):
    seen = []

    def blas_threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    def fit_one(*_):
        seen.append(blas_threads())
        raise InputError("not fitted")

    monkeypatch.setattr(fitting, "_fit_one", fit_one)
    with threadpool_limits(2):
        before = blas_threads()
        with pytest.raises(InputError, match="no metamodel can be fitted"):
            fit(CAMPAIGN_V1, jobs=2)
        assert (seen, blas_threads()) == ([{1}, {1}], before)


def test_options_reach_the_moments_fit():
    model = fit(CAMPAIGN_V1, methods=["moments"], wip_order=1, departure_order=2, wip_family="ar")
    assert list(model.metamodels) == ["moments"]
    fitted = model.metamodels["moments"].fits["poisson"]
    assert (fitted.wip.order, fitted.departures.order, fitted.wip.family) == (1, 2, "ar")
    assert model.source.load == pytest.approx((45 / 126, 140 / 126))
    assert "Equations" in model.summary()
    assert "Equations" not in model.summary(equations=False)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"degree": 0}, "degree"),
        ({"wip_family": "arma"}, "arma"),
        ({"methods": ["des"]}, "unknown metamodel 'des'"),
        ({"methods": ["flow"], "degree": 2}, "option of moments"),
        ({"seed": -1}, "seed"),
    ],
)
def test_a_bad_option_is_not_taken_for_a_failed_fit(options, words):
    with pytest.raises(InputError, match=words):
        fit(CAMPAIGN_V1, **options)


def test_an_unfinished_campaign_is_fitted_with_a_warning(tmp_path):
    folder = shutil.copytree(CAMPAIGN_V1, tmp_path / "campaign")
    chunks = sorted((folder / "chunks").iterdir())
    chunks.pop(0).unlink()
    with pytest.warns(FabplanWarning, match="are finished, and the fit uses those"):
        model = fit(folder, methods=["moments"])
    assert 0 < model.source.replications < model.source.target
    for chunk in chunks:
        chunk.unlink()
    with pytest.raises(InputError, match="no replication is finished"):
        fit(folder)


def test_too_little_data_names_both_reasons(nine_station, tmp_path):
    design = Design([Profile(Plan({"A": [50]}), Start(), "even")], 2)
    with pytest.raises(InputError, match=r"no metamodel can be fitted \(moments: .*; flow: "):
        fit(run_campaign(nine_station, design, tmp_path))


@pytest.mark.slow
def test_two_products_get_the_flow_model_alone(tmp_path):
    fab = make_fab({"a": {"process": exponential(60)}, "b": 90}, {"A": ["a", "b"], "B": ["a", "a"]})
    design = metamodel.design.default_design(fab, replications=1_200)
    model = fit(run_campaign(fab, design, tmp_path))
    assert list(model.metamodels) == ["flow"]
    assert "product" in model.skipped["moments"]
    score = model.score("flow")
    assert score.mean.wip < 0.05 + 2 * score.noise.wip
    with pytest.raises(InputError, match="product"):
        fit(tmp_path, methods=["moments"])


def test_a_model_is_made_once_for_each_fab(nine_station, tmp_path, monkeypatch):
    design = Design([Profile(Plan({"A": [50]}), Start(), "even")], 4)
    fitted, said = [], []

    def quick_fit(campaign, **options):
        fitted.append(campaign)
        return replace(load_model(MODEL_V1), fab=campaign.fab)

    monkeypatch.setattr(metamodel.design, "default_design", lambda fab, **options: design)
    monkeypatch.setattr(fitting, "fit", quick_fit)
    changed = slower(nine_station, "S4", 1.1)
    for fab in (nine_station, nine_station, changed, changed, nine_station):
        ensure_model(fab, tmp_path, announce=said.append).check_fab(fab)
        load_model(tmp_path / "model.json", fab)
    assert [campaign.fab for campaign in fitted] == [nine_station, changed]
    assert fitted[0].digest != fitted[1].digest
    assert sum("4 replications" in line and "seconds" in line for line in said) == 2


def test_someone_elses_model_json_is_left_alone(nine_station, tmp_path):
    (tmp_path / "model.json").write_text('{"mine": 1}')
    with pytest.raises(InputError, match="not a fabplan model"):
        ensure_model(nine_station, tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ['{"mine": 1}']
