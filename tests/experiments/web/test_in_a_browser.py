"""The page as a planner uses it, in headless Chromium."""

import json
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

import fabsim
import planning
from experiments.bench.what_if import write_chase_result
from tests.experiments.report.conftest import browser  # noqa: F401
from tests.experiments.web.test_scenarios import DATA
from tests.stored import MODEL_V1

pytestmark = pytest.mark.slow

MARKUP = '<img src=x onerror="alert(1)"></script>%{y}'


@pytest.fixture
def page(browser):  # noqa: F811
    """The test fails if the page errs, opens a dialog or asks for anything but its server."""
    context = browser.new_context(viewport={"width": 1366, "height": 900})
    context.grant_permissions(["clipboard-read", "clipboard-write"])
    context.set_default_timeout(120_000)  # a first run compiles
    page, faults = context.new_page(), []
    own = ("http://127.0.0.1:", "blob:", "data:")
    page.on("pageerror", faults.append)
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda ask: ask.url.startswith(own) or faults.append(ask.url))
    page.on("console", lambda entry: "Security Policy" in entry.text and faults.append(entry.text))
    yield page
    context.close()
    assert not faults


@contextmanager
def command(*arguments):
    """`fabplan serve`, until Ctrl-C."""
    words = [sys.executable, "-m", "experiments", "serve", *map(str, arguments), "--json"]
    # A run in the background ignores Ctrl-C, and so would the server. A handler is not inherited.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    server = subprocess.Popen(words, stdout=subprocess.PIPE, text=True)
    signal.signal(signal.SIGINT, before)
    with server:
        try:
            yield json.loads("".join(server.stdout.readline() for _ in range(4)))["url"]
        finally:
            server.terminate() if sys.platform == "win32" else server.send_signal(signal.SIGINT)
    assert server.returncode == 0 or sys.platform == "win32"


def figures(page, kind="number"):
    """Cost and fill rate, once they are those of the inputs on show."""
    page.wait_for_selector("body[data-state=current]")
    return [float(page.get_attribute(f"#{key}", f"data-{kind}")) for key in ("cost", "fill")]


def column(page, table):
    return [cell.input_value() for cell in page.locator(f"[id^={table}-][id$='-0']").all()]


def paste(page, cell, text):
    page.click(cell)
    page.evaluate("text => navigator.clipboard.writeText(text)", text)
    page.keyboard.press("ControlOrMeta+v")


def test_a_planners_session(page, folder, fabplan, tmp_path):
    options = folder, "--replications", 16, "--jobs", 1
    with command(*options) as url:
        page.goto(url)
        recommended = figures(page)
        page.click("#starts-0-0")
        page.keyboard.type("71\n")
        assert figures(page)[0] > recommended[0]
        page.keyboard.press("ControlOrMeta+z")
        assert figures(page) == recommended
        page.click("#redo")

        paste(page, "#starts-2-0", "40\t48,5\r\n45\tlots\r\n")
        page.wait_for_selector("#demand-3-0.bad")
        assert "'lots' is not a number" in page.inner_text("#grid-error")
        assert page.get_attribute("body", "data-state") == "refused"
        page.fill("#demand-3-0", "58")
        figures(page)
        assert column(page, "starts") == ["71", "60", "40", "45"]
        assert column(page, "demand") == ["50", "60", "48.5", "58"]

        page.select_option("#change-station", value="S4")
        page.select_option("#change-from", index=1)
        page.click("#change button")
        assert page.inner_text("#changes").startswith("S4: 1 down, week 2")
        page.get_by_label("Lock week 1").click()
        figures(page)

        page.click("#optimise")
        page.click("#job-cancel")
        page.wait_for_selector("#message:has-text('Cancelled')")
        page.click("#optimise")
        page.wait_for_selector("#job:visible")
        # The page answers during the search, whose plan then does not replace the edit unasked.
        page.fill("#starts-3-0", "46")
        figures(page)
        assert page.is_visible("#job")
        page.get_by_text("Take its plan").click()
        quick, starts = figures(page), column(page, "starts")
        assert starts[0] == "71" and starts[1:] != ["60", "40", "45"]

        (orders := tmp_path / "orders.csv").write_text("order,due week,qty\neasy,1,some\n")
        page.set_input_files("#orders", orders)
        error = page.wait_for_selector("#orders-error:visible").inner_text()
        assert error.startswith("orders.csv, row 2, column 'qty': 'some' is not a number")
        orders.write_text("order,due week,qty\neasy,1,20\nhuge,2,170\n")
        page.set_input_files("#orders", orders)
        page.wait_for_selector("#orders-text:has-text('2 orders')")
        page.click("#confirm")
        page.wait_for_selector("#cost.confirmed")
        confirmed = figures(page, "confirmed")
        page.fill("#name", MARKUP)
        page.keyboard.press("Enter")
        shown = page.wait_for_selector("#command:visible").inner_text().splitlines()
        with page.expect_download() as download:
            page.get_by_text("Download the plan").click()
        download.value.save_as(tmp_path / "plan.csv")

    with command(*options) as url:
        page.goto(url)
        assert figures(page) == recommended
        page.locator("#scenarios tr", has_text=MARKUP).get_by_text("Open").click()
        assert (figures(page), figures(page, "confirmed")) == (quick, confirmed)
        assert column(page, "starts") == starts
        assert page.is_visible("#starts-0-0.locked")
        # Week 1 starts 71 lots, and with its bottleneck halved, week 2 can add 63 at most.
        assert page.locator("#at-risk td:first-child").all_inner_texts() == ["huge"]

    (tmp_path / "demand.csv").write_text("week,demand,std\n1,50,4\n2,60,4\n3,48.5,4\n4,58,4\n")
    (tmp_path / "calendar.csv").write_text("from,to,station,machines\n2,2,S4,-1\n")
    inputs = [f"--{name}={tmp_path / name}.csv" for name in ("plan", "demand", "calendar")]
    inputs += ["--stock", 10, "--demand-ar", 0.3, "--jobs", 1, "--json"]
    for expected, model, line in (
        (quick, ["--model", MODEL_V1], shown[1]),
        (confirmed, [], shown[2]),
    ):
        result = fabplan("evaluate", "nine-station", *inputs, *model, *line.split()[-4:]).json
        assert [result["mean_cost"], result["fill_rate"]] == pytest.approx(expected, rel=1e-12)


