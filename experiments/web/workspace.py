"""One result folder, and the evaluations and searches that its page asks for."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from pydantic import TypeAdapter, ValidationError

import fabsim
import metamodel
import planning
from experiments.web.orders import ORDERS, OpenOrders, OrdersAtRisk, last_upload
from experiments.web.scenario import Scenario, recommended_scenario, varied_problem, with_locks
from experiments.web.settings import Settings
from fabsim.campaign.records import checksum, damaged
from fabsim.errors import FabplanWarning, InputError
from fabsim.sampling import Progress, Sampler
from metamodel.model import MODEL_FILE
from planning import Evaluation, PlanningProblem
from planning.evaluation.monte_carlo import choose_sampler
from planning.evaluation.workload import workload
from planning.result_folder import RESULT_FILE
from planning.stored_problem import PROBLEM_FILE, read_result

Kept = TypeVar("Kept")

# The nominal CPU time of an evaluation, and the bounds on its replications.
_EDIT_EFFORT = 0.04, 32, 1_000
_STAND_IN_EFFORT = 0.3, 4, 200
_CONFIRM_EFFORT = 5.0, 24, 2_000
_MOST_FUTURES = 8_000
_DEMAND_VALUES_A_SECOND = 3_000_000
_ORDER_RUNS = 49, 999
_KEPT = 32


class Paired(NamedTuple):
    """A scenario's evaluation and the recommended plan's, on common random numbers."""

    scenario: Evaluation
    recommended: Evaluation


PAIRED = TypeAdapter(Paired)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """A list that holds the block's distinct warnings once it has ended. Not for two threads."""
    said: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FabplanWarning)
        yield said
    said += dict.fromkeys(str(each.message) for each in caught if each.category is FabplanWarning)


