"""The package works where it is installed, away from the checkout."""

import csv
import json
import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent


def pip(*arguments):
    subprocess.run([sys.executable, "-m", "pip", "--quiet", *map(str, arguments)], check=True)


def install(source, site):
    pip("install", "--no-deps", "--no-compile", "--target", site, source)


def run_installed(site, *arguments):
    """Run the installed command. `-S` hides the checkout; only the dependencies are let in."""
    path = os.pathsep.join([str(site), sysconfig.get_path("purelib")])
    home = str(site.parent)
    environment = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA")}
    done = subprocess.run(
        [sys.executable, "-S", site / "bin" / "fabplan", *arguments, "--json"],
        cwd=home,
        env=environment | {"PYTHONPATH": path, "HOME": home, "XDG_CACHE_HOME": home},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_the_demo_runs_from_a_wheel_that_cannot_be_written_to(tmp_path):
    pip("wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT)
    install(next(tmp_path.glob("*.whl")), site := tmp_path / "site")
    # Files where the cache folders should be stop even root, which permissions do not.
    for folder in {module.parent for module in site.rglob("*.py")}:
        (folder / "__pycache__").touch()
    installed = set(site.rglob("*"))

    plan = run_installed(site, "demo", "--out", "demo")["recommended"]

    assert plan["fill_rate"] >= 0.95
    with (tmp_path / "demo" / "plan.csv").open() as file:
        assert [int(row["lots"]) for row in csv.DictReader(file)] == plan["releases"]["A"]
    assert "Release plan for nine-station" in (tmp_path / "demo" / "report.html").read_text("utf-8")
    assert set(site.rglob("*")) == installed


def test_an_install_from_git_has_its_data(tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("needs a git checkout")
    install(f"git+{ROOT.as_uri()}", site := tmp_path / "site")
    run_installed(site, "examples", ".")
    assert run_installed(site, "check", "nine-station.toml")["capacity_per_week"] == 126
