"""The report of promised dates, in a browser."""

import pytest

from experiments.report.promises import write_promise_report
from fabsim import Plan, Snapshot, Start
from planning import Order, promise_dates
from tests.fabsim.fabs import make_fab


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fabsim.errors.FabplanWarning")
def test_the_orders_at_risk_come_first_and_names_stay_text(open_report, tmp_path):
    name = "<img src=x onerror=alert(1)>"
    fab = make_fab({"etch": 720}, [{"station": "etch", "scrap": 0.3}])
    start = Start(wip=Snapshot(lots=[{"lot": name, "product": "A", "step": 1}]))
    orders = [Order("safe", "A", 1, 0), Order(name, "A", 2, 0.1), Order("short", "A", 90, 30)]
    result = promise_dates(fab, Plan({"A": [14]}), orders, start=start, stock=1, replications=49)
    page = open_report(write_promise_report(result, tmp_path / "report.html"))
    assert page.locator("h2").first.inner_text() == "Orders at risk"
    risky, _, lots, _ = page.locator("table").all()
    assert risky.locator("td:first-child").all_inner_texts() == [name, "short"]
    assert f"{result.lots[0].scrap_chance:.1%}" in lots.inner_text()
    assert name in page.locator(".plot .ytick").all_text_contents()