class Workspace:
    """The problem, the recommended plan and the sampler of the result in one folder.

    Attributes:
        basis: A digest of the problem and the recommended plan, which scenarios differ from.
        model_file: None if the simulator stands in for a metamodel.
        confirmed: The simulator's figures, by `Scenario.key`.
        notes: What the planner should know about the folder.
    """

    def __init__(self, settings: Settings, name: str = "") -> None:
        self.settings, self.name, self.folder = settings, name, settings.inside(name)
        for file in (RESULT_FILE, PROBLEM_FILE):
            settings.inside(name, file)
        fab = None if settings.fab is None else fabsim.load_fab(settings.fab)
        wip = None
        if settings.wip is not None:
            if fab is None:
                raise InputError("--wip goes with --fab: give both, or neither")
            wip = fabsim.read_snapshot(settings.wip, fab)
        self.problem = planning.read_problem(self.folder, fab=fab, wip=wip)
        self.notes: list[str] = []
        self.confirmed: dict[str, Paired] = {}
        self._read_plan(read_result(self.folder))
        self.basis = checksum([self.problem.as_dict(), self.recommended.starts])
        self.model_file: Path | None = None
        self.simulator = fabsim.Simulator(self.problem.fab, release=self.problem.release)
        self.sampler = self._choose_sampler()
        self.orders = self._read_orders()
        self._risks: dict[str, list[OrdersAtRisk]] = {}
        self._problems: dict[str, tuple[PlanningProblem, list[str]]] = {}
        self._evaluations: dict[str, tuple[Evaluation, list[str]]] = {}
        self._assessed: dict[str, tuple[OrdersAtRisk, list[str]]] = {}
        self._baselines: dict[str, Evaluation] = {}

    def _read_plan(self, result: dict[str, Any]) -> None:
        try:
            releases = result.get("best", result)["releases"]
            plan = fabsim.Plan({name: releases[name] for name in self.problem.forecast.products})
            starts = plan.lots.reshape(self.problem.forecast.mean.shape)
        except (LookupError, TypeError, ValueError) as error:
            raise damaged(self.folder / RESULT_FILE, "result", error, "plan again") from error
        self.recommended = recommended_scenario(self.problem, starts)
        if "best" not in result:
            self.notes.append(
                "this page evaluates the plan as it stands. The result's own outlook counts on "
                "replanning every week, and so fills more"
            )
            return
        with suppress(ValidationError):  # a single replication has no half-widths
            self.confirmed[self.recommended.key()] = PAIRED.validate_python([result["best"]] * 2)

    def _choose_sampler(self) -> Sampler:
        """The flow model if there is one, since it alone can follow a calendar."""
        # A plan that was made on the start page has taken its copy of --model, if that suited it.
        given, problem = None if self.name else self.settings.model, self.problem
        path = given or self.settings.inside(self.name, MODEL_FILE)
        cause = "the folder has no model"
        if given or path.exists():
            try:
                model = metamodel.load_model(path)
                method = "flow" if "flow" in model.metamodels else None
                sampler = choose_sampler(problem, model, method)
            except InputError as error:
                if given:
                    raise
                cause = f"its {MODEL_FILE} cannot be used ({error})"
            else:
                self.model_file = path
                return sampler
        self.notes.append(
            f"{cause}, so the simulator answers each edit, slowly and from few runs; start "
            "`fabplan serve` with --model for a metamodel"
        )
        return self.simulator

    def _read_orders(self) -> OpenOrders | None:
        if self.settings.orders is not None:
            return OpenOrders(self.settings.orders, self.problem)
        try:
            if path := last_upload(self.settings.inside(self.name, ORDERS)):
                path = self.settings.inside(path.relative_to(self.settings.root))
            return None if path is None else OpenOrders(path, self.problem)
        except (InputError, PermissionError) as error:
            self.notes.append(f"the orders are left out: {error}")
            return None

    def effort(self, *, confirming: bool = False) -> dict[str, int]:
        """The `replications` and `demand_draws` of `evaluate_plan`, alike for all scenarios."""
        forecast, sampler = self.problem.forecast, self.simulator if confirming else self.sampler
        quick = _EDIT_EFFORT if self.model_file else _STAND_IN_EFFORT
        work, (seconds, low, high) = (
            workload(sampler, forecast),
            _CONFIRM_EFFORT if confirming else quick,
        )
        count = (confirming and self.settings.replications) or work.replications_in(
            seconds, low, high
        )
        futures = min(seconds * _DEMAND_VALUES_A_SECOND / work.demand_values, _MOST_FUTURES)
        draws = work.draws(int(futures / count)) if forecast.std.any() else 1
        return {"replications": count, "demand_draws": draws}

    def problem_of(self, scenario: Scenario) -> tuple[PlanningProblem, list[str]]:
        """The scenario's problem, and its warnings. Most edits are of starts, and share one."""
        key = scenario.key("demand", "calendar", "target")
        return _remembered(self._problems, key, lambda: varied_problem(self.problem, scenario))

    def evaluate(self, scenario: Scenario) -> tuple[Paired, list[str]]:
        """The sampler's figures, and the warnings about the scenario."""

        def figures(each: Scenario) -> tuple[Evaluation, list[str]]:
            return _remembered(self._evaluations, each.key(), lambda: self._run(each))

        _, doubts = self.problem_of(scenario)
        evaluation, more = figures(scenario)
        if "sampler" not in self._baselines:
            self._baselines["sampler"] = figures(self.recommended)[0]
        return Paired(evaluation, self._baselines["sampler"]), doubts + more

    def confirm(self, scenario: Scenario, progress: Progress) -> Paired:
        """Simulate the scenario and, once for all scenarios, the recommended plan."""
        first = "simulator" not in self._baselines
        changed = scenario.key() != self.recommended.key()
        runs = max(first + changed, 1)
        if first:
            self._baselines["simulator"] = self._run(
                self.recommended, lambda done, total: progress(done, runs * total)
            )
        baseline = self._baselines["simulator"]
        if not changed:
            return Paired(baseline, baseline)
        evaluation = self._run(
            scenario, lambda done, total: progress(first * total + done, runs * total)
        )
        return Paired(evaluation, baseline)

    def assess_orders(
        self, scenario: Scenario, path: Path, progress: Progress
    ) -> list[OrdersAtRisk]:
        """The orders at risk in the scenario, and in the recommended plan."""
        orders, given = OpenOrders(path, self.problem), self.settings.replications
        usual = min(
            max(self.effort(confirming=True)["replications"], _ORDER_RUNS[0]), _ORDER_RUNS[1]
        )
        effort = {"replications": max(given or usual, 9), "jobs": self.settings.jobs}

        def risks(each: Scenario) -> OrdersAtRisk:
            run = partial(orders.at_risk, self.problem_of(each)[0], each, progress, **effort)
            return _remembered(self._assessed, orders.digest + each.key("starts", "calendar"), run)[
                0
            ]

        return [risks(scenario), risks(self.recommended)]

    def keep_confirmation(
        self, scenario: Scenario, paired: Paired, risks: list[OrdersAtRisk]
    ) -> None:
        """The recommended plan's figures become those that the differences are from."""
        self.confirmed[scenario.key()], self._risks[scenario.key()] = paired, risks
        self.confirmed[self.recommended.key()] = Paired(paired.recommended, paired.recommended)
        if risks:
            self._risks[self.recommended.key()] = risks[1:] * 2

    def risks_of(self, scenario: Scenario) -> list[OrdersAtRisk]:
        """What `assess_orders` found for today's orders; empty if it has not run for them."""
        digest = self.orders and self.orders.digest
        return [each for each in self._risks.get(scenario.key(), ()) if each.orders == digest]

    def optimise(
        self, scenario: Scenario, progress: Progress, announce: Callable[[str], None]
    ) -> "planning.Optimization":
        """Search for the scenario's cheapest plan that keeps its locked cells.

        Without a metamodel the linear program stands in, since NSGA-II on the simulator is slow.
        """
        return planning.solve(
            with_locks(self.problem_of(scenario)[0], scenario),
            self.sampler if self.model_file else None,
            solver="nsga2" if self.model_file else "lp",
            budget=planning.Budget(finalists=1, replications=self.settings.replications),
            jobs=self.settings.jobs,
            progress=progress,
            announce=announce,
        )

    def _run(self, scenario: Scenario, confirming: Progress | None = None) -> Evaluation:
        problem = self.problem_of(scenario)[0]
        effort = self.effort(confirming=confirming is not None)
        return planning.evaluate_plan(
            problem,
            problem.plan(np.array(scenario.starts)),
            self.simulator if confirming else self.sampler,
            replications=effort["replications"],
            demand_draws=effort["demand_draws"],
            # A metamodel's answer is over before threads would pay.
            jobs=self.settings.jobs if confirming or not self.model_file else 1,
            progress=confirming,
        )


