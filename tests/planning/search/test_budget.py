from planning import Budget, Forecast
from planning.evaluation.workload import workloads
from planning.search.budget import choose_effort
from tests.planning.delay_line import delay_fab


def effort(products, **budget):
    names = [f"P{number}" for number in range(products)]
    forecast = Forecast({name: [3] * 13 for name in names}, std=1)
    return choose_effort(forecast, workloads(delay_fab(7, names), forecast), Budget(**budget))


def test_many_products_get_a_smaller_search_unless_the_budget_says_otherwise():
    few, many = effort(12), effort(48)
    assert (few.population, many.population) == (75, 24)
    assert many.gradient_plans == few.gradient_plans
    pairs = [each.search_draws * each.search_replications for each in (few, many)]
    assert pairs[1] < pairs[0] / 3
    given = effort(48, population=60, generations=9, replications=500)
    assert (given.population, given.generations, given.replications) == (60, 9, 500)
