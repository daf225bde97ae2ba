"""``fabplan control``: its three commands, each imported only if it is run."""

from cyclopts import App

_COMMANDS = {
    "imc": "Internal model control of one inventory: analysis, simulation and tuning.",
    "mpc": "Model predictive control of a supply network, and its safety stock.",
    "replenish": "A smoothing replenishment rule: its bullwhip, its tuning and DDGPC.",
}

control = App(name="control", help="Analyse and tune inventory controllers on their own.")
for _name, _summary in _COMMANDS.items():
    control.command(f"experiments.cli.control.{_name}:{_name}", name=_name, help=_summary)
