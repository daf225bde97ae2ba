"""The manual's examples run, and its links lead somewhere.

A page's ``python`` and ``sh`` blocks run top to bottom, in a folder that holds the example files
and model.json. A block that starts with ``# file: NAME`` is written to that file. Commands in
``console`` blocks cannot run here, so only their options are checked. A ``text`` block straight
after an ``sh`` block shows what it prints: the words must match, whatever the numbers, and ``...``
stands for what is left out.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from experiments import write_examples
from experiments.cli.app import build_app

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def name(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def links(page):
    """Each link within the project, as its file and its anchor."""
    found = re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8"))
    return [((page.parent / file if file else page).resolve(), anchor) for file, anchor in found]


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def shows(shown, printed):
    def words(text):
        return " ".join(re.findall(r"[^\W\d_]+", text))

    parts = (re.escape(words(part)) for part in shown.split("..."))
    return re.search(".*".join(parts), words(printed)) is not None


def pages_with(*languages):
    chosen = [page for page in PAGES if any(kind in languages for kind, _ in blocks(page))]
    return pytest.mark.parametrize("page", chosen, ids=name)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fabsim.errors.FabplanWarning")
@pages_with("python", "sh")
def test_examples_run(page, tmp_path, monkeypatch, nine_station_model_file):
    write_examples(tmp_path)
    shutil.copy(nine_station_model_file, tmp_path / "model.json")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    namespace = {"__name__": "manual"}
    printed = None
    for language, code in blocks(page):
        if language == "text" and printed is not None:
            assert shows(code, printed), f"{code}\nis not what was printed:\n{printed}"
        printed = None
        if named := re.match(r"# file: (\S+)\n", code):
            Path(named[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(named[1]).write_text(code[named.end() :], "utf-8")
        elif language == "python":
            exec(compile(code, name(page), "exec"), namespace)
        elif language == "sh":
            done = subprocess.run(["bash", "-ec", code], capture_output=True, text=True)
            assert done.returncode == 0, f"{code}\n{done.stderr}"
            printed = done.stdout


def test_shown_output_may_differ_in_its_numbers_alone():
    printed = "Cost   1,204 ± 12\nWIP  14.2 lots\nFill rate  95.1%\n"
    assert shows("Cost 998 ± 9\n...\nFill rate 96.0%\n", printed)
    assert not shows("Cost 998 ± 9\nFill rate 96.0%\n", printed)
    assert not shows("Price 998 ± 9\n", printed)


@pages_with("console")
def test_commands_that_cannot_run_here_parse(page):
    app = build_app()
    for language, code in blocks(page):
        lines = code.replace("\\\n", " ").splitlines() if language == "console" else []
        for line in lines:
            if command := re.match(r"(?:\$ )?fabplan (.*)", line):
                app.parse_args(shlex.split(command[1], comments=True), exit_on_error=False)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for target, anchor in links(page):
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_every_page_is_within_two_links_of_the_readme():
    listed = {target for target, _ in links(PAGES[0])} & set(PAGES)
    reached = listed | {target for page in listed for target, _ in links(page)}
    assert [name(page) for page in PAGES[1:] if page not in reached] == []


@pytest.mark.parametrize(
    "package", ["fabsim", "metamodel", "planning", "planning.control", "experiments"]
)
def test_the_public_names_are_those_of_the_manual(package):
    """An export is a promise, so none is made or broken by accident."""
    page = (ROOT / "docs" / "reference" / "python-api.md").read_text("utf-8")
    section = page.split(f"## `{package}`\n")[1].split("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
    module = import_module(package)
    assert sorted(re.findall(r"`(\w+)`", " ".join(cells))) == sorted(module.__all__)
    assert all(getattr(module, name) for name in module.__all__)
