"""The computational budget of a search."""

import math
from dataclasses import astuple, dataclass, replace

from fabsim import limits
from planning.evaluation.workload import Workloads
from planning.problem.forecast import Forecast

MAX_POPULATION = 2_000
MAX_GENERATIONS = 10_000
MAX_FINALISTS = 100
# Products beyond this number share their finite differences.
MOST_GROUPS = 3
# The stations at which one more machine is valued, and the refinement's steps for each.
VALUED_STATIONS, VALUING_STEPS = 3, 2

_SEARCH_PAIRS = 2_048
_FINAL_PAIRS = 200_000
_MAX_DRAWS = 500
_LP_FINALISTS = 3
# Beyond this many products a plan is dear to score, their noise averages out in the totals, and
# NSGA-II can add little to the refinement.
_MANY_PRODUCTS = 12
# CPU seconds for each week and product: of a sample of the metamodel however few its paths, of a
# step's linear program, and of one draw of demand on one path.
_SAMPLE_SECONDS, _PROGRAM_SECONDS, _DRAW_SECONDS = 9e-5, 1.5e-3, 3e-8


@dataclass(frozen=True, kw_only=True)
class Budget:
    """How hard a search tries. What is left at None follows from the problem's size.

    Attributes:
        population, generations: Of NSGA-II.
        finalists: The most plans to simulate and report, but for repeated tries at the target.
        replications: Of the simulator, for each finalist. By default the plan at the target gets
            more than the others.
    """

    population: int | None = None
    generations: int | None = None
    finalists: int | None = None
    replications: int | None = None


@dataclass(frozen=True, kw_only=True)
class Effort:
    """The size of a search. Each replication of the fab meets several draws of the demand.

    Attributes:
        generations: Of NSGA-II, or 0 for the solver ``lp``. Each breeds half a population.
        search_replications, search_draws: Of the metamodel, for each plan that is tried.
        pilot_replications: Of the simulator, to correct the metamodel before the search.
        replications: Of the simulator, for a finalist near the target.
        outer_replications: For each other finalist.
        gradient_plans: The plans that one gradient samples.
        valued_stations: The most at which one more machine is valued.
    """

    population: int
    generations: int
    finalists: int
    search_replications: int
    search_draws: int
    pilot_replications: int
    replications: int
    outer_replications: int
    draws: int
    gradient_plans: int = 0
    valued_stations: int = VALUED_STATIONS

    @property
    def steps(self) -> int:
        """Of the refinement, each a linear program."""
        return min(max(self.generations, 8), 12)

    @property
    def _programs(self) -> float:
        if not self.generations:
            return 1
        return 4 / 3 * self.steps + self.valued_stations * VALUING_STEPS / 2

    @property
    def scored_plans(self) -> float:
        """Roughly, the plans that are sampled on the metamodel."""
        if not self.generations:
            return 80
        evolved = self.population * (1 + self.generations / 2)
        return evolved + 200 + self._programs * (self.gradient_plans + 12)

    @property
    def runs(self) -> int:
        """Roughly, the simulator's replications. The solver ``lp`` simulates three pilot plans."""
        pilots = self.pilot_replications * (1 if self.generations else 3)
        return pilots + 2 * self.replications + (self.finalists - 1) * self.outer_replications

    def program_seconds(self, work: Workloads) -> float:
        """Roughly, the CPU time of the linear programs."""
        return self._programs * work.metamodel.demand_values * _PROGRAM_SECONDS

    def seconds(self, work: Workloads) -> float:
        """Roughly, the CPU time."""
        scoring = self.scored_plans * self.plan_seconds(work)
        return scoring + self.program_seconds(work) + self.runs * work.simulator.seconds

    def plan_seconds(self, work: Workloads) -> float:
        """Roughly, the CPU time of scoring one plan on the metamodel."""
        size, paths = work.metamodel.demand_values, self.search_replications
        each = work.metamodel.seconds + self.search_draws * size * _DRAW_SECONDS
        return paths * each + size * _SAMPLE_SECONDS


def choose_effort(forecast: Forecast, work: Workloads, budget: Budget) -> Effort:
    """The budget that is given, and for the rest what suits the problem's size."""
    population, generations, finalists, replications = astuple(budget)
    (metamodel, simulator), products = work, len(forecast.products)
    many = products > _MANY_PRODUCTS
    share = max(min(_MANY_PRODUCTS / products, 1), 1 / 4)
    if population is None:
        population = 24 if many else 75  # as in Li (2015), section 7.3
    if generations is None:
        generations = 4 if many else min(max(round(math.sqrt(8 * forecast.mean.size)), 8), 12)
    if finalists is None:
        finalists = 9
    searched = metamodel.replications_in(0.01, 12, 112)
    if replications is None:
        replications = simulator.replications_in(3.3 * share, 24, 3_000)
        outer = max(replications // 12, 4)
        pilot = max(replications // 4, 8)
    else:
        replications = limits.check_count("replications", replications, 1, limits.MAX_REPLICATIONS)
        outer, pilot = replications, max(replications // 4, min(replications, 8))
        searched = min(searched, max(replications, 12))

    def draws(pairs: int, paths: int) -> int:
        """Demand is far cheaper to draw than a path, and often the larger source of noise."""
        return min(max(pairs // paths, 8), _MAX_DRAWS) if forecast.std.any() else 1

    return Effort(
        population=limits.check_count("the population", population, 4, MAX_POPULATION),
        generations=limits.check_count(
            "the number of generations", generations, 1, MAX_GENERATIONS
        ),
        finalists=limits.check_count("the number of finalists", finalists, 1, MAX_FINALISTS),
        search_replications=searched,
        search_draws=metamodel.draws(draws(round(_SEARCH_PAIRS * share), searched), searched),
        pilot_replications=pilot,
        replications=replications,
        outer_replications=outer,
        gradient_plans=2 * forecast.weeks * (products if products <= MOST_GROUPS else 1),
        valued_stations=1 if many else VALUED_STATIONS,
        draws=simulator.draws(draws(_FINAL_PAIRS, replications)),
    )


def lp_effort(forecast: Forecast, work: Workloads, budget: Budget) -> Effort:
    """`choose_effort` for the solver ``lp``."""
    finalists = _LP_FINALISTS if budget.finalists is None else budget.finalists
    effort = choose_effort(forecast, work, replace(budget, finalists=finalists))
    pilot = min(effort.search_replications, effort.pilot_replications)
    return replace(
        effort,
        population=0,
        generations=0,
        gradient_plans=0,
        valued_stations=0,
        search_replications=pilot,
        pilot_replications=pilot,
    )
