import pytest

from fabsim import Fab, InputError, Paths, Simulator, analyse_capacity, load_fab
from metamodel import Model, load_model, validate
from metamodel.model import CampaignSource
from tests.changed_fabs import slower
from tests.fabsim.fabs import NINE_STATION_FILE
from tests.stored import MODEL_V1


class Biased(Simulator):
    """A metamodel whose only error is known: its WIP is the simulator's times `bias`."""

    bias = 1.0

    def sampler(self, release):
        return self

    def sample(self, plan, start, *, seed, replications, first=0):
        paths = super().sample(plan, start, seed=seed, replications=min(replications, self.most))
        return Paths(paths.wip * self.bias, paths.departures)


def biased_model(fab, bias, most=60, load=(0.4, 1.15)):
    metamodel = Biased(fab)
    metamodel.bias, metamodel.most = bias, most
    source = CampaignSource(digest="", replications=0, target=0, seed=0, engine="", load=load)
    return Model(fab=fab, source=source, metamodels={"flow": metamodel}, skipped={})


@pytest.mark.parametrize("release", ["even", pytest.param("poisson", marks=pytest.mark.slow)])
def test_the_unchanged_fab_passes_and_a_slower_bottleneck_fails(
    nine_station, nine_station_model, release
):
    same = validate(nine_station, nine_station_model, release=release, replications=100)
    assert (same.holds, same.conclusive, same.change) == (True, True, None)
    for check in same.errors:
        assert check.error < 0.05 + 2 * check.simulated_halfwidth / check.simulated

    changed = slower(nine_station, "S4", 1.1)
    slow = validate(changed, nine_station_model, release=release, replications=100)
    assert (slow.holds, slow.conclusive) == (False, True)
    assert "'S4' process mean was 40 and is 44" in slow.change
    assert "error in WIP" in slow.reason


def test_the_models_own_error_is_allowed_for(nine_station):
    result = validate(
        slower(nine_station, "S9", 1.01),
        biased_model(nine_station, 1.1),
        replications=30,
        max_error=0.2,
    )
    assert result.holds
    wip = [check for check in result.errors if check.measure == "wip"]
    assert [check.known_error for check in wip] == pytest.approx([0.1] * 3, abs=0.03)


def test_a_faster_bottleneck_fails_too(nine_station):
    result = validate(
        slower(nine_station, "S4", 0.9), biased_model(nine_station, 1), replications=20
    )
    assert result.verdict == "refit"


@pytest.mark.slow
def test_sampling_error_alone_fails_no_model(nine_station):
    # The same fab on other random numbers: streams go by a station's place in the list.
    data = nine_station.model_dump(by_alias=True)
    shuffled = Fab.model_validate({**data, "station": data["station"][::-1]})
    model = biased_model(nine_station, 1, most=10)
    verdicts = [
        validate(shuffled, model, replications=4, tolerance=0.015, seed=seed, jobs=1)
        for seed in range(10)
    ]
    assert all(v.verdict != "refit" for v in verdicts)
    misled = [v for v in verdicts if any(c.shift > v.tolerance for c in v.errors)]
    assert misled
    assert not misled[0].conclusive
    assert "more replications" in misled[0].reason


def delay_fab(minutes):
    """Machines to spare, so that by Little's law WIP is in proportion to `minutes`."""
    stations = [
        {"name": "gate", "process": {"distribution": "exponential", "mean": 100}},
        {"name": "oven", "machines": 60, "process": {"distribution": "constant", "mean": minutes}},
    ]
    product = {"name": "A", "route": ["gate", "oven"]}
    return Fab.model_validate(
        {"name": "delay", "interval": 120, "station": stations, "product": [product]}
    )


def delay_model(bias):
    return biased_model(delay_fab(3_000), bias, load=(0.3, 0.6))


@pytest.mark.parametrize("bias", [0.5, 1.5])
def test_a_model_that_is_half_wrong_fails_on_its_own_fab(bias):
    result = validate(delay_fab(3_000), delay_model(bias), replications=10, jobs=1)
    assert not result.holds
    assert result.verdict == "refit"
    assert "50" in result.reason and "ceiling of 10.0%" in result.reason


def test_the_ceiling_can_be_chosen():
    fab, model = delay_fab(3_000), delay_model(1.07)
    assert validate(fab, model, replications=10, jobs=1).verdict == "holds"
    assert validate(fab, model, replications=10, jobs=1, max_error=0.05).verdict == "refit"


def test_an_error_that_changes_sign_fails():
    result = validate(delay_fab(3_690), delay_model(1.1), replications=10, jobs=1)
    assert not result.holds
    for check in result.errors[::2]:
        assert (check.known_error * 1.22, check.error) == pytest.approx((0.1, 0.1), abs=0.01)
    # It is the change that fails it, whatever the ceiling.
    lenient = validate(delay_fab(3_690), delay_model(1.1), replications=10, jobs=1, max_error=0.5)
    assert lenient.verdict == "refit"


def test_an_error_at_the_ceiling_is_inconclusive_and_does_not_hold():
    result = validate(delay_fab(3_000), delay_model(1.1), replications=5, jobs=1)
    assert not result.holds
    assert (result.verdict, result.conclusive) == ("inconclusive", False)
    assert "more replications" in result.reason


def test_other_products_need_a_new_model(nine_station):
    data = nine_station.model_dump(by_alias=True)
    data["product"][0]["name"], data["stream"] = "B", ()
    result = validate(Fab.model_validate(data), biased_model(nine_station, 1))
    assert (result.holds, result.errors) == (False, ())
    assert "products" in result.reason


@pytest.mark.parametrize(
    "option",
    [{"tolerance": -1}, {"max_error": 2}, {"replications": 1}, {"seed": -1}, {"jobs": 0}],
    ids=str,
)
def test_bad_options(nine_station, option):
    with pytest.raises(InputError, match=next(iter(option))):
        validate(nine_station, biased_model(nine_station, 1), **option)


@pytest.mark.slow
def test_a_slower_bottleneck_fails_in_a_real_fab(hvlm_folder):
    fab = load_fab(hvlm_folder)
    model = biased_model(fab, 1.02, most=1, load=(0.5, 1.1))
    result = validate(slower(fab, analyse_capacity(fab).bottleneck, 1.1), model, replications=3)
    assert result.verdict == "refit"


def test_the_command_writes_no_copy_when_inconclusive(fabplan, tmp_path):
    copy = tmp_path / "copy.json"
    options = ["--model", MODEL_V1, "--release", "poisson", "--replications", 2]
    fab = tmp_path / "fab.toml"
    fab.write_text(
        NINE_STATION_FILE.read_text().replace("mean = 40, std = 4 }", "mean = 40, std = 5 }")
    )
    result = fabplan("validate", fab, *options, "--out", copy)
    assert not copy.exists()
    assert result.status == 0 and "Inconclusive" in result.out


def test_the_copy_is_accepted_only_for_what_was_tested(fabplan, tmp_path):
    file, copy = tmp_path / "fab.toml", tmp_path / "copy.json"
    file.write_text(NINE_STATION_FILE.read_text().replace("220, std = 16", "220, std = 17"))
    fabplan("validate", file, "--model", MODEL_V1, "--replications", 20, "--out", copy)
    fab, model = load_fab(file), load_model(copy)
    model.check_fab(fab, "flow", "even")
    for untested in (("moments", "even"), ("flow", "poisson")):
        with pytest.raises(InputError, match="validated for this fab, but not"):
            model.check_fab(fab, *untested)
