"""Li (2015): Tables 7.1 and 7.2, and figures like 7.3, D.1 and D.2."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

from experiments.report import page
from experiments.studies import li2015_figures as figures
from experiments.studies.li2015_cases import (
    MAX_RELEASE,
    PRODUCT,
    START,
    TABLE_7_1,
    TABLE_7_2,
    Optimised,
    scenario,
)
from experiments.studies.study import Cell, Study, StudyTable
from fabsim import limits
from fabsim.campaign.runner import run_campaign
from fabsim.fab.model import Fab
from fabsim.files.csv_out import write_csv
from fabsim.files.fabs import load_fab
from fabsim.sampling import Plan, Progress, Sampler
from fabsim.simulation.simulator import Simulator
from metamodel.design import default_design
from metamodel.fitting import ensure_model, fit
from metamodel.model import Model
from planning import evaluate, optimize
from planning.evaluation.result import Evaluation
from planning.search.result import Optimization

TITLE = "Li (2015): production planning on a metamodel"

_REPLICATIONS = 3_000
_DEMAND_DRAWS = 64
# Below this many replications the study is a quick look, and its campaign and searches shrink too.
_QUICK = 1_000
_QUICK_CAMPAIGN = 3_000
_STEPS = 1 + len(TABLE_7_1) + len(TABLE_7_2) + 2
_ABOUT = (
    "The nine-station fab with Poisson releases and an open end. The text leaves the start, "
    "the cap on releases and the demand's error unstated; they are calibrated against Table 7.1 "
    "and the flat plans of Table 7.2, so agreement with those is a fit and not a proof."
)


@dataclass(frozen=True)
class Match:
    """A printed plan and ours, simulated on the same random numbers, which no search has seen.

    Attributes:
        cost_at_equal_fill: Our plan aims a margin above its target. This is its cost without the
            margin: on the line to the same plan with a few lots less in the first week.
    """

    search: Optimization
    theirs: Evaluation
    ours: Evaluation
    cost_at_equal_fill: float


@dataclass(frozen=True)
class Experiment:
    """The dissertation's problem, on a model of the nine-station fab."""

    model: Model
    seed: int = 0
    jobs: int | None = None
    replications: int = _REPLICATIONS

    def samplers(self) -> list[Sampler]:
        """The simulator, then each metamodel."""
        fitted = (self.model.sampler(name, release="poisson") for name in self.model.metamodels)
        return [Simulator(self.model.fab, release="poisson"), *fitted]

    def evaluate(self, sampler: Sampler, plan: Plan, number: int) -> Evaluation:
        return evaluate(
            sampler,
            plan,
            scenario(number),
            start=START,
            replications=self.replications,
            demand_draws=_DEMAND_DRAWS,
            control_variates=True,
            seed=self.seed,
            jobs=self.jobs,
        )

    def match(self, row: Optimised) -> Match:
        """Search at a printed plan's simulated fill rate. Each row has its own random numbers."""
        own = replace(self, seed=(self.seed + TABLE_7_2.index(row)) % limits.MAX_SEED)
        simulator = self.samplers()[0]
        theirs = own.evaluate(simulator, row.plan, row.scenario)
        search = own._search(row, theirs.fill_rate)
        first, *rest = search.best.releases[PRODUCT]
        ours, leaner = (
            own.evaluate(simulator, Plan({PRODUCT: [lots, *rest]}), row.scenario)
            for lots in (first, max(first - 2, 0))
        )
        gap = ours.fill_rate - leaner.fill_rate
        share = (ours.fill_rate - theirs.fill_rate) / gap if gap else 0.0
        return Match(
            search, theirs, ours, ours.mean_cost + share * (leaner.mean_cost - ours.mean_cost)
        )

    def _search(self, row: Optimised, fill_rate: float) -> Optimization:
        quick = self.replications < _QUICK
        return optimize(
            self.model.fab,
            scenario(row.scenario),
            self.model,
            fill_rate=fill_rate,
            release="poisson",
            start=START,
            max_release=MAX_RELEASE,
            open_end=True,
            population=16 if quick else None,
            generations=3 if quick else None,
            replications=self.replications if quick else None,
            seed=self.seed,
            jobs=self.jobs,
        )


