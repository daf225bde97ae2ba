"""The page that all reports share, and the reports of `simulate` and `compare`."""

import math
import warnings

import pytest

from experiments.report import phrases
from experiments.report.comparison import write_comparison_report
from experiments.report.figures import add_line, weekly_figure
from experiments.report.page import HtmlTable, Section, format_number, write_page
from experiments.report.simulation import write_simulation_report
from fabsim import Plan, simulate
from planning import Forecast, compare

MARKUP = '<a href="x">A</a> &lt; </script><!-- %{y} $x$'


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.012345, "0.01235"),
        (999.99, "1,000"),
        (1234567, "1,234,567"),
        (-0.0, "0"),
        (math.nan, "–"),
    ],
)
def test_numbers(value, text):
    assert format_number(value) == text


def test_estimates_leave_out_what_is_unknown():
    assert phrases.amount(12345.6, 78.9) == "12,346 ± 79"
    assert phrases.amount(-1.234, math.nan) == "−1.23"
    assert phrases.percent(0.94996, 0.001) == "95.00% ± 0.10%"
    assert phrases.points(math.nan) == "–"


def test_text_in_a_figure_is_never_markup(open_report, tmp_path):
    figure = weekly_figure(MARKUP, MARKUP, [MARKUP])
    for name in (MARKUP, "other"):
        add_line(figure, [MARKUP], [1], name)
    sections = [Section(MARKUP, [figure, HtmlTable([MARKUP], [[MARKUP]])])]
    page = open_report(write_page(tmp_path / "page.html", MARKUP, sections))
    for part in ("h1", "h2", "figcaption", "td", ".legendtext", ".ytitle", ".xtick text"):
        assert page.locator(part).first.text_content() == MARKUP
    assert page.locator("main a[href], svg a").count() == 0


def test_the_simulation_report(open_report, nine_station, tmp_path):
    plan = Plan({"A": [60, 100]})
    result = simulate(nine_station, plan, replications=3, discard_weeks=1, jobs=1)
    page = open_report(write_simulation_report(result, tmp_path / "report.html"))
    facts = page.locator(".facts .value").all_inner_texts()
    assert facts[:2] == [f"{result.mean_wip:.1f}", "100"]
    wip, _, shares, _ = page.evaluate("[...document.querySelectorAll('.plot')].map(p => p.data)")
    assert wip[-1]["x"][-1] == 2
    assert wip[-1]["y"] == pytest.approx(result.wip.mean, rel=1e-5)
    assert shares[0]["y"] == result.bottlenecks
    assert [*map(sum, zip(*(bar["x"] for bar in shares), strict=True))] == pytest.approx([100] * 9)


@pytest.mark.slow
def test_the_comparison_report(open_report, nine_station, tmp_path):
    forecast = Forecast({"A": [40, 50, 45]}, std=4)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = compare(
            nine_station,
            forecast,
            policies=["fixed", "mrp"],
            plan=Plan({"A": [50, 50, 45]}),
            replications=8,
            jobs=1,
        )
    page = open_report(write_comparison_report(result, tmp_path / "report.html"))
    assert page.locator(".facts .value").first.inner_text() == result.cheapest
    gap = result.difference("mrp", "fixed")
    (bar,) = page.evaluate("document.querySelectorAll('.plot')[1].data")
    assert bar["x"] == pytest.approx([100 * gap.cost_at_target_share], rel=1e-5)
    assert bar["error_x"]["array"] == pytest.approx(
        [100 * gap.cost_at_target_share_halfwidth], rel=1e-5
    )
