"""The model as a bundle and as a file."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fabsim import InputError, Plan, Start
from fabsim.campaign.records import write_record
from metamodel import load_model
from metamodel.scoring import Errors, HeldOutScore
from tests.changed_fabs import slower
from tests.spoiling import spoilt_bytes, spoilt_data
from tests.stored import MODEL_V1

pytestmark = pytest.mark.filterwarnings("ignore::fabsim.FabplanWarning")
rewriting = settings(max_examples=60, suppress_health_check=list(HealthCheck))

PLAN = Plan({"A": [60, 90]})


@pytest.fixture(scope="module")
def model():
    return load_model(MODEL_V1)


def sample(model, method):
    sampler = model.sampler(method, release="poisson")
    return sampler.sample(PLAN, Start(), seed=3, replications=5)


@pytest.mark.parametrize("method", ["flow", "moments"])
def test_a_saved_model_samples_as_before(model, tmp_path, method):
    model.save(tmp_path / "model.json")
    loaded = load_model(tmp_path / "model.json")
    np.testing.assert_equal(vars(sample(loaded, method)), vars(sample(model, method)))
    assert (loaded.scores, loaded.summary()) == (model.scores, model.summary())


def test_the_best_method_is_chosen_for_each_release_mode(model):
    def scored(method, release, error):
        errors = None if error is None else Errors(wip=error, output=0)
        noise = Errors(wip=0.006, output=0.004)
        return HeldOutScore(
            method=method, release=release, plans=4, replications=9, mean=errors, noise=noise
        )

    def ranked(*scores):
        return replace(model, scores=tuple(scored(*score) for score in scores))

    split = ranked(
        ("flow", "even", 0.01),
        ("moments", "even", 0.02),
        ("flow", "poisson", 0.03),
        ("moments", "poisson", 0.02),
    )
    assert split.sampler().name == "flow"
    assert split.sampler(release="poisson").name == "moments"
    assert ranked(("flow", "even", None), ("moments", "even", 0.9)).best() == "moments"
    assert ranked(("flow", "even", 0.024), ("moments", "even", 0.02)).best() == "flow"
    assert ranked().best() == "flow"
    assert "no plan was held out" in ranked().summary()


def test_an_absent_method_is_refused_with_the_reason(model):
    only = replace(
        model, metamodels={"flow": model.metamodels["flow"]}, skipped={"moments": "two products"}
    )
    with pytest.raises(InputError, match=r"no moments metamodel \(two products\)"):
        only.sampler("moments")
    with pytest.raises(InputError, match="did you mean 'flow'"):
        model.sampler("flwo")
    with pytest.raises(InputError, match="unknown release mode"):
        model.sampler(release="steady")


def test_another_fab_is_refused_until_accepted(model, tmp_path):
    changed = slower(model.fab, "S4", 1.1)
    model.check_fab(model.fab.model_copy(update={"name": "renamed"}))
    with pytest.raises(InputError, match=r"another fab.*'S4' process mean was 40 and is 44"):
        load_model(MODEL_V1, changed)
    model.accepting(changed).save(tmp_path / "model.json")
    with pytest.raises(InputError, match="another fab"):
        load_model(tmp_path / "model.json", changed).check_fab(slower(model.fab, "S4", 1.2))


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda record: {**record, "format_version": 3}, "format version 3.* upgrade"),
        (lambda record: {**record, "format": "fabplan-campaign"}, "not a fabplan model"),
        (lambda record: {**record, "content": {}}, "damaged or was edited"),
        (lambda record: [record], "not a fabplan model"),
    ],
)
def test_other_files_are_refused(tmp_path, edit, words):
    path = tmp_path / "other.json"
    path.write_text(json.dumps(edit(json.loads(MODEL_V1.read_text()))))
    with pytest.raises(InputError, match=rf"other\.json: .*{words}"):
        load_model(path)


@rewriting
@given(content=st.deferred(lambda: spoilt_bytes(MODEL_V1.read_bytes())))
def test_a_spoilt_file_is_refused_or_unchanged(model, tmp_path, content):
    path = tmp_path / "model.json"
    path.write_bytes(content)
    try:
        loaded = load_model(path)
    except InputError as error:
        assert str(path) in str(error)
        assert "\n" not in str(error)
    else:
        assert loaded.metamodels["flow"].to_dict() == model.metamodels["flow"].to_dict()
        assert loaded.summary() == model.summary()


@rewriting
@given(content=st.deferred(lambda: spoilt_data(json.loads(MODEL_V1.read_text())["content"])))
def test_odd_content_under_a_good_checksum_is_no_traceback(tmp_path, content):
    write_record(tmp_path / "model.json", "model", content)
    try:
        loaded = load_model(tmp_path / "model.json")
        loaded.summary()
        for method in loaded.metamodels:
            assert len(sample(loaded, method).wip) == 5
    except InputError as error:
        assert "\n" not in str(error)


def test_loading_leaves_the_fitting_libraries_alone():
    code = (
        "import sys, metamodel; model = metamodel.load_model(sys.argv[1]); model.summary();"
        "model.sampler('flow'); model.sampler('moments', release='poisson');"
        "print([name for name in ('sklearn', 'statsmodels') if name in sys.modules])"
    )
    child = subprocess.run([sys.executable, "-c", code, MODEL_V1], capture_output=True, text=True)
    assert child.stdout == "[]\n", child.stderr


def test_a_changed_fab_is_accepted_only_for_what_was_validated(nine_station):
    changed = slower(nine_station, "S4", 1.1)
    model = load_model(MODEL_V1).accepting(changed, "moments", "poisson")
    model.check_fab(changed)
    model.check_fab(changed, "moments", "poisson")
    for method, release in (("flow", "poisson"), ("moments", "even"), (None, "even")):
        with pytest.raises(InputError, match="validated for this fab, but not"):
            model.check_fab(changed, method, release)
    model.accepting(changed).check_fab(changed, "flow", "even")
