"""All that is known of one IMC tuning on one case."""

from dataclasses import asdict, dataclass
from typing import Any

from fabsim.errors import warn
from fabsim.estimates import Estimate, estimate
from planning.control.imc import Imc
from planning.control.imc_analysis import Peak, largest_pole, peak_gains, tolerated_lead_times
from planning.control.imc_simulation import ImcCase, ImcRun, simulate_imc
from planning.control.imc_tuning import ImcCost


@dataclass(frozen=True, eq=False, kw_only=True)
class ImcAnalysis:
    """A tuning's continuous peak gains, its stability, and its run day by day.

    Attributes:
        largest_pole: At the case's true lead time.
        stable_lead_times: The least and the most that lots may really take, within ten days.
    """

    imc: Imc
    stock_peak: Peak
    starts_peak: Peak
    largest_pole: float
    stable_lead_times: tuple[int, int]
    run: ImcRun
    cost: Estimate

    def as_dict(self) -> dict[str, Any]:
        result = asdict(self.imc) | {"revisions": [r._asdict() for r in self.imc.revisions]}
        for name, peak, paths in (
            ("stock", self.stock_peak, self.run.stock),
            ("starts", self.starts_peak, self.run.starts),
        ):
            result[f"peak_gain_{name}"] = peak.gain
            result[f"peak_frequency_{name}"] = peak.frequency
            result[f"min_{name}"], result[f"max_{name}"] = float(paths.min()), float(paths.max())
        return result | {
            "largest_pole": self.largest_pole,
            "stable_lead_times": list(self.stable_lead_times),
            **self.cost.as_dict("cost"),
            "replications": len(self.run.stock),
            "first_day": self.run.case.first_day,
            "stock": self.run.stock.mean(0).tolist(),
            "starts": self.run.starts.mean(0).tolist(),
        }


def analyse_imc(imc: Imc, case: ImcCase, *, cost: ImcCost | None = None) -> ImcAnalysis:
    """Analyse `imc`, and run it on `case` with its times rounded to whole days."""
    daily = imc.in_whole_days()
    run = simulate_imc(daily, case)
    stock_peak, starts_peak = peak_gains(imc)
    if starts_peak.gain == float("inf"):
        warn("with a lambda of 0, starts amplify fast forecast errors without bound")
    true = round(daily.lead_time) if case.true_lead_time is None else case.true_lead_time
    return ImcAnalysis(
        imc=imc,
        stock_peak=stock_peak,
        starts_peak=starts_peak,
        largest_pole=largest_pole(daily, true),
        stable_lead_times=tolerated_lead_times(daily),
        run=run,
        cost=estimate((cost or ImcCost()).by_run(run)),
    )
