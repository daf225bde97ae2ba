"""The plan report, driven in a browser."""

import datetime
import shlex
import warnings

import pytest

from experiments import write_plan_report
from fabsim import Fab, Simulator, read_plan
from planning import Forecast, optimize

NAMES = ["=1+1 </script><img src=x onerror=alert(1)>", "<b>B</b> &amp; %{x} $(date)"]
FAB = Fab(
    name="<i>fab</i>",
    interval=1440,
    stations=[{"name": "<u>etch</u>", "process": {"distribution": "exponential", "mean": 500}}],
    products=[{"name": name, "route": ["<u>etch</u>"]} for name in NAMES],
)
COMMAND = ["fabplan", "optimize", "my fab; $(date).toml", "--seed", "7"]


def search(forecast, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        effort = {"population": 6, "generations": 1, "finalists": 4, "replications": 20}
        return optimize(FAB, forecast, Simulator(FAB), seed=7, jobs=1, **effort | options)


def feasible():
    demand = {NAMES[0]: [4, 6, 8, 5], NAMES[1]: [3, 3, 4, 4]}
    return search(Forecast(demand, std=1, labels=["WW51", "WW52", "WW01", "WW02"]), fill_rate=0.9)


def overloaded():
    days = [str(datetime.date(2026, 1, 5) + datetime.timedelta(7 * week)) for week in range(52)]
    demand = {NAMES[0]: [10 + week % 9 for week in range(52)], NAMES[1]: [8] * 52}
    return search(Forecast(demand, labels=days), replications=1)


@pytest.fixture(scope="module")
def result():
    return feasible()


@pytest.fixture(scope="module")
def report(result, tmp_path_factory):
    return write_plan_report(
        result, tmp_path_factory.mktemp("plan") / "report.html", command=COMMAND
    )


def series(page):
    """What the weekly figures show, by name."""
    traces = "[...document.querySelectorAll('.plot')].slice(1).flatMap(plot => plot.data)"
    return page.evaluate(f"Object.fromEntries({traces}.map(trace => [trace.meta, trace.y]))")


def assert_shows(page, finalist):
    facts = page.locator(".facts:visible .value").all_inner_texts()
    assert facts[0] == f"{finalist.plan.lots.sum():.0f} lots"
    assert facts[1:3] == [f"{finalist.mean_cost:,.0f}", f"{finalist.fill_rate:.2%}"]
    shown, weekly = series(page), finalist.simulated.weekly
    assert shown["starts"] == finalist.plan.lots.sum(1).tolist()
    assert shown["wip_high"] == pytest.approx(weekly.wip.high, abs=0.006)
    assert shown["stock_low"] == pytest.approx(weekly.stock.low, abs=0.006)
    assert shown["shortage"] == pytest.approx([100 * p for p in weekly.shortage_chance], abs=0.006)
    # A lot takes 500 of the week's 10,080 minutes.
    assert shown["load"] == pytest.approx(finalist.plan.lots.sum(1) * 500 / 100.8, abs=0.006)


def test_the_decision_and_the_choice_of_another_plan(open_report, report, result, tmp_path):
    page = open_report(report)
    best = result.plans.index(result.recommended)
    assert page.locator(".headline:visible").inner_text().startswith(f"Take plan {best + 1}:")
    assert_shows(page, result.recommended)
    assert page.locator(".plot").first.bounding_box()["y"] < 600

    marker = page.locator(".choosable .scatterlayer .trace:has(.errorbar) .point").last
    box = marker.bounding_box()
    page.mouse.click(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    page.locator(f"[data-plan='{len(result.plans) - 1}'] .headline").wait_for()
    assert "more than the recommended plan" in page.locator(".headline:visible").inner_text()
    assert_shows(page, result.plans[-1])

    page.locator("#plan").press("ArrowUp")
    assert_shows(page, result.plans[-2])
    page.locator("#product").select_option(index=2)
    assert series(page)["starts"] == result.plans[-2].releases[NAMES[1]]
    assert series(page)["demand"] == [3, 3, 4, 4]

    with page.expect_download() as download:
        page.get_by_role("button", name="Save as CSV").click()
    download.value.save_as(tmp_path / "saved.csv")
    saved = read_plan(tmp_path / "saved.csv", FAB)
    assert saved.by_product() == result.plans[-2].releases
    assert saved.labels == ("WW51", "WW52", "WW01", "WW02")
    assert ",=" not in (tmp_path / "saved.csv").read_text()


def test_names_stay_text_and_the_page_fits_a_phone_and_paper(open_report, report):
    page = open_report(report)
    assert page.locator("h1").inner_text() == "Release plan for <i>fab</i>"
    assert page.locator("#product option").all_inner_texts()[1:] == NAMES
    assert page.locator("main").locator("img, b, i, u").count() == 0
    assert shlex.split(page.locator("pre").inner_text()) == COMMAND

    fits = """() => document.documentElement.scrollWidth <= innerWidth &&
        [...document.querySelectorAll('.plot')].every(p => p.layout.width === p.clientWidth)"""
    page.set_viewport_size({"width": 360, "height": 700})
    page.wait_for_function(fits)
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 688, "height": 1000})
    page.wait_for_function(fits)
    assert page.locator("#save").is_hidden()
    assert page.evaluate(
        "[...document.querySelectorAll('.scroll')].every(t => t.scrollWidth <= t.clientWidth)"
    )


@pytest.mark.slow
def test_a_year_in_which_no_plan_meets_the_target(open_report, tmp_path):
    result = overloaded()
    page = open_report(write_plan_report(result, tmp_path / "report.html"))
    assert page.locator(".headline:visible").inner_text().startswith("No plan meets the fill rate")
    assert "which gives no interval" in page.locator(".facts:visible").inner_text()
    assert "lots behind demand" in page.locator(".notice:visible").all_inner_texts()[0]
    assert len(series(page)["starts"]) == 52
    assert "nan" not in page.locator("main").inner_text().lower()
