"""Predict a plan's moments, then sample paths that have them (Li 2015, chapter 3)."""

import numpy as np

from fabsim.engine.schedule import even_releases
from fabsim.engine.start import first_week_lots, resolve_start, warm_up_weeks
from fabsim.errors import InputError, warn
from fabsim.fab.capacity import check_snapshot
from fabsim.fab.model import Fab
from fabsim.fab.routes import line_yield
from fabsim.sampling import Paths, Plan, Release, Start
from metamodel.moments.mode import ModeFit
from metamodel.moments.observed import History
from metamodel.moments.scales import Scales
from metamodel.moments.series.bivariate import BivariateSeries, fit_series
from metamodel.moments.series.moments import Floats, OutputMoments

_LOAD_SLACK = 0.01
_WIP_SLACK = 1.25


def check_supported(fab: Fab, start: Start) -> None:
    """Raise `InputError` for what equations in one count of WIP and constant capacity ignore.

    `start` is resolved, so that its snapshot is the one that a run would begin with.
    """
    product, lots = fab.products[0], start.wip.lots if start.wip else ()
    unsupported = {
        "scrap or yield": line_yield(product) < 1,
        "closed hours": fab.closed or any(station.closed for station in fab.stations),
        "a capacity calendar": start.calendar and start.calendar.changes,
        "a first week that has already begun": start.elapsed > 0,
        "held lots": any(lot.hold for lot in lots),
        "partial lots": any(lot.wafers not in (None, product.wafers) for lot in lots),
    }
    if found := [name for name, present in unsupported.items() if present]:
        raise InputError(
            f"the moments metamodel cannot represent {found[0]}: use the flow metamodel "
            "(--method flow)"
        )


class MomentsSampler:
    """The moments metamodel of one release mode, behind the `Sampler` interface.

    Its paths have the predicted moments, but they do not conserve lots, and those of an N-AR
    series are neither whole numbers nor bounded below.
    """

    name = "moments"

    def __init__(
        self,
        fab: Fab,
        release: Release,
        fit: ModeFit,
        scales: Scales,
        history: History | None = None,
    ) -> None:
        self.fab, self.release = fab, release
        self.products, self.intervals_per_week = fab.product_names, fab.intervals_per_week
        self._fit, self._scales, self._history = fit, scales, history
        self._warm_up_intervals = warm_up_weeks(fab) * fab.intervals_per_week
        # Each is replaced whole, so threads may share them. An evaluation samples one plan in
        # several chunks, and a search many plans from one start.
        self._last_series: tuple[Plan, Start, BivariateSeries] | None = None
        self._last_seed: tuple[Start, History, Floats] | None = None

    def predict(self, plan: Plan, start: Start) -> OutputMoments:
        """The free run over the plan's T intervals, at times 0 to T.

        The departures at time T are those of one more interval at the plan's last rate.
        """
        if not (isinstance(plan, Plan) and isinstance(start, Start)):
            raise InputError("a sampler takes a Plan and a Start")
        rates = plan.per_interval(self.products, self.intervals_per_week)
        history, warm_up = self._seed(plan, start)
        releases = np.concatenate([warm_up, self._releases(rates), rates[-1]])
        moments = self._fit.equations.free_run(releases, history, len(warm_up))
        self._warn_outside_range(rates, moments)
        return moments

    def series(self, plan: Plan, start: Start) -> BivariateSeries:
        """The time series that has the plan's predicted moments."""
        last = self._last_series
        if last is None or last[0] is not plan or last[1] is not start:
            families = self._fit.wip.family, self._fit.departures.family
            last = self._last_series = plan, start, fit_series(self.predict(plan, start), *families)
        return last[2]

    def sample(
        self, plan: Plan, start: Start, *, seed: int, replications: int, first: int = 0
    ) -> Paths:
        """Replications `first` to ``first + replications - 1`` of `plan`."""
        series = self.series(plan, start)
        wip, departures = series.sample(seed=seed, replications=replications, first=first)
        return Paths(wip[:, :, None], departures[:, :, None])

    def _releases(self, rates: Floats) -> Floats:
        if self.release == "even":
            return even_releases(rates, self.intervals_per_week)[:, 0].astype(np.float64)
        return rates[:, 0]

    def _seed(self, plan: Plan, start: Start) -> tuple[History, Floats]:
        """The history that the recursion starts from, and the releases of any warm-up after it."""
        last = self._last_seed
        if last is not None and last[0] is start:
            return last[1:]
        given = start.warm_up is not None or start.wip is not None
        if self._history is not None:
            if given:
                raise InputError("both a history and a warm-up or snapshot are given: choose one")
            check_supported(self.fab, start)
            return self._history, np.empty(0)
        resolved = resolve_start(self.fab, start, first_week_lots(self.fab, plan))
        check_supported(self.fab, resolved)
        if resolved.wip is not None:
            check_snapshot(self.fab, resolved.wip)
            seed = History.from_count(len(resolved.wip.lots), self._scales), np.empty(0)
        elif resolved.warm_up:
            rates = np.full((self._warm_up_intervals, 1), resolved.warm_up * self._scales.capacity)
            seed = History.steady(0, 0), self._releases(rates)
        else:
            seed = History.steady(0, 0), np.empty(0)
        if given or resolved.wip is not None:  # otherwise the warm-up follows the plan
            self._last_seed = start, *seed
        return seed

    def _warn_outside_range(self, rates: Floats, moments: OutputMoments) -> None:
        # The words do not depend on the plan, so that a search says them once.
        (low, high), per_week = self._fit.loads, self._scales.capacity_per_week
        loads = {"a plan": rates / self._scales.capacity}
        if self._history is not None:
            loads["the history"] = (
                self._history.releases.mean(keepdims=True) / self._scales.capacity
            )
        outside = [
            name
            for name, values in loads.items()
            if values.min() < low - _LOAD_SLACK or values.max() > high + _LOAD_SLACK
        ]
        if outside:
            warn(
                f"{outside[0]} is outside the range that the moments metamodel was fitted to, "
                f"{low * per_week:.0f} to {high * per_week:.0f} lots a week ({low:.0%} to "
                f"{high:.0%} load): check it in the simulator"
            )
        elif moments.wip.mean.max() > _WIP_SLACK * self._fit.most_wip:
            warn(
                f"a plan's WIP is outside the range that the moments metamodel was fitted to, up "
                f"to {self._fit.most_wip:.0f} lots on average: check it in the simulator"
            )
