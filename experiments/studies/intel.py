"""Backtests on Intel's weekly forecasts and orders (Manary and Willems 2022), on two fabs."""

import csv
from collections import defaultdict
from collections.abc import Sequence
from importlib.resources import as_file, files
from pathlib import Path

import numpy as np

from experiments.report import page
from experiments.studies.study import Cell, Study, StudyTable
from fabsim.errors import InputError
from fabsim.fab.capacity import analyse_capacity
from fabsim.fab.model import Fab
from fabsim.fab.routes import line_yield
from fabsim.files.csv_out import write_csv
from fabsim.files.fabs import load_fab
from fabsim.files.text import read_text
from fabsim.sampling import Progress
from metamodel.fitting import ensure_model
from metamodel.model import Model
from planning.feedback.backtest_result import Backtest
from planning.feedback.backtest_weeks import replayed_forecast
from planning.feedback.backtesting import backtest
from planning.problem.forecast import Forecast
from planning.problem.forecast_errors import estimate_errors
from planning.problem.forecast_history import ForecastHistory
from planning.problem.problem import PlanningProblem
from planning.problem.values import Lots
from planning.search.stages import quietly

TITLE = "Backtests on Intel's forecasts and orders"
DATA_FILE = "msom.2020.0933.csv"

# The bottleneck's load in the four weeks in which a centre orders most.
_PEAK_LOAD, _PEAK_WEEKS = 0.9, 4
_COLUMNS = ("Distribution Center", "Week", "Forecasted Demand", "Customer Orders")
_WEEKS, _FIRST_YEAR, _LEAD_WEEKS = 187, 52, 5
_ERRORS_HEADER = ("centre", "mean", "std", "above_95th_percentile", "std_if_independent")
_HEADER = ("fab", "centre", "policy", "fill_rate", "cost_against_mrp", "mean_stock", "bullwhip")


def run(
    out: Path,
    *,
    data: str | Path | None = None,
    seed: int = 0,
    jobs: int | None = None,
    replications: int | None = None,
    progress: Progress | None = None,
) -> Study:
    """Demand is as recorded, so `replications` has no part here. Models are kept in `out`."""
    centres = read_centres(data)
    with as_file(files("experiments") / "data" / "mid-size.toml") as path:
        fabs = [load_fab("nine-station"), load_fab(path)]
    rows: list[tuple[Cell, ...]] = []
    for done, fab in enumerate(fabs):
        model, results = ensure_model(fab, out / "models" / fab.name, jobs=jobs), {}
        for name, weeks in centres.items():
            results[name] = backtest_centre(fab, model, weeks, seed=seed, jobs=jobs)
            if progress:
                progress(done * len(centres) + len(results), len(fabs) * len(centres))
        rows += _rows(fab.name, results)
    errors = tuple((name, *score_errors(weeks)) for name, weeks in centres.items())
    tables = (
        StudyTable("intel-errors", "Errors over five weeks", _ERRORS_HEADER, errors),
        StudyTable("intel-backtests", "A promise of 95%", _HEADER, tuple(rows)),
    )
    written = [out / f"{table.name}.csv" for table in tables]
    for file, table in zip(written, tables, strict=True):
        write_csv(file, table.header, table.rows)
    sections = [page.Section(t.title, [page.HtmlTable(t.header, t.rows)]) for t in tables]
    return Study(TITLE, tables, (*written, page.write_page(out / "intel.html", TITLE, sections)))


def read_centres(data: str | Path | None) -> dict[str, Lots]:
    """Each centre's forecast and orders of all SKUs, shape (2, weeks).

    A week without rows has no orders. If every SKU's forecast is 0, none was made.
    """
    if data is None:
        raise InputError(f"this study needs Intel's data: give --data, the folder with {DATA_FILE}")
    path = Path(data) / DATA_FILE if Path(data).is_dir() else Path(data)
    totals: defaultdict[str, defaultdict[int, Lots]] = defaultdict(
        lambda: defaultdict(lambda: np.zeros(2))
    )
    try:
        for row in csv.DictReader(read_text(path).splitlines()):
            centre, week, *lots = (row[name] for name in _COLUMNS)
            totals[centre][int(week)] += [float(cell or 0) for cell in lots]
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, csv.Error):
        totals.clear()
    if not totals:
        raise InputError(f"{path}: is not {DATA_FILE} as published; give that file, unchanged")
    weeks = range(1, _WEEKS + 1)
    centres = {name: np.transpose([lots[week] for week in weeks]) for name, lots in totals.items()}
    for forecast, _ in centres.values():
        forecast[forecast == 0] = np.nan
    return centres


def score_errors(weeks: Lots, step: int = 1) -> tuple[float, float, float, float]:
    """Every `step` weeks after the first year, predict the next five weeks' orders.

    Returns:
        The mean and the standard deviation of the errors over their predicted deviation, the share
        of totals above their predicted 95th percentile, and that standard deviation again if
        weeks' errors are taken as independent.
    """
    forecast, orders = weeks * (1000 / weeks[1].mean())
    scores = []
    for now in range(_FIRST_YEAR, len(orders) - _LEAD_WEEKS + 1, step):
        coming = slice(now, now + _LEAD_WEEKS)
        if np.isfinite(forecast[coming]).all():
            errors = {"all": estimate_errors(forecast[:now], orders[:now])}
            ahead, total = Forecast({"all": forecast[coming]}, errors=errors), orders[coming].sum()
            high = np.quantile(ahead.sample(seed=now, replications=2000).sum((1, 2)), 0.95)
            spreads = ahead.spread()[-1, 0], np.linalg.norm(ahead.std)
            scores.append([*(total - ahead.mean.sum()) / np.array(spreads), total > high])
    mean, std = np.mean(scores, 0).tolist(), np.std(scores, 0).tolist()
    return mean[0], std[0], mean[2], std[1]


def scaled_history(fab: Fab, weeks: Lots) -> ForecastHistory:
    """A centre's `weeks` as demand for the fab's first product. Others keep their own releases."""
    capacity, product = analyse_capacity(fab), fab.products[0]
    room = _PEAK_LOAD - capacity.load[:, 1:] @ capacity.own_rates[1:]
    used = capacity.load[:, 0] > 0
    most = line_yield(product) * (room[used] / capacity.load[used, 0]).min()
    peak = np.convolve(weeks[1], np.ones(_PEAK_WEEKS) / _PEAK_WEEKS).max()
    forecast, orders = weeks * most / peak
    return ForecastHistory({product.name: forecast}, {product.name: orders})


def backtest_centre(
    fab: Fab,
    model: Model,
    weeks: Lots,
    *,
    replayed: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
) -> Backtest:
    """At the defaults of ``fabplan backtest``."""
    history = scaled_history(fab, weeks)
    with quietly():
        problem = PlanningProblem(fab, replayed_forecast(history, weeks=replayed), seed=seed)
        return backtest(problem, history, model, jobs=jobs)


def _rows(fab: str, results: dict[str, Backtest]) -> Sequence[tuple[Cell, ...]]:
    """By centre and policy, and then each policy's mean over the centres."""
    figures = {name: result.as_dict()["policies"] for name, result in results.items()}
    policies = list(next(iter(figures.values())))
    table = np.array(
        [[[f[p][key] for key in _HEADER[3:]] for p in policies] for f in figures.values()]
    )
    return [
        (fab, centre, policy, *values)
        for centre, block in zip([*results, "mean"], [*table, table.mean(0)], strict=True)
        for policy, values in zip(policies, block.tolist(), strict=True)
    ]