def run(
    out: Path,
    *,
    seed: int = 0,
    jobs: int | None = None,
    replications: int | None = None,
    progress: Progress | None = None,
    model: Model | None = None,
) -> Study:
    """Without a `model`, one is fitted first; its campaign is kept in `out` for the next run."""
    out = Path(out)
    replications = _REPLICATIONS if replications is None else replications
    limits.check_count("replications", replications, 1, limits.MAX_REPLICATIONS)
    steps = count(1)

    def step() -> None:
        if progress:
            progress(next(steps), _STEPS)

    if model is None:
        model = _model(load_fab("nine-station"), out / "li2015-model", seed, jobs, replications)
    step()
    experiment = Experiment(model, seed, jobs, replications)
    searches: dict[int, Optimization] = {}
    tables = (_table_7_1(experiment, step), _table_7_2(experiment, searches, step))
    sections = [
        page.Section("", [_ABOUT]),
        *(page.Section(table.title, [_shown(table)]) for table in tables),
        page.Section("Figure 7.3: the fronts", figures.front_figures(searches)),
    ]
    for title, plan in figures.validation_plans(model.fab.intervals_per_week).items():
        drawn = figures.moment_figures(
            plan, experiment.samplers(), seed=seed, replications=replications
        )
        sections.append(page.Section(title, drawn))
        step()

    files = [out / f"{table.name}.csv" for table in tables]
    for file, table in zip(files, tables, strict=True):
        write_csv(file, table.header, table.rows)
    return Study(TITLE, tables, (*files, page.write_page(out / "li2015.html", TITLE, sections)))


def _model(fab: Fab, folder: Path, seed: int, jobs: int | None, replications: int) -> Model:
    if replications >= _QUICK:
        return ensure_model(fab, folder, release="poisson", seed=seed, jobs=jobs)
    design = default_design(fab, release="poisson", replications=_QUICK_CAMPAIGN)
    campaign = run_campaign(fab, design, folder / f"quick-campaign-{seed}", seed=seed, jobs=jobs)
    return fit(campaign, seed=seed, jobs=jobs)


def _table_7_1(experiment: Experiment, step: Callable[[], None]) -> StudyTable:
    samplers = experiment.samplers()
    header = ["plan", "figure", "printed DES", "printed MCS", "printed deviation %"]
    header += ["simulator", "half-width"]
    for sampler in samplers[1:]:
        header += [sampler.name, f"{sampler.name} deviation %"]
    rows = []
    for row in TABLE_7_1:
        simulated, *predicted = (experiment.evaluate(s, row.plan, row.scenario) for s in samplers)
        for index, (key, name, unit, digits) in enumerate(
            (
                ("mean_cost", "mean cost", 1, 0),
                ("std_cost", "spread of cost", 1, 0),
                ("fill_rate", "fill rate %", 100, 2),
            )
        ):
            ours = getattr(simulated, key)
            cells: list[Cell] = [f"{row.scenario} x {row.factor:g}", name]
            cells += [round(unit * v[index], digits) for v in (row.simulator, row.metamodel)]
            cells.append(_deviation(row.metamodel[index], row.simulator[index]))
            cells += [
                round(unit * v, digits) for v in (ours, getattr(simulated, f"{key}_halfwidth"))
            ]
            for value in (getattr(each, key) for each in predicted):
                cells += [round(unit * value, digits), _deviation(value, ours)]
            rows.append(tuple(cells))
        step()
    title = "Table 7.1: the metamodels against the simulator"
    return StudyTable("li2015-table-7-1", title, tuple(header), tuple(rows))


def _table_7_2(
    experiment: Experiment, searches: dict[int, Optimization], step: Callable[[], None]
) -> StudyTable:
    header = ["scenario", "printed plan", "printed cost", "printed fill %"]
    header += ["simulated cost", "simulated fill %", "our plan", "our cost", "our fill %"]
    header += ["cost change %", "at equal fill %"]
    rows = []
    for row in TABLE_7_2:
        cells: list[Cell] = [str(row.scenario), _spaced(row.lots), *_figures(row)]
        if row.flat:
            simulated = experiment.evaluate(experiment.samplers()[0], row.plan, row.scenario)
            cells += [*_figures(simulated), *[None] * 5]
        else:
            match = experiment.match(row)
            searches.setdefault(row.scenario, match.search)
            cells += [*_figures(match.theirs), _spaced(match.search.best.releases[PRODUCT])]
            cells += _figures(match.ours)
            costs = match.ours.mean_cost, match.cost_at_equal_fill
            cells += [_deviation(cost, match.theirs.mean_cost) for cost in costs]
        rows.append(tuple(cells))
        step()
    title = "Table 7.2: the printed plans, and ours for the same simulated fill rate"
    return StudyTable("li2015-table-7-2", title, tuple(header), tuple(rows))


def _figures(plan: Optimised | Evaluation) -> Iterator[float]:
    yield round(plan.mean_cost)
    yield round(100 * plan.fill_rate, 2)


def _deviation(value: float, reference: float) -> float | None:
    return round(100 * (value / reference - 1), 2) if reference else None


def _spaced(lots: Sequence[int]) -> str:
    return " ".join(map(str, lots))


def _shown(table: StudyTable) -> page.HtmlTable:
    return page.HtmlTable(table.header, table.rows)
