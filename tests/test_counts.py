"""From Python too, a count that is not whole is refused, and never rounded."""

from inspect import signature
from pathlib import Path

import pytest

import experiments
import fabsim
import metamodel
import planning
from fabsim import InputError, Plan, Start
from planning import control
from tests.stored import CAMPAIGN_V1, MODEL_V1, RESULT_V1

pytestmark = pytest.mark.filterwarnings("ignore::fabsim.FabplanWarning")


def calls(fab, folder):
    """Public callables that take counts, each with the other arguments that it needs."""
    plan, forecast = Plan({"A": [9] * 4}), planning.Forecast({"A": [9] * 4})
    simulator, model = fabsim.Simulator(fab), metamodel.load_model(MODEL_V1)
    profile = fabsim.Profile(plan, Start(), "even")
    network = control.read_network(Path(experiments.__file__).with_name("data") / "network.toml")
    smoothing = {"alpha": 0.5, "tn": 4, "tw": 4}
    rule = control.Replenishment(**smoothing)
    runs = {"seed": 0, "replications": 1}
    return [
        (Plan, [{"A": [9] * 10}], {}),
        (fabsim.Profile, [plan, Start(), "even"], {}),
        (fabsim.Design, [[profile]], {"replications": 1}),
        (fabsim.run_campaign, [fab, fabsim.Design([profile], 1), folder], {}),
        (fabsim.open_campaign, [CAMPAIGN_V1], {}),
        (fabsim.simulate, [fab, plan], {}),
        (simulator.run, [plan], {}),
        (simulator.begin, [], {}),
        (simulator.record, [plan], runs),
        (simulator.sample, [plan, Start()], runs),
        (model.sampler("flow").sample, [plan, Start()], runs),
        (model.sampler("moments").sample, [plan, Start()], runs),
        (metamodel.default_design, [fab], {}),
        (metamodel.li2015_design, [fab], {}),
        (metamodel.fit, [CAMPAIGN_V1], {"methods": ["moments"]}),
        (metamodel.validate, [fab, model], {}),
        (planning.Forecast, [{"A": [9]}], {}),
        (forecast.sample, [], runs),
        (planning.PlanningProblem, [fab, forecast], {}),
        (planning.evaluate, [simulator, plan, forecast], {}),
        (planning.optimize, [fab, forecast, model], {}),
        (planning.replan, [fab, forecast], {"previous": RESULT_V1 / "optimize"}),
        (planning.promise_dates, [fab, plan, [planning.Order("1", "A", 1)]], {}),
        (planning.compare, [fab, forecast], {}),
        (control.Imc, [], {}),
        (control.largest_pole, [control.Imc()], {}),
        (control.Replenishment, [], smoothing),
        (rule.step_response, [], {}),
        (control.Ddgpc, [rule], {}),
        (control.Ddgpc(rule).step_response, [], {}),
        (control.draw_demand, [network], {}),
        (control.tune_replenishment, [], {}),
    ]


def test_half_a_count_is_refused(nine_station, tmp_path):
    taken = []
    for function, arguments, options in calls(nine_station, tmp_path):
        for name, parameter in signature(function).parameters.items():
            if parameter.annotation in (int, int | None, "int", "int | None"):
                try:
                    function(*arguments, **options | {name: 2.5})
                    outcome = "taken"
                except InputError as error:
                    outcome = None if "2.5" in str(error) else str(error)
                except (TypeError, ValueError) as error:
                    outcome = repr(error)
                if outcome:
                    taken.append(f"{function.__qualname__}({name}): {outcome}")
    assert not taken, "\n".join(taken)
