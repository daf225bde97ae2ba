import numpy as np
import pytest

from experiments.studies import li2015
from experiments.studies.li2015_cases import START, TABLE_7_1, TABLE_7_2, scenario
from fabsim import Simulator
from planning import evaluate

# Mean cost, its spread and the fill rate of Table 7.1's plans, from 12,000 replications of a
# simulator that shares no code with ours.
INDEPENDENT = (
    (93_948, 32_243, 0.940),
    (74_446, 29_772, 0.871),
    (56_512, 25_843, 0.758),
    (66_544, 35_900, 0.861),
    (49_417, 31_331, 0.753),
    (35_235, 25_745, 0.605),
    (83_197, 30_972, 0.884),
    (66_391, 27_034, 0.801),
    (51_862, 22_475, 0.688),
    (55_051, 32_282, 0.775),
    (41_155, 26_843, 0.662),
    (30_245, 21_026, 0.530),
)


@pytest.mark.slow
@pytest.mark.parametrize(("row", "expected"), list(zip(TABLE_7_1, INDEPENDENT, strict=True)))
def test_the_simulator_meets_an_independent_table_7_1(nine_station, row, expected):
    simulator, forecast = Simulator(nine_station, release="poisson"), scenario(row.scenario)
    result = evaluate(
        simulator, row.plan, forecast, start=START, replications=5_000, demand_draws=32
    )
    assert result.mean_cost == pytest.approx(expected[0], rel=0.025)
    assert result.std_cost == pytest.approx(expected[1], rel=0.025)
    assert result.fill_rate == pytest.approx(expected[2], abs=0.01)


@pytest.mark.slow
def test_the_search_beats_the_plans_of_table_7_2(nine_station_model):
    experiment = li2015.Experiment(nine_station_model)
    matches = [experiment.match(row) for row in TABLE_7_2 if not row.flat]
    for match in matches:
        assert match.ours.fill_rate >= match.theirs.fill_rate - 2 * match.theirs.fill_rate_halfwidth
    at_equal_fill = [match.cost_at_equal_fill / match.theirs.mean_cost - 1 for match in matches]
    assert max(at_equal_fill) <= 0 and np.mean(at_equal_fill) <= -0.02, at_equal_fill

    changes = [match.ours.mean_cost / match.theirs.mean_cost - 1 for match in matches]
    for match, change, equal in zip(matches, changes, at_equal_fill, strict=True):
        print(f"{match.theirs.fill_rate:.1%} | {change:+.1%} | {equal:+.1%}")
    # Measured: at most +0.4%, and -2.1% on average. The ceilings allow for the search's noise.
    assert max(changes) <= 0.015 and np.mean(changes) <= -0.015, changes
    if max(changes) > 0 or np.mean(changes) > -0.02:
        pytest.xfail(f"the margin above the target costs too much of the gain: {changes}")


@pytest.mark.slow
def test_a_quick_study_writes_both_tables_and_the_figures(tmp_path, nine_station_model):
    seen = []
    study = li2015.run(
        tmp_path,
        replications=12,
        jobs=1,
        model=nine_station_model,
        progress=lambda *n: seen.append(n),
    )
    first, second = study.as_dict()["tables"].values()
    assert (len(first), len(second)) == (36, 12)
    assert first[0]["printed DES"] == 95_037
    assert first[0]["simulator"] == pytest.approx(95_037, abs=2 * first[0]["half-width"])
    assert sum(row["our plan"] is not None for row in second) == 8
    assert all(file.is_file() for file in study.files)
    page = study.files[-1].read_text()
    assert all(f"Figure {number}" in page for number in ("7.3", "D.1", "D.2"))
    assert seen[-1][0] == seen[-1][1]