def _remembered(
    kept: dict[str, tuple[Kept, list[str]]], key: str, make: Callable[[], Kept]
) -> tuple[Kept, list[str]]:
    """What `make` gives and warns of, from among the last few if it is there."""
    if (entry := kept.pop(key, None)) is None:
        with collected_warnings() as said:
            entry = make(), said
    kept[key] = entry
    if len(kept) > _KEPT:
        del kept[next(iter(kept))]
    return entry


class Workspaces:
    """The results under the root, each opened once, and again if it is planned anew."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._open: dict[str, tuple[int, Workspace]] = {}

    def has_result(self, name: str = "") -> bool:
        return self.settings.inside(name, RESULT_FILE).is_file()

    def get(self, name: str = "", basis: str | None = None) -> Workspace:
        """The result in the subfolder `name`. It must still have the `basis` that a page knows."""
        if not self.has_result(name):
            raise InputError(f"{name[:80] or self.settings.root}: holds no result; make a plan")
        written = self.settings.inside(name, RESULT_FILE).stat().st_mtime_ns
        if name not in self._open or self._open[name][0] != written:
            with collected_warnings() as said:
                workspace = Workspace(self.settings, name)
            workspace.notes += said
            self._open[name] = written, workspace
        workspace = self._open[name][1]
        if basis not in (None, workspace.basis):
            raise InputError("the folder has been planned anew since this page opened; reload it")
        return workspace
