"""``fabplan evaluate``."""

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
    Replications,
    StartOptions,
)
from experiments.cli.output import progress_bar, say, say_json, say_table
from experiments.cli.planning_options import (
    DEFAULT_PROBLEM,
    DemandFile,
    ProblemOptions,
)
from fabsim.errors import InputError

if TYPE_CHECKING:
    from planning import Evaluation, PlanningProblem


def evaluate(
    fab: FabSource,
    *,
    plan: Path,
    demand: DemandFile,
    model: Path | None = None,
    method: Literal["des", "moments", "flow"] | None = None,
    replications: Replications = None,
    precision: float | None = None,
    demand_draws: int | None = None,
    start: StartOptions = DEFAULT_START,
    options: ProblemOptions = DEFAULT_PROBLEM,
    jobs: Jobs = None,
    json: AsJson = False,
) -> None:
    """Estimate the cost and fill rate of a plan.

    Args:
        plan: The releases: a table of week and lots.
        model: A model from `fabplan fit`. Without one, the simulator runs.
        method: The simulator (des) or one of the model's metamodels; by default the better.
        precision: The standard error to reach in mean cost and fill rate, as a share of each.
            By default 0.01.
        demand_draws: Draws of the demand for each replication of the fab. By default one, but
            200 for a fab that is slow to simulate.
    """
    from planning.problem.shared_weeks import on_shared_weeks

    problem = options.read(fab, demand, start)
    releases = fabsim.read_plan(plan, problem.fab, **options.tables.keywords())
    problem, releases = on_shared_weeks(problem, releases)
    if model is None and method not in (None, "des"):
        raise InputError(f"--method {method} needs --model: make one with `fabplan fit`")
    fitted = None if model is None else metamodel.load_model(model, problem.fab)
    with progress_bar("Evaluating") as progress:
        result = planning.evaluate_plan(
            problem,
            releases,
            None if method == "des" else fitted,
            method=method,
            replications=replications,
            precision=precision,
            demand_draws=demand_draws,
            jobs=jobs,
            progress=progress,
        )
    if json:
        settings = {
            "weeks": problem.forecast.labels,
            "release": problem.release,
            "seed": problem.seed,
        }
        errors = {"errors": problem.forecast.as_dict().get("errors", {})}
        service = problem.service(result).as_dict("service_level")
        say_json(result.as_dict() | settings | errors | service)
    else:
        _show(result, problem)


def _show(result: "Evaluation", problem: "PlanningProblem") -> None:
    from fabsim.estimates import Estimate
    from planning.problem.costs import LABELS

    source = "the simulator" if result.method == "des" else f"the {result.method} metamodel"
    draws = f", each with {result.demand_draws} draws of demand" * (result.demand_draws > 1)
    say(f"From {source}: {result.replications:,} replications{draws}; ± is a 95% interval.")
    parts = ", ".join(f"{LABELS[term]} {cost:,.0f}" for term, cost in result.costs.items() if cost)
    cost = Estimate(result.mean_cost, result.mean_cost_halfwidth)
    say(f"Mean cost       {cost:,.0f}" + f" ({parts})" * bool(parts))
    say(f"Spread of cost  {Estimate(result.std_cost, result.std_cost_halfwidth):,.0f}")
    say(f"Fill rate       {Estimate(result.fill_rate, result.fill_rate_halfwidth):.2%}")
    if problem.scope:
        say(f"Lowest          {problem.service(result):.2%}, of the fill rates {problem.scope}")
    if len(result.products) > 1:
        say()
        show_products(result)


def show_products(result: "Evaluation") -> None:
    """Print each product's cost and fill rate."""
    from fabsim.estimates import Estimate

    rows = [
        (
            name,
            f"{Estimate(part.mean_cost, part.mean_cost_halfwidth):,.0f}",
            f"{Estimate(part.fill_rate, part.fill_rate_halfwidth):.2%}",
        )
        for name, part in result.products.items()
    ]
    say_table(("Product", "Mean cost", "Fill rate"), rows)
