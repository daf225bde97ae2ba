"""``fabplan compare``."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import fabsim
import metamodel
import planning
from experiments.cli.options import (
    DEFAULT_START,
    AsJson,
    FabSource,
    Jobs,
    StartOptions,
)
from experiments.cli.output import note, progress_bar, say, say_json, say_table
from experiments.cli.planning_options import (
    DEFAULT_PROBLEM,
    DemandFile,
    ProblemOptions,
    check_folder,
    command_options,
)
from fabsim.errors import InputError

if TYPE_CHECKING:
    from planning.feedback.comparison_result import Comparison


def compare(
    fab: FabSource,
    *,
    demand: DemandFile,
    model: Path | None = None,
    method: Literal["moments", "flow"] | None = None,
    policies: str = "fixed,replan,mrp,imc,mpc,replenish,ddgpc",
    policy: tuple[str, ...] = (),
    plan: Path | None = None,
    frozen: int = 0,
    start: StartOptions = DEFAULT_START,
    options: ProblemOptions = DEFAULT_PROBLEM,
    replications: int | None = None,
    out: Path | None = None,
    jobs: Jobs = None,
    json: AsJson = False,
) -> None:
    """Compare release policies in closed loop on the simulated fab, at the same fill rate.

    Args:
        model: A model from `fabplan fit`. Without one the simulator stands in, which is slower.
        method: Which metamodel guides fixed and replan; by default the better.
        policies: The built-in policies to run, with commas between them. There is also lp.
        policy: Your own policy as FILE.py:NAME. The file is run. May be repeated.
        plan: A plan to stand for the policy fixed, in place of a search.
        frozen: Every policy decides its releases this many weeks ahead.
        replications: On which each policy is scored; 1,000 by default, or fewer for a large fab.
        out: A folder for policies.csv, result.json and report.html.
    """
    command = ["fabplan", "compare", fab, *command_options(compare, {**locals(), "policy": ()})]
    command += [word for reference in policy for word in ("--policy", reference)]
    from planning.feedback.comparison_result import RESULT_FILES
    from planning.feedback.policy import load_policy

    problem = options.read(fab, demand, start)
    if out is not None:
        tables = start.wip, start.calendar, options.costs, options.limits, options.forecast_history
        check_folder(out, (*RESULT_FILES, "report.html"), demand, model, plan, *tables)
    # What a user's policy prints must not mix with the result.
    with redirect_stdout(sys.stderr), progress_bar("Comparing") as progress:
        own = dict(map(load_policy, policy))
        if len(own) < len(policy):
            raise InputError("two of your policies have the same name: rename one")
        result = planning.compare_policies(
            problem,
            None if model is None else metamodel.load_model(model, problem.fab),
            policies=policies.replace(",", " ").split(),
            own=own,
            plan=None if plan is None else fabsim.read_plan(plan, problem.fab),
            frozen=frozen,
            method=method,
            replications=replications,
            jobs=jobs,
            progress=progress,
            announce=note,
        )
    if out is not None:
        from experiments.report.comparison import write_comparison_report

        files = [*result.write(out), out / "report.html"]
        write_comparison_report(result, files[-1], command=command)
        note(f"Wrote {', '.join(file.name for file in files)} to {out}")
    if json:
        say_json(result.as_dict())
    else:
        _show(result)


def _show(result: "Comparison") -> None:
    from experiments.report.comparison import conclusion, on_target
    from fabsim.estimates import Estimate

    say(f"{result.replications:,} replications, the same for each policy; ± is a 95% interval.\n")
    rows = []
    for name, policy in result.policies.items():
        change = result.difference(name, result.baseline)
        share = Estimate(change.cost_at_target_share, change.cost_at_target_share_halfwidth)
        rows.append(
            (
                name,
                f"{Estimate(policy.mean_cost, policy.mean_cost_halfwidth):,.0f}",
                f"{Estimate(policy.service, policy.service_halfwidth):.2%}",
                on_target(policy),
                "" if name == result.baseline else f"{share:.1%}",
                f"{Estimate(policy.bullwhip, policy.bullwhip_halfwidth):.2f}",
            )
        )
    lowest = result.problem.each_product or result.problem.each_week
    header = "Policy", "Mean cost", "Lowest fill rate" if lowest else "Fill rate", "On target"
    say_table((*header, f"Against {result.baseline} at equal fill rate", "Bullwhip"), rows)
    say()
    for name, policy in result.policies.items():
        if policy.note:
            say(f"{name}: {policy.note}")
    say(conclusion(result))
