"""What all commands share."""

import subprocess
import sys

import pytest

from experiments.cli.app import COMMANDS
from experiments.cli.output import say_json, say_table


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(fabplan, command):
    outcome = fabplan(command, "--help")
    assert outcome.status == 0
    assert f"fabplan {command}" in outcome.out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("chek", "nine-station"), "check"),
        (("check", "nine-station", "--jsn"), "--json"),
        (("simulate", "nine-station", "--weeks", "many"), "many"),
        (("check", "missing.toml"), "missing.toml"),
    ],
)
def test_a_bad_command_line_gets_one_line_and_status_2(fabplan, arguments, cause):
    assert cause in fabplan(*arguments).error


@pytest.mark.parametrize("arguments", [["--help"], ["check", "nine-station"]])
def test_quick_commands_leave_the_slow_libraries_unloaded(arguments):
    code = (
        f"import sys; from experiments.cli.app import run; run({arguments}); "
        "sys.exit(' '.join({'numba', 'scipy', 'sklearn'} & set(sys.modules)) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_names_cannot_steer_the_terminal(capsys):
    say_table(("Station", "Load"), [("\x1b[2J[red]etch\n", 1)])
    assert capsys.readouterr().out.splitlines()[2] == r"\x1b[2J[red]etch\n     1"


def test_json_has_no_nan(capsys):
    say_json({"halfwidth": float("nan")})
    assert capsys.readouterr().out.split() == ["{", '"halfwidth":', "null", "}"]


def test_examples_keep_a_users_edits(fabplan, tmp_path):
    assert (
        str(tmp_path / "nine-station.toml") in fabplan("examples", tmp_path, "--json").json["files"]
    )
    (tmp_path / "plan.csv").write_text("mine")
    assert "plan.csv differs" in fabplan("examples", tmp_path).err
    assert (tmp_path / "plan.csv").read_text() == "mine"
