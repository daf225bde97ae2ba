import pytest

from fabsim import Plan, Simulator, Start
from planning import Costs, Forecast, evaluate


@pytest.fixture
def run(fabplan, tmp_path):
    plan, demand = tmp_path / "plan.csv", tmp_path / "forecast.csv"
    plan.write_text("week,lots\n1,90\n2,100\n")
    demand.write_text("week,demand,std\n1,85,6\n2,95,6\n")
    files = "--plan", plan, "--demand", demand
    return lambda *more: fabplan("evaluate", "nine-station", *files, "--jobs", 1, *more)


def test_the_options_reach_the_evaluation(run, nine_station, tmp_path):
    (tmp_path / "costs.csv").write_text("week,stock_cost\n1,10\n2,30\n3,99\n")
    printed = run(
        *("--release", "poisson", "--warm-up", 0.5, "--stock", -7, "--wip-cost", "A=3"),
        *("--costs", tmp_path / "costs.csv", "--deliveries-per-week", 5, "--demand-ar", -0.5),
        *("--demand-arch", 0.2, "--demand-garch", 0.4, "--replications", 20, "--seed", 4, "--json"),
    ).json
    expected = evaluate(
        Simulator(nine_station, release="poisson"),
        Plan({"A": [90, 100]}),
        Forecast({"A": [85, 95]}, std=6, deliveries_per_week=5, ar=-0.5, arch=0.2, garch=0.4),
        start=Start(warm_up=0.5),
        costs=Costs(wip=3, stock=[10, 30]),
        stock=-7,
        replications=20,
        seed=4,
    )
    for key in ("mean_cost", "std_cost", "fill_rate"):
        assert printed[key] == getattr(expected, key)
        assert printed[f"{key}_halfwidth"] == getattr(expected, f"{key}_halfwidth")
    assert (printed["replications"], printed["method"]) == (20, "des")


def test_it_says_which_method_it_took(run, nine_station_model_file, nine_station_model):
    options = "--replications", 20, "--model", nine_station_model_file
    assert f"the {nine_station_model.best('even')} metamodel" in run(*options).out
    assert "the simulator" in run(*options, "--method", "des").out
    assert (
        run(*options, "--method", "moments", "--release", "poisson", "--json").json["method"]
        == "moments"
    )


def test_one_replication_has_no_interval(run):
    assert run("--replications", 1, "--json").json["mean_cost_halfwidth"] is None
    assert "nan" not in run("--replications", 1).out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--method", "flow"), "needs --model"),
        (("--model", "nowhere.json"), "nowhere.json"),
        (("--wip-cost", "-3"), "WIP cost is -3"),
        (("--stock-cost", "12,5"), "--stock-cost is '12,5'"),
        (("--stock", "B=4"), "unknown product 'B'"),
        (("--stock", "A=4,A=5"), "each product once"),
        (("--stock", "nan"), "stock is 'nan'"),
        (("--precision", 0), "precision is 0"),
        (("--deliveries-per-week", 0), "deliveries per week is 0"),
        (("--demand-arch", 0.6, "--demand-garch", 0.6), "sum below 1"),
    ],
)
def test_bad_options_get_one_line(run, options, message):
    assert message in run(*options).error


@pytest.mark.parametrize(
    ("plan", "demand", "left_out"),
    [
        ("1,90\n2,100\n", "1,85\n2,95\n3,500\n4,9\n", "the forecast's weeks 3 to 4"),
        ("1,90\n2,100\n3,7\n", "2026-01-05,85\n2026-01-12,95\n", "the plan's week 3"),
        (
            "WW04,7\nWW05,90\nWW06,100\n",
            "WW05,85\nWW06,95\nWW07,500\nWW08,9\n",
            "the plan's week WW04 and the forecast's weeks WW07 to WW08",
        ),
    ],
)
def test_tables_of_different_length_give_the_result_of_their_shared_weeks(
    run, tmp_path, plan, demand, left_out
):
    def result(plan, demand):
        weeks = [row.split(",")[0] for row in demand.split()]
        costs = "".join(f"{week},{10 * n},200\n" for n, week in enumerate(weeks, 1))
        (tmp_path / "plan.csv").write_text(f"week,lots\n{plan}")
        (tmp_path / "forecast.csv").write_text(f"week,demand\n{demand}")
        for name, header in (("costs", "stock_cost,wip_cost"), ("limits", "min,max")):
            (tmp_path / f"{name}.csv").write_text(f"week,{header}\n{costs}")
        tables = "--costs", tmp_path / "costs.csv", "--limits", tmp_path / "limits.csv"
        return run(*tables, "--replications", 3, "--json")

    cut, alike = result(plan, demand), result("1,90\n2,100\n", "1,85\n2,95\n")
    assert f"leaves out {left_out}\n" in cut.err
    for key in ("mean_cost", "fill_rate"):
        assert cut.json[key] == alike.json[key]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,85\n3,95\n", "week 2"),
        ("0,70\n1,85\n2,95\n", "also has week '0'"),
        ("1,85\n2,-4\n", "-4"),
    ],
)
def test_a_bad_forecast_gets_one_line(run, tmp_path, rows, message):
    (tmp_path / "forecast.csv").write_text("week,demand\n" + rows)
    assert message in run().error