def test_a_late_answer_is_never_shown(page, client):
    page.goto(client.address.url)
    recommended, held = figures(page), []
    page.route("**/api/evaluate", lambda route: held.append(route))

    def answer_next():
        while not held:
            page.wait_for_timeout(10)
        held.pop().continue_()

    for lots in ("70", "80", "90"):
        page.fill("#starts-1-0", lots)
    with page.expect_request("**/api/evaluate"):
        answer_next()
    assert page.get_attribute("body", "data-state") == "waiting"
    assert float(page.get_attribute("#cost", "data-number")) == recommended[0]
    answer_next()

    last = client.ask("evaluate", scenario=client.scenario(starts=[[50], [90], [50], [55]]))
    assert figures(page)[0] == last["quick"]["cost"]["number"]
    assert not held


def test_names_stay_text_and_a_tablet_needs_no_scrolling_sideways(page, serve, tmp_path):
    names = [MARKUP, *"BCDE"]
    fab = fabsim.Fab(
        name=MARKUP,
        station=[{"name": MARKUP, "process": 60}],
        product=[{"name": name, "route": [MARKUP]} for name in names],
    )
    forecast = planning.Forecast({name: [20, 20] for name in names}, labels=[MARKUP, "later"])
    write_chase_result(tmp_path, planning.PlanningProblem(fab, forecast))
    page.set_viewport_size({"width": 820, "height": 1100})
    page.goto(serve(tmp_path).address.url)
    page.click("[data-table=demand]")
    paste(page, "#demand-0-3", "1\t2\t3")
    assert "1 by 3 cells, but 2 by 2 are left" in page.inner_text("#grid-error")
    paste(page, "#demand-0-0", "5\t6\n7\t8")
    page.select_option("#product", index=2)
    figures(page)

    assert page.evaluate("document.querySelector('.plot').data[1].y") == [6, 8]
    assert page.locator("main img").count() == 0
    for place in ("h1", "#grid", "#peak", "#products", ".plot >> nth=3 >> .legend"):
        assert MARKUP in page.text_content(place)
    assert page.evaluate("document.documentElement.scrollWidth") == 820


def test_uploaded_files_are_planned(page, serve, tmp_path):
    page.goto(serve(tmp_path / "plans", replications=12).address.url)
    (demand := tmp_path / "demand.csv").write_text("week,demand\n1,60\n2,\n")
    page.click("summary")
    for field, path in (
        ("fab", DATA.parents[1] / "fabsim/data/nine-station.toml"),
        ("demand", demand),
        ("model", MODEL_V1),
    ):
        page.set_input_files(f"#{field}", path)
    page.fill("#stock", "10")
    page.get_by_text("Make the plan").click()
    error = page.wait_for_selector("#demand-error:visible").inner_text()
    assert error.startswith("demand.csv, row 3, column 'demand': the cell is empty")

    page.select_option("#blank_is_zero", "true")
    page.get_by_text("Make the plan").click()

    confirmed = figures(page, "confirmed")
    (made,) = (tmp_path / "plans").iterdir()
    best = json.loads((made / "result.json").read_text())["best"]
    assert confirmed == [best["mean_cost"], best["fill_rate"]]
    assert column(page, "demand") == ["60", "0"] and (made / "report.html").is_file()
    page.get_by_text("Other plans").click()
    page.wait_for_selector(f"a:has-text('{made.name}')")
