"""Numbers on the command line, and folders that hold another command's results."""

import json
import shutil
from functools import cache

import pytest
from hypothesis import given
from hypothesis import strategies as st

from experiments.cli.app import COMMANDS, build_app
from experiments.cli.arguments import by_product, number_type
from fabsim import FabplanWarning, InputError, Plan
from planning.result_folder import check_out, write_json, write_result
from tests.stored import RESULT_V1

app = cache(build_app)


def parse(option, text):
    words = ["simulate", "nine-station", f"--{option}={text}"]
    return app().parse_args(words, exit_on_error=False, print_error=False)[1].arguments[option]


@pytest.mark.parametrize(
    ("option", "text", "value"),
    [
        ("weeks", "1e3", 1000),
        ("weeks", "2.0", 2),
        ("weeks", "1.5e3", 1500),
        ("weeks", "10_000", 10_000),
        ("seed", "9007199254740993", 2**53 + 1),
        ("seed", "0xff", 255),
        ("rate", "2.5000", 2.5),
        ("rate", ".5", 0.5),
    ],
)
def test_a_number_with_one_meaning_is_taken_exactly(option, text, value):
    assert parse(option, text) == value


@pytest.mark.parametrize(
    ("option", "text", "remedy"),
    [
        ("weeks", "2.5", "whole number"),
        ("weeks", "1e-1", "whole number"),
        ("weeks", "2.0000000000000000000000000000000001", "whole number"),
        ("weeks", "inf", "whole number"),
        ("weeks", "1e999999999", "too large"),
        ("weeks", "50%", "whole number"),
        ("replications", "10.000", "write 10000 or 10"),
        ("replications", "1.500", "write 1500"),
        ("replications", "1,000", "write 1000"),
        ("replications", "1.000.000", "write 1000000"),
        ("replications", "10 000", "write 10000"),
        ("rate", "1,500", "write 1500 or 1.5"),
        ("rate", "0,950", "write 0.95$"),
        ("rate", "95%", "write 0.95"),
        ("rate", "NaN", "plain number"),
        ("rate", "1e999", "too large"),
        ("rate", "1e-999", "too small"),
        ("rate", "", "plain number"),
    ],
)
def test_any_other_is_refused_with_a_remedy(option, text, remedy):
    with pytest.raises(InputError, match=f"--{option} is '{text}'.*{remedy}"):
        parse(option, text)


def test_a_point_that_may_mark_thousands_draws_a_warning():
    with pytest.warns(FabplanWarning, match="read as 2.5; .* write 2500"):
        assert parse("rate", "2.500") == 2.5


@pytest.mark.parametrize(
    ("text", "value"),
    [("-3", -3), ("1.1250", 1.125), (" a = 0.125, b=-2e3,", {"a": 0.125, "b": -2000})],
)
def test_numbers_by_product(text, value):
    assert by_product("--stock", text) == value


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("10.000", "write 10000 or 10$"),
        ("a=1,b=10.000", "of 'b' is '10.000'.*write 10000 or 10$"),
        ("a=-1.125", "write -1125 or -1.1250"),
        ("a=1,5", "of 'a' is '1,5'.*write 1.5"),
        ("a=1,500,b=2", "write 1500 or 1.5"),
        ("a=1.000.000", "write 1000000"),
        ("a=nan", "plain number"),
        ("a=1e999", "too large"),
        ("a=1;b=2", "commas between them"),
        ("5,a=1", "commas between them"),
    ],
)
def test_no_number_by_product_is_misread(text, words):
    with pytest.raises(InputError, match=words):
        by_product("--stock", text)


@given(st.decimals(-(10**6), 10**6, places=2))
def test_a_count_is_exact_or_refused(number):
    try:
        assert parse("weeks", number) == number
    except InputError:
        assert number % 1


def commands(parent, words):
    for name in COMMANDS if not words else [name for name in parent if name[0] != "-"]:
        if parent[name].default_command:
            yield [*words, name], parent[name]
        yield from commands(parent[name], [*words, name])


def test_every_numeric_option_of_every_command_is_guarded():
    seen = set()
    for words, command in commands(app(), []):
        for argument in command.assemble_argument_collection():
            if kind := number_type(argument.hint):
                values = ["2.5" if kind is int else "nan"] * argument.token_count()[0]
                with pytest.raises(InputError, match=f"is '{values[0]}'"):
                    app().parse_args([*words, argument.names[-1], *values], exit_on_error=False)
                seen.add(argument.names[-1])
            else:
                assert not any(name in str(argument.hint) for name in ("'int'", "int |", "float"))
    assert seen > {"--weeks", "--load", "--warm-up", "--fill-rate", "--lead-time", "--degree"}


@pytest.mark.parametrize(
    ("words", "owner"),
    [
        ("compare nine-station --demand f.csv --out {}", "optimize"),
        ("replan nine-station --demand f.csv --out {}", "optimize"),
        ("optimize nine-station --demand f.csv --out {}", "replan"),
        ("demo --out {}", "replan"),
        ("simulate nine-station --weeks 1 --out {}", "optimize"),
        ("simulate nine-station --weeks 1 --out {}/report.html", "optimize"),
        ("control imc --out {}", "optimize"),
    ],
)
def test_out_spares_another_commands_results(fabplan, tmp_path, words, owner):
    folder = shutil.copytree(RESULT_V1 / owner, tmp_path / "out")
    arguments = [word.format(folder) for word in words.split()]
    assert f"results of `fabplan {owner}`" in fabplan(*arguments).error
    check_out(folder, owner)


def test_the_default_folder_is_guarded_too(fabplan, tmp_path, monkeypatch):
    shutil.copytree(RESULT_V1 / "replan", tmp_path / "fabplan-out")
    monkeypatch.chdir(tmp_path)
    assert "`fabplan replan`" in fabplan("optimize", "nine-station", "--demand", "f.csv").error


@pytest.mark.parametrize(
    "words",
    ["simulate nine-station --rate 9 --weeks 1 --replications 1 --jobs 1", "control replenish"],
)
def test_a_report_is_replaced_by_its_own_command_only(fabplan, tmp_path, words):
    for _ in range(2):
        assert fabplan(*words.split(), "--out", tmp_path).status == 0
    assert f"`fabplan {words.split()[0]}" in fabplan("control", "imc", "--out", tmp_path).error


@pytest.mark.parametrize("name", ["result.json", "report.html"])
def test_a_users_own_file_is_spared(tmp_path, name):
    (tmp_path / name).write_text("[1]")
    with pytest.raises(InputError, match=f"{name} that fabplan"):
        check_out(tmp_path, "optimize")


def test_writing_from_python_spares_them_too(tmp_path):
    folder = shutil.copytree(RESULT_V1 / "optimize", tmp_path / "out")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    replanned = json.loads((RESULT_V1 / "replan" / "result.json").read_bytes())
    with pytest.raises(InputError, match="fabplan optimize"):
        write_result(folder, Plan({"A": [1]}), replanned)
    with pytest.raises(InputError, match="fabplan optimize"):
        write_json(folder / "result.json", {"baseline": "mrp", "policies": {}})
    assert before == {path: path.read_bytes() for path in folder.iterdir()}
