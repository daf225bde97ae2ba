import pytest

from fabsim import FabplanWarning, InputError, Plan, read_plan, read_snapshot
from planning import read_forecast
from planning.result_folder import write_result

pytestmark = pytest.mark.filterwarnings("error")


def write(folder, lots):
    plan = Plan({"Gerät": lots})
    result = {"weeks": list(plan.labels), "best": {"releases": plan.by_product()}}
    return write_result(folder, plan, result)[0]


def test_a_plan_that_nobody_touched_is_replaced(tmp_path):
    write(tmp_path, [1, 2])
    assert write(tmp_path, [3]).read_text("utf-8-sig") == "week,product,lots\n1,Gerät,3\n"
    assert sorted(file.name for file in tmp_path.iterdir()) == ["plan.csv", "result.json"]


@pytest.mark.parametrize("earlier_result", [True, False])
def test_a_users_own_plan_is_set_aside(tmp_path, earlier_result):
    if earlier_result:
        write(tmp_path, [1, 2])
    (tmp_path / "plan.csv").write_text("week,lots\n1,9\n")
    with pytest.warns(FabplanWarning, match="kept as plan-yours"):
        write(tmp_path, [3])
    assert [file.read_text() for file in tmp_path.glob("plan-yours-*")] == ["week,lots\n1,9\n"]


@pytest.mark.parametrize("read", [read_plan, read_forecast, read_snapshot])
def test_a_fabs_name_in_place_of_the_fab_is_refused(read):
    with pytest.raises(InputError, match="load_fab"):
        read("table.csv", "fab.toml")
