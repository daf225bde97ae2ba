"""``campaign``, ``status``, ``fit`` and ``validate``."""

import shutil
from functools import partial

import pytest

import metamodel
from fabsim import Simulator, open_campaign
from metamodel import default_design, load_model
from tests.fabsim.fabs import NINE_STATION_FILE
from tests.stored import CAMPAIGN_V1, MODEL_V1


def edited_fab(tmp_path, old, new):
    text = NINE_STATION_FILE.read_text()
    assert text.count(old) == 1
    (tmp_path / "fab.toml").write_text(text.replace(old, new))
    return tmp_path / "fab.toml"


def test_a_campaign_is_extended_and_remembers_its_size(fabplan, tmp_path, monkeypatch):
    monkeypatch.setattr(metamodel, "default_design", partial(default_design, replications=8))

    def campaign(folder, *options):
        return fabplan("campaign", "nine-station", "--out", tmp_path / folder, *options)

    assert "Replications: 5\n" in campaign("a", "--replications", 5).out
    assert campaign("a", "--json").json["replications"] == 8
    extended = campaign("a", "--replications", 12, "--jobs", 1, "--json").json
    fresh = campaign("b", "--replications", 12, "--jobs", 2, "--json").json
    assert (extended["replications"], extended["digest"]) == (12, fresh["digest"])
    assert campaign("a", "--json").json == extended

    status = fabplan("status", tmp_path / "a", "--json").json
    assert (status["state"], status["replications"], status["target"]) == ("complete", 12, 12)
    assert status["digest"] == fresh["digest"]
    min((tmp_path / "a" / "chunks").iterdir()).write_bytes(b"")
    report = fabplan("status", tmp_path / "a").out
    assert "stopped\n11 of 12 replications (91%)\nDamaged chunks: 1\n" in report

    assert "seed 0, not 1" in campaign("a", "--seed", 1).error
    for change in (["--release", "poisson"], ["--warm-up", 0.5], ["--load", 0.5, 0.9]):
        assert "another design" in campaign("a", *change).error


def test_ctrl_c_says_what_is_kept(fabplan, tmp_path, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(Simulator, "record", interrupt)
    outcome = fabplan(
        "campaign", "nine-station", "--out", tmp_path, "--replications", 9, "--jobs", 1
    )
    assert outcome.status == 130
    assert "0 of 9 replications are kept" in outcome.err


def test_the_dissertations_design(fabplan, tmp_path):
    options = ["--out", tmp_path, "--design", "li2015-printed", "--replications", 43]
    assert fabplan("campaign", "nine-station", *options).status == 0
    campaign = open_campaign(tmp_path)
    assert campaign.counts == (15, 14, 14)
    assert campaign.moments(0).departures.shape == (1_260, 1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--replications", 0], "replications is 0"),
        (["--replications", 10**12], "replications is"),
        (["--replications", 5, "--precision", 0.1], "choose one"),
        (["--precision", "nan"], "precision is 'nan'"),
        (["--load", 0.9, 0.5], "load"),
        (["--warm-up", 2], "warm-up"),
        (["--design", "li2015", "--warm-up", 0.5], "empty fab"),
    ],
)
def test_bad_campaign_options(fabplan, tmp_path, options, words):
    assert words in fabplan("campaign", "nine-station", "--out", tmp_path / "c", *options).error
    assert not (tmp_path / "c").exists()


def test_what_is_not_a_campaign(fabplan, tmp_path):
    assert "no such folder" in fabplan("status", tmp_path / "absent").error
    assert "no campaign.json" in fabplan("fit", tmp_path, "--out", tmp_path / "m.json").error


def test_fit_writes_the_model_and_reports_its_errors(fabplan, tmp_path):
    out = tmp_path / "model.json"
    result = fabplan("fit", CAMPAIGN_V1, "--out", out, "--method", "moments", "--json").json
    score = load_model(out).score("moments", "poisson")
    assert result["errors"]["moments"]["poisson"]["mean"] == score.mean.model_dump()
    assert result["digest"] == open_campaign(CAMPAIGN_V1).digest
    assert f"{score.mean.wip:.1%} ({score.worst.wip:.1%})" in result["summary"]
    assert "Equations" in result["summary"]


def test_a_model_never_takes_another_files_place(fabplan, tmp_path):
    fab = shutil.copy(NINE_STATION_FILE, tmp_path)
    assert "is not a model" in fabplan("fit", CAMPAIGN_V1, "--out", fab).error
    assert "is a folder" in fabplan("fit", CAMPAIGN_V1, "--out", tmp_path).error
    assert "is not a model" in fabplan("validate", fab, "--model", MODEL_V1, "--out", fab).error


def test_validate_gives_a_copy_only_of_a_model_that_holds(fabplan, tmp_path):
    copy = tmp_path / "copy.json"
    options = ["--model", MODEL_V1, "--replications", 30, "--out", copy]

    slow = edited_fab(tmp_path, "mean = 40, std = 4 }", "mean = 48, std = 4 }")
    verdict = fabplan("validate", slow, *options)
    assert verdict.status == 0
    assert "must be refitted" in verdict.out
    assert not copy.exists()

    harmless = edited_fab(tmp_path, "mean = 220, std = 16", "mean = 220, std = 17")
    result = fabplan("validate", harmless, *options, "--json").json
    assert (result["holds"], len(result["errors"])) == (True, 6)
    assert len(load_model(copy).accepted) == 1
