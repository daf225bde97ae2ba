"""The cost and fill rate of a plan, by Monte Carlo on the simulator or a metamodel."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, cast

from fabsim import limits
from fabsim.errors import InputError, warn
from fabsim.fab.model import Fab
from fabsim.files.weeks.order import match_weeks
from fabsim.runtime.threads import check_jobs, map_threads
from fabsim.sampling import Plan, Progress, Sampler, Start, has_capability
from fabsim.simulation.simulator import Simulator
from planning.evaluation.control_variates import release_controls
from planning.evaluation.estimators import Summary
from planning.evaluation.result import Evaluation
from planning.evaluation.workload import workload
from planning.problem.accounting import Accounts, Outcomes
from planning.problem.forecast import Forecast
from planning.problem.problem import PlanningProblem, require_problem
from planning.problem.values import check_products

if TYPE_CHECKING:
    from metamodel.model import Model

DEFAULT_PRECISION = 0.01
MAX_DEMAND_DRAWS = 10_000

_PILOT_SECONDS = 1.0
_DEFAULT_SECONDS = 60.0
# A path that takes longer than this is worth meeting many draws of demand.
_DEAR_PATH_SECONDS = 0.02
_DEAR_PATH_DRAWS = 200


def evaluate_plan(
    problem: PlanningProblem,
    plan: Plan,
    model: "Model | Sampler | None" = None,
    *,
    method: str | None = None,
    replications: int | None = None,
    precision: float | None = None,
    demand_draws: int | None = None,
    control_variates: bool = False,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> Evaluation:
    """Estimate the mean cost of `plan`, its spread and its fill rate, by Monte Carlo.

    Args:
        problem: Gives the demand, the initial state, the costs and the seed.
        plan: Lots to release, in the forecast's weeks.
        model: A fitted model, or any sampler of the fab. By default the simulator.
        method: Which of the model's metamodels to take; by default the better.
        replications: Give this or `precision`. With neither, the precision is 1%, or what a
            minute of simulation gives.
        precision: The standard error g to reach in mean cost and in fill rate, as a share of each.
            A first stage finds the deviation s, and (s / (g · mean))² replications are run
            (Li 2015, Appendix H).
        demand_draws: Draws of the demand for each path of the fab. By default one, but 200 where
            paths are slow to simulate.
        control_variates: With Poisson releases, narrow the intervals of mean cost and fill rate by
            a regression on the lots that each replication released.
        jobs: Threads; all cores by default. The result does not depend on them.
        progress: Called with the replications done and wanted.

    Returns:
        The estimates, each with the half-width of its 95% interval.

    Example:
        >>> import fabsim, planning
        >>> forecast = planning.Forecast({"A": [90, 100]})
        >>> problem = planning.PlanningProblem(fabsim.load_fab("nine-station"), forecast, stock=50)
        >>> planning.evaluate_plan(problem, fabsim.Plan({"A": [90, 100]}), replications=5).fill_rate
        1.0
    """
    require_problem(problem)
    plan = problem.remaining(plan)
    evaluation = estimate_plan(
        choose_sampler(problem, model, method),
        plan,
        problem.start,
        problem.accounts,
        replications=replications,
        precision=precision,
        demand_draws=demand_draws,
        control_variates=control_variates,
        seed=problem.seed,
        jobs=jobs,
        progress=progress,
    )
    _warn_of_limits(problem, plan)
    return evaluation


def _warn_of_limits(problem: PlanningProblem, plan: Plan) -> None:
    """Any plan may be tried, but one that breaks a limit that the user has set is pointed out."""
    given = problem.max_release, problem.weekly_limits, problem.frozen, problem.start.calendar
    if not problem.min_release and all(each is None for each in given):
        return
    weeks = enumerate(zip(problem.forecast.labels, problem.accounts.planned(plan), strict=True))
    broken = [
        f"{limit} in week {label}"
        for week, (label, lots) in weeks
        if (limit := problem.limits.at(week).broken(lots))
    ]
    if broken:
        more = f", and in {len(broken) - 3} more weeks" * (len(broken) > 3)
        warn(f"the plan breaks its limits: {'; '.join(broken[:3])}{more}")


def estimate_plan(
    sampler: Sampler,
    plan: Plan,
    start: Start,
    accounts: Accounts,
    *,
    replications: int | None,
    precision: float | None,
    demand_draws: int | None,
    progress: Progress | None,
    **options: Any,
) -> Evaluation:
    """`evaluate_plan` for a sampler that need not have a fab. `options` go to `MonteCarlo`."""
    _check_effort(replications, precision, demand_draws)
    _check_plan(plan, accounts.forecast, sampler)
    work = workload(sampler, accounts.forecast)
    if demand_draws is None:
        dear = work.seconds > _DEAR_PATH_SECONDS and accounts.forecast.std.any()
        demand_draws = work.draws(_DEAR_PATH_DRAWS if dear else 1)

    run = MonteCarlo(sampler, plan, start, accounts, draws=demand_draws, **options)
    run.extend(replications or work.replications_in(_PILOT_SECONDS, 10, 2_000), progress)
    if replications is None:
        needed = math.ceil((run.summary.variation() / (precision or DEFAULT_PRECISION)) ** 2)
        if precision is None:
            needed = work.replications_in(_DEFAULT_SECONDS, 1, min(needed, 100_000))
        elif needed > limits.MAX_REPLICATIONS:
            raise InputError(
                f"a precision of {precision:g} needs about {needed:,} replications, and the limit "
                f"is {limits.MAX_REPLICATIONS:,}: ask for less"
            )
        run.extend(needed, progress)
    return run.summary.evaluation()


def choose_sampler(
    problem: PlanningProblem, model: "Model | Sampler | None", method: str | None = None
) -> Sampler:
    """The sampler that `model` stands for, once it is known to be of the problem's fab."""
    fab, release = problem.fab, problem.release
    if model is None:
        model = Simulator(fab, release=release)
    elif not hasattr(model, "sample"):
        from metamodel.model import Model

        if not isinstance(model, Model):
            raise InputError("the model must be a Model or a sampler: read one with load_model")
        if method is None and model.best(release) != "flow":
            method = _able_method(model, problem)
        model.check_fab(fab, method, release)
        model = model.sampler(method, release=release)
    sampler = cast(Sampler, model)
    if method not in (None, sampler.name):
        raise InputError(
            f"the method is {method}, but the sampler is {sampler.name}: give one only"
        )
    if not is_sampler_of(fab, sampler):
        raise InputError(f"the sampler's products or intervals are not those of fab {fab.name!r}")
    if getattr(sampler, "release", release) != release:
        raise InputError(f"the sampler's releases are not {release}: give the same release mode")
    if problem.start.calendar is not None and not has_capability(sampler, "calendar"):
        raise InputError(
            f"the {sampler.name} metamodel cannot follow a calendar: use flow, or the simulator"
        )
    if problem.start.elapsed and not has_capability(sampler, "short_first_week"):
        warn(f"the {sampler.name} metamodel takes the short first week as a whole one")
    return sampler


