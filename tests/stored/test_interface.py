"""A program written against the released names, flags and JSON keys keeps working."""

import json
from pathlib import Path

from tests.stored import RESULT_V1, interface

RELEASED = json.loads((Path(__file__).parent / "interface-v1.json").read_text("utf-8"))


def test_names_keep_their_members_and_parameters():
    today = interface.public_names()
    for name, then in RELEASED["names"].items():
        now = today[name]
        assert set(then["members"]) <= set(now["members"]), name
        if then["parameters"] == [["data", "VAR_KEYWORD", None]]:
            continue  # a pydantic model, whose fields are among its members
        by_name = {parameter[0]: parameter for parameter in now["parameters"]}
        for position, (parameter, kind, default) in enumerate(then["parameters"]):
            _, kind_now, default_now = by_name.pop(parameter)
            assert default in (None, default_now), (name, parameter)
            assert kind_now in (kind, "POSITIONAL_OR_KEYWORD"), (name, parameter)
            if kind.startswith("POSITIONAL"):
                assert now["parameters"][position][0] == parameter, name
        required = [p for p, kind, default in by_name.values() if not default and "VAR" not in kind]
        assert not required, name


def test_commands_keep_their_flags():
    for command, flags in RELEASED["flags"].items():
        assert set(flags) <= interface.flags(command), command


def test_commands_keep_their_json_keys(fabplan, tmp_path, monkeypatch):
    interface.lay_out_inputs(tmp_path)
    monkeypatch.chdir(tmp_path)
    for command, keys in RELEASED["json"].items():
        outcome = fabplan(*interface.COMMAND_LINES[command].split(), "--json")
        assert outcome.out, (command, outcome.err)
        assert not set(keys) - interface.json_keys(json.loads(outcome.out)), command


def test_replan_starts_from_result_folders_of_version_1(fabplan, tmp_path, monkeypatch):
    interface.lay_out_inputs(tmp_path)
    monkeypatch.chdir(tmp_path)
    words = "replan nine-station --demand forecast.csv --model model.json --wip wip.csv --stock 3"
    for folder in (RESULT_V1 / "optimize", RESULT_V1 / "replan"):
        options = ("--weeks-passed", 0, "--replications", 10, "--json")
        result = fabplan(*words.split(), "--previous", folder, *options).json
        # These were options of the stored runs, and are not given again.
        assert result["inputs"]["fill_rate"] == 0.9
        assert result["inputs"]["costs"]["wip"] == 10
        assert result["inputs"]["forecast"]["ar"] == 0.3
