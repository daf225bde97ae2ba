"""Figures and files of the three stand-alone controllers."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from experiments.report.figures import BLUE, MUTED, add_band, add_line, color, new_figure
from experiments.report.page import Block, HtmlTable, Section, write_page
from fabsim.files.csv_out import write_csv
from planning.control.imc import Imc
from planning.control.imc_analysis import forecast_error_gains
from planning.control.imc_simulation import ImcRun
from planning.control.imc_tuning import ImcTuning
from planning.control.network_simulation import NetworkRun
from planning.control.replenishment import OrderRun
from planning.control.transfer import AREA_FREQUENCIES, Transfer

_MOST_PLOTS = 12
Columns = Mapping[str, Any]


def write_controller_report(
    folder: Path,
    title: str,
    figures: Sequence[Block],
    summary: Iterable[Sequence[object]],
    columns: Columns,
) -> list[Path]:
    """Write ``report.html``, with the summary's rows, and ``run.csv``, with the columns."""
    table = folder / "run.csv"
    write_csv(table, list(columns), zip(*columns.values(), strict=True))
    header, *rows = summary
    blocks = [HtmlTable([str(cell) for cell in header], rows), *figures]
    return [write_page(folder / "report.html", title, [Section("", blocks)]), table]


def imc_columns(run: ImcRun) -> Columns:
    """The mean over the runs."""
    starts, stock = run.starts.mean(0), run.stock.mean(0)
    return {"day": run.days, "demand": run.demand, "starts": starts, "stock": stock}


def imc_run_figures(run: ImcRun, title: str = "") -> list[Block]:
    starts = new_figure(f"{title}Starts", "Day", "Units a day")
    stock = new_figure(f"{title}Net stock", "Day", "Units")
    add_line(starts, run.days, run.demand, "demand", color=MUTED, dash="dash", shape="hv")
    for figure, paths, name in ((starts, run.starts, "starts"), (stock, run.stock, "net stock")):
        if len(paths) > 1:
            low, high = np.quantile(paths, [0.05, 0.95], axis=0)
            add_band(figure, run.days, low, high, "90% of runs")
        add_line(figure, run.days, paths.mean(0), name, color=BLUE, shape="hv")
    return [starts, stock]


def imc_gain_figures(controllers: Mapping[str, Imc]) -> list[Block]:
    omega = np.geomspace(1e-3, 10, 800)
    figures = [
        new_figure(
            f"Gain of {what} to forecast error",
            "Frequency (radians a day)",
            "Amplitude ratio",
            xaxis_type="log",
            yaxis_type="log",
        )
        for what in ("stock", "starts")
    ]
    for name, imc in controllers.items():
        for figure, gains in zip(figures, forecast_error_gains(imc, omega), strict=True):
            add_line(figure, omega, gains, name)
    return figures


def imc_tuning_figures(tunings: Mapping[str, ImcTuning]) -> list[Block]:
    lambdas = new_figure("Search for the tuning", "Iteration", "Lambda (days)")
    costs = new_figure("Cost along the search", "Iteration", "Cost", yaxis_type="log")
    for method, tuning in tunings.items():
        iterations = np.arange(len(tuning.costs))
        revisions = [f"revision on day {revision.day:g}" for revision in tuning.imc.revisions]
        for name, path in zip(["lambda_f", *revisions, "lambda_d"], tuning.path.T, strict=True):
            add_line(lambdas, iterations, path, f"{method}: {name}")
        add_line(costs, iterations, tuning.costs, method)
    return [lambdas, costs]


def network_columns(run: NetworkRun) -> Columns:
    """The first replication."""
    columns: dict[str, Any] = {"period": range(1, run.stock.shape[1] + 1)}
    for name, paths in (("demand", run.demand), ("flow", run.flows)):
        columns |= {f"{name} {number}": path for number, path in enumerate(paths[0].T, 1)}
    for name, paths in (("stock", run.stock), ("shortage", run.shortage)):
        nodes = zip(run.network.nodes, paths[0].T, strict=True)
        columns |= {f"{name} {node}": path for node, path in nodes}
    return columns | {"fallback": run.fallbacks[0].tolist()}


def network_figures(run: NetworkRun) -> list[Block]:
    """The first replication, with each node's narrowest tube."""
    network, periods = run.network, np.arange(1, run.stock.shape[1] + 1)
    figures = []
    for title, label, paths in (("Demand", "demand", run.demand), ("Flows", "flow", run.flows)):
        figures.append(new_figure(title, "Period", "Units a period"))
        for number, path in enumerate(paths[0].T[:_MOST_PLOTS], 1):
            add_line(figures[-1], periods, path, f"{label} {number}", shape="hv")
    for node, name in enumerate(network.nodes[:_MOST_PLOTS]):
        figures.append(new_figure(f"Stock at node {name}", "Period", "Units"))
        floor = np.full(2, network.min_stock[node])
        add_band(figures[-1], [0, periods[-1]], floor, floor + network.tube[node], "narrowest tube")
        stock = [network.start[node], *run.stock[0, :, node]]
        add_line(figures[-1], [0, *periods], stock, "stock", color=BLUE)
        add_line(figures[-1], periods, -run.shortage[0, :, node], "lost sales", color=color(1))
    return figures


def order_columns(runs: Mapping[str, OrderRun]) -> Columns:
    demand = next(iter(runs.values())).demand
    columns: dict[str, Any] = {"period": range(len(demand)), "demand": demand}
    for name, run in runs.items():
        columns |= {f"orders {name}": run.orders, f"stock {name}": run.stock}
    return columns


def order_figures(runs: Mapping[str, OrderRun], title: str) -> list[Block]:
    """Orders and net stock of rules that meet the same demand."""
    demand = next(iter(runs.values())).demand
    periods = np.arange(len(demand))
    orders = new_figure(f"Orders: {title}", "Period", "Units a period")
    stock = new_figure(f"Net stock: {title}", "Period", "Units")
    add_line(orders, periods, demand, "demand", color=MUTED, dash="dash")
    for index, (name, run) in enumerate(runs.items()):
        add_line(orders, periods, run.orders, name, color=color(index))
        add_line(stock, periods, run.stock, name, color=color(index))
    return [orders, stock]


def order_gain_figure(transfers: Mapping[str, Transfer]) -> Block:
    figure = new_figure(
        "Gain of orders to demand; above 1 is bullwhip",
        "Frequency (radians a period)",
        "Amplitude ratio",
    )
    for name, transfer in transfers.items():
        add_line(figure, AREA_FREQUENCIES, transfer.gain(AREA_FREQUENCIES), name)
    return figure
