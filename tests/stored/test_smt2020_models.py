"""A version-1 model of an SMT2020 folder opens for that folder, and for no other fab."""

import shutil
from dataclasses import replace

import pytest

from fabsim import Fab, FabplanWarning, InputError, load_fab
from metamodel import load_model
from metamodel.fitting import ensure_model
from tests.fabsim.fabs import SMALL_SMT2020, edited_smt2020
from tests.stored import MODEL_V1, SMALL_SMT2020_FAB_V1


@pytest.fixture(scope="module")
def stored_fab():
    return Fab.model_validate_json(SMALL_SMT2020_FAB_V1.read_text())


@pytest.fixture(scope="module")
def model(stored_fab):
    """Only its fab and its version matter here."""
    return replace(load_model(MODEL_V1), fab=stored_fab)


def changed(parts, number, **fields):
    return [p.model_copy(update=fields) if n == number else p for n, p in enumerate(parts)]


def test_the_unchanged_folder_is_accepted_although_its_fingerprint_has_changed(model):
    today = load_fab(SMALL_SMT2020)
    assert today.fingerprint != model.fab.fingerprint
    assert model.is_for(today)
    assert not replace(model, source=model.source.model_copy(update={"engine": "3"})).is_for(today)


def test_a_real_change_is_refused_by_its_own_name(model, tmp_path):
    today = load_fab(SMALL_SMT2020)
    more = today.model_copy(update={"stations": changed(today.stations, 0, machines=9)})
    with pytest.raises(InputError, match=r"machines was \d and is 9"):
        model.check_fab(more)
    always = edited_smt2020(tmp_path, ("route_logic.txt", "need", "always"))
    assert not model.is_for(load_fab(always))
    listed = {"name": "extra", "product": today.product_names[0], "listed": [{"at": 0}]}
    assert not model.is_for(today.model_copy(update={"streams": [*today.streams, listed]}))


@pytest.mark.parametrize("keys", [{"queue_time": "between_processing"}, {"work_left": "own_size"}])
def test_a_new_key_in_a_fab_of_ones_own_is_a_change(model, keys):
    assert not model.is_for(model.fab.model_copy(update=keys))


def test_a_stream_of_one_lot_may_have_become_a_list(model):
    today, terms = load_fab(SMALL_SMT2020), {"wafers": 5, "priority": 10, "due_in": 900}
    stream = {"name": "one", "product": today.product_names[0]}
    single = stream | terms | {"gap": 0, "count": 1, "start": 60}
    model = replace(
        model, fab=model.fab.model_copy(update={"streams": [*model.fab.streams, single]})
    )
    for at in (60, 61):
        streams = [*today.streams, stream | {"listed": [terms | {"at": at}]}]
        assert model.is_for(today.model_copy(update={"streams": streams})) == (at == 60)


def test_engineering_lots_that_were_left_out_are_no_change(model):
    def with_trial(fab, step, **more):
        product = {"name": "trial", "route": [{"station": fab.stations[0].name, **step}]}
        return fab.model_copy(update={"products": [*fab.products, product], **more})

    today, step = load_fab(SMALL_SMT2020), {"process": 5, "setup": "trial", "setup_time": 8}
    model = replace(model, fab=with_trial(model.fab, step))
    streams = [*today.streams, {"name": "list", "product": "trial", "listed": [{"at": 0}]}]
    for mean in (8, 9):
        time = {"distribution": "uniform", "mean": mean, "std": 1}
        fab = with_trial(today, step | {"setup_always": True, "setup_time": time}, streams=streams)
        assert model.is_for(fab) == (mean == 8)


@pytest.mark.slow
def test_the_released_hvlm_model_opens_with_a_warning(hvlm_folder, tmp_path):
    path = hvlm_folder.parent / "released" / "hvlm-model-v1.json"
    if not path.exists():
        pytest.skip(f"needs released/{path.name} beside the SMT2020 folders")
    fab = load_fab(hvlm_folder)
    with pytest.warns(FabplanWarning, match="version 1 of the simulator.*AutoSched's rules"):
        model = load_model(path, fab)
    shutil.copy(path, tmp_path / "model.json")
    with pytest.warns(FabplanWarning, match="AutoSched's rules"):
        assert ensure_model(fab, tmp_path).source == model.source
    fewer = fab.model_copy(update={"stations": changed(fab.stations, 0, machines=9)})
    with pytest.raises(InputError, match="machines was 10 and is 9"):
        load_model(path, fewer)