def _able_method(model: "Model", problem: PlanningProblem) -> str | None:
    """The flow model if the moments cannot serve this start, and else the model's own choice."""
    from metamodel.moments.sampler import check_supported

    try:
        check_supported(problem.fab, problem.start)
    except InputError:
        return "flow" if "flow" in model.metamodels else None
    return None


def is_sampler_of(fab: Fab, sampler: Sampler) -> bool:
    shape = tuple(sampler.products), sampler.intervals_per_week
    return shape == (fab.product_names, fab.intervals_per_week)


class MonteCarlo:
    """Replications of one plan, in chunks whose bounds do not depend on the workers."""

    def __init__(
        self,
        sampler: Sampler,
        plan: Plan,
        start: Start,
        accounts: Accounts,
        *,
        seed: int,
        draws: int,
        jobs: int | None,
        control_variates: bool = True,
    ) -> None:
        controls = release_controls(sampler, plan, accounts.forecast) if control_variates else None
        self.summary = Summary(accounts, sampler.name, controls)
        self._sampler, self._plan, self._start, self._accounts = sampler, plan, start, accounts
        self._seed = limits.check_count("seed", seed, 0, limits.MAX_SEED)
        self._draws, self._jobs = draws, check_jobs(jobs)
        self._chunk = workload(sampler, accounts.forecast).chunk(draws)

    def extend(self, replications: int, progress: Progress | None = None) -> None:
        """Run on until there are `replications` in all."""
        for outcomes in self._outcomes(self.summary.replications, replications):
            self.summary.add(outcomes)
            if progress:
                progress(self.summary.replications, replications)

    def _outcomes(self, first: int, stop: int) -> Iterator[Outcomes]:
        firsts = range(first, stop, self._chunk)
        # Workers that ran ahead of the summary without bound would pile up their results.
        at_once = 16 * self._jobs
        for offset in range(0, len(firsts), at_once):
            yield from map_threads(
                lambda at: self._settle(at, min(self._chunk, stop - at)),
                firsts[offset : offset + at_once],
                jobs=min(self._jobs, len(firsts)),
            )

    def _settle(self, first: int, count: int) -> Outcomes:
        seed = self._seed
        paths = self._sampler.sample(
            self._plan, self._start, seed=seed, replications=count, first=first
        )
        demand = self._accounts.demand(
            seed=seed, replications=count, first=first, draws=self._draws
        )
        return self._accounts.settle(paths, demand, self._accounts.planned(self._plan))


def _check_effort(replications: int | None, precision: float | None, draws: int | None) -> None:
    if replications is not None and precision is not None:
        raise InputError("both replications and a precision are given: choose one")
    if replications is not None:
        limits.check_count("replications", replications, 1, limits.MAX_REPLICATIONS)
    if precision is not None:
        limits.check_number("precision", precision, 1e-6, 0.5)
    if draws is not None:
        limits.check_count("the number of demand draws", draws, 1, MAX_DEMAND_DRAWS)


def _check_plan(plan: Plan, forecast: Forecast, sampler: Sampler) -> None:
    if not isinstance(plan, Plan):
        raise InputError("the plan must be a Plan, as in Plan({'A': [80, 95]})")
    check_products("the plan", plan.products, sampler.products)
    if plan.weeks != forecast.weeks:
        raise InputError(
            f"the plan has {plan.weeks} weeks but the forecast has {forecast.weeks}: give both "
            "the same weeks"
        )
    match_weeks(plan.labels, forecast.labels, names=("the plan", "the forecast"))
    for name in plan.products:
        if name not in forecast.products:
            warn(f"the forecast has no demand for {name!r}: its lots load the fab, free of cost")
    for name in forecast.products:
        if name not in plan.products:
            warn(f"the plan leaves out {name!r}: only the fab's own releases serve its demand")
