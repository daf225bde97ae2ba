"""``fabplan examples``."""

from pathlib import Path

import experiments
from experiments.cli.options import AsJson
from experiments.cli.output import say, say_json


def examples(out: Path = Path("fabplan-examples"), *, json: AsJson = False) -> None:
    """Write example fab, plan and forecast files to edit.

    Args:
        out: The folder to write them to. A file that you have edited there is kept.
    """
    files = experiments.write_examples(out)
    if json:
        say_json({"files": [str(file) for file in files]})
    else:
        for file in files:
            say(str(file))
