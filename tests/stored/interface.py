"""Describes what a program can rely on: public names, parameters, flags and JSON keys.

interface-v1.json holds the description of the release that wrote format version 1.
"""

import dataclasses
import inspect
import re
import shutil
from importlib import import_module

from experiments import write_examples
from experiments.cli.app import build_app
from tests.stored import CAMPAIGN_V1, MODEL_V1

PACKAGES = ("fabsim", "metamodel", "planning", "planning.control", "experiments")
POLICIES = ("mrp", "ImcPolicy", "MpcPolicy", "ReplenishPolicy", "DdgpcPolicy")

_PROBLEM = "nine-station --demand forecast.csv --model model.json --wip wip.csv"
COMMAND_LINES = {
    "examples": "examples more",
    "check": "check nine-station --rate 110",
    "simulate": "simulate nine-station --plan plan.csv --replications 3",
    "campaign": "campaign nine-station --out runs --replications 4",
    "status": "status campaign",
    "evaluate": f"evaluate {_PROBLEM} --plan plan.csv --replications 20",
    "optimize": f"optimize {_PROBLEM} --population 8 --generations 1 --finalists 2 "
    "--replications 20 --out first",
    "replan": f"replan {_PROBLEM} --previous first --weeks-passed 0 --stock 0 --replications 10",
    "compare": f"compare {_PROBLEM} --policies fixed,mrp --plan plan.csv --replications 10",
    "validate": "validate nine-station --model model.json --replications 10",
    "control imc": "control imc --lead-time 2 --lambda-d 6",
    "control mpc": "control mpc network.toml --replications 2",
    "control replenish": "control replenish --alpha 0.854 --tn 6.1707 --tw 4.5889 --tp 1",
}


def lay_out_inputs(folder):
    write_examples(folder)
    shutil.copy(MODEL_V1, folder / "model.json")
    shutil.copytree(CAMPAIGN_V1, folder / "campaign")


def parameters(function):
    """Each parameter's name, whether it may be given by position, and its default."""
    return [
        [
            name,
            p.kind.name,
            None if p.default is p.empty else re.sub(r"^<.*>$|(?<=\w)\(.*", "", repr(p.default)),
        ]
        for name, p in inspect.signature(function).parameters.items()
    ]


def _members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.split(".")[0] in PACKAGES]
    names = {
        name for base in ours for name in (*vars(base), *vars(base).get("__annotations__", ()))
    }
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    return sorted(name for name in names if not name.startswith(("_", "model_")))


def public_names():
    """For each public function, class and method, its parameters and its members."""
    objects = {
        f"planning.policies.{n}": getattr(import_module("planning.policies"), n) for n in POLICIES
    }
    for package in map(import_module, PACKAGES):
        objects |= {f"{package.__name__}.{n}": getattr(package, n) for n in package.__all__}
    described = {}
    for name, thing in objects.items():
        entry = described[name] = {"parameters": [], "members": []}
        if inspect.isclass(thing):
            entry["members"] = _members(thing)
            for member in entry["members"]:
                if inspect.isfunction(method := getattr(thing, member, None)) or inspect.ismethod(
                    method
                ):
                    described[f"{name}.{member}"] = {
                        "parameters": parameters(method),
                        "members": [],
                    }
        if inspect.isfunction(thing) or (
            inspect.isclass(thing) and not issubclass(thing, Exception)
        ):
            entry["parameters"] = parameters(thing)
    return described


def flags(words):
    """A command's options."""
    app = command = build_app()
    for word in words.split():
        command = command[word]
    arguments = command.assemble_argument_collection(default_parameter=app.default_parameter)
    return {name for each in arguments for name in each.names} - {"*"}


def json_keys(value, prefix=""):
    """Every path of keys, as in ``plans[].releases.A``."""
    if isinstance(value, list):
        return set().union(*(json_keys(item, f"{prefix}[]") for item in value))
    if not isinstance(value, dict):
        return set()
    paths = {key: f"{prefix}.{key}".lstrip(".") for key in value}
    return set(paths.values()).union(*(json_keys(value[key], paths[key]) for key in value))
