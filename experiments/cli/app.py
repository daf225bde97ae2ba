"""The entry point: finds the command, and turns errors and warnings into single lines."""

import functools
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version

from cyclopts import App, CycloptsError, Parameter

from experiments.cli.arguments import check_arguments
from experiments.cli.output import note
from fabsim.errors import FabplanWarning, InputError
from fabsim.runtime.reporting import on_compiling

BAD_INPUT = 2
INTERRUPTED = 130

# A command is the object of its own name in the module of that name, imported only if it is run.
COMMANDS = {
    "demo": "Run the whole pipeline on the nine-station fab.",
    "examples": "Write example fab, plan and forecast files to edit.",
    "calibrate": "Build a fab file and today's WIP from a lot history.",
    "check": "Validate a fab and find its capacity and bottleneck.",
    "simulate": "Simulate a plan, or the fab's own releases.",
    "campaign": "Run or resume the offline simulations that metamodels learn from.",
    "status": "Show how far a campaign has come.",
    "fit": "Fit the metamodels to a campaign.",
    "validate": "Say whether a model still holds for a fab.",
    "evaluate": "Estimate the cost and fill rate of a plan.",
    "optimize": "Search for the cheapest plan that meets a fill rate.",
    "replan": "Update a plan from today's WIP and forecast.",
    "serve": "Change a plan in a browser, and see its cost and fill rate at once.",
    "promise": "Say when orders and today's lots will be out.",
    "compare": "Compare release policies in closed loop on the simulated fab.",
    "backtest": "Replay the weekly routine against recorded demand.",
    "control": "Analyse and tune inventory controllers on their own.",
    "reproduce": "Reproduce the tables and figures of the papers.",
    "bench": "Measure speed against other simulators.",
}


def build_app() -> App:
    """The parser of the command line."""
    app = App(
        name="fabplan",
        help="Plan wafer starts: weekly releases, their cost and fill rate, and how sure both are.",
        version=lambda: version("fabplan"),
        default_parameter=Parameter(negative=()),
        config=check_arguments,  # the one hook that sees the words before they are converted
        result_action="return_value",
        suppress_keyboard_interrupt=False,
    )
    for position, (name, summary) in enumerate(COMMANDS.items()):
        app.command(f"experiments.cli.{name}:{name}", name=name, help=summary, sort_key=position)
    return app


def run(arguments: Sequence[str]) -> int:
    """Run one command line and return its exit status."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", FabplanWarning)
        said: set[str] = set()

        def show(message: Warning | str, *_: object, **__: object) -> None:
            if str(message) not in said:
                said.add(str(message))
                note(f"warning: {message}")

        warnings.showwarning = show
        try:
            status = build_app()(list(arguments), exit_on_error=False, print_error=False)
        except (InputError, CycloptsError) as error:
            note(f"error: {' '.join(str(error).splitlines())}")
            return BAD_INPUT
        except KeyboardInterrupt as stop:
            note(f"interrupted: {stop}" if str(stop) else "interrupted")
            return INTERRUPTED
        except BrokenPipeError:
            raise
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            note(f"error: {place}{error.strerror or error}")
            return BAD_INPUT
        except MemoryError:
            note("error: out of memory; ask for fewer replications or weeks")
            return BAD_INPUT
    return status if isinstance(status, int) else 0


@functools.cache
def _say_compiling() -> None:
    note("Compiling for this machine. The machine code is kept for later runs.")


def main() -> None:
    """The ``fabplan`` command."""
    on_compiling.append(_say_compiling)
    try:
        status = run(sys.argv[1:])
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has gone, as `head` does; Python would otherwise complain again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 1
    gc.freeze()  # or the exit would spend up to a second on freeing what the compiler has made
    sys.exit(status)
