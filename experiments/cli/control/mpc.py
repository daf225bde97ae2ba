"""``fabplan control mpc``."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from experiments.cli.control.options import Out, refuse_unused
from experiments.cli.options import AsJson, Seed
from experiments.cli.output import note, say, say_json, say_table
from fabsim.errors import warn
from planning import control

if TYPE_CHECKING:
    from planning.control.network_simulation import NetworkRun


def mpc(
    network: Path,
    *,
    periods: int | None = None,
    replications: int | None = None,
    demand_law: Literal["uniform", "ends", "midpoint"] | None = None,
    history: Path | None = None,
    fill_rate: float | None = None,
    lever: Literal["min_stock", "target"] | None = None,
    seed: Seed = 0,
    out: Out = None,
    json: AsJson = False,
) -> None:
    """Model predictive control of a supply network, and its safety stock.

    Args:
        network: A TOML file; `fabplan examples` writes one.
        periods: The length of a run; 100 by default.
        replications: By default 100, or fewer for a long run or a large network.
        demand_law: Where demand lies in its interval; uniform by default.
        history: A table of demand by period, in place of random demand. Several demands have
            the columns d1, d2, ...
        fill_rate: Raise safety stock until every node meets this share of its demand.
        lever: What to raise: min_stock by default, or target as in the paper.
    """
    model = control.read_network(network)
    if history is None:
        demand = control.draw_demand(
            model,
            periods=100 if periods is None else periods,
            replications=replications,
            law=demand_law or "uniform",
            seed=seed,
        )
    else:
        from planning.control.network import read_demands

        refuse_unused(
            "random demand, not --history",
            periods=periods,
            replications=replications,
            demand_law=demand_law,
        )
        demand = read_demands(history, model)
    if fill_rate is None:
        refuse_unused("--fill-rate", lever=lever)
        run = control.simulate_network(model, demand)
    else:
        run = control.find_safety_stock(model, fill_rate, demand, lever=lever or "min_stock")
    if run.fallbacks.any():
        warn(
            f"in {run.fallbacks.sum():,} of {run.fallbacks.size:,} periods no flows could keep "
            "the stock within its limits; the fallback breached them as little as it could"
        )
    rows = _rows(run)
    if out is not None:
        from experiments.report import controllers as report

        figures, columns = report.network_figures(run), report.network_columns(run)
        files = report.write_controller_report(out, "Network MPC", figures, rows, columns)
        note(f"Wrote {' and '.join(map(str, files))}")
    if json:
        say_json(run.as_dict())
    else:
        say(f"First move: {', '.join(f'{flow:.6g}' for flow in run.flows[0, 0].round(6))}")
        say("{:,} runs of {:,} periods; ± is a 95% interval.\n".format(*run.fallbacks.shape))
        say_table(rows[0], rows[1:])


def _rows(run: "NetworkRun") -> list[tuple[str, ...]]:
    network = run.network
    rates = [
        f"{rate:.3%}" + ("" if math.isnan(margin) else f" ± {margin:.3%}")
        for rate, margin in zip(run.fill_rate, run.fill_rate_halfwidth, strict=True)
    ]
    levels = {
        "Mean stock": run.stock.mean((0, 1)),
        "Safety stock": network.min_stock,
        "Target": network.target,
        "Order up to": network.order_up_to,
        "Tube": network.tube,
    }
    cells = ([f"{value:,.2f}" for value in column] for column in levels.values())
    return [("Node", "Fill rate", *levels), *zip(network.nodes, rates, *cells, strict=True)]
