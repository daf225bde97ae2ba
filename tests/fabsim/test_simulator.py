"""The simulator's interface: random numbers, limits, users' rules and bad input."""

import copy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from fabsim import Fab, InputError, Plan, Simulator, Snapshot, Start, limits
from fabsim.engine.records import cycle_time_quantiles
from tests.fabsim.engine.comparing import assert_same

EMPTY, WARM = Start(warm_up=0), Start(warm_up=0.8)
PLAN = Plan({"A": [90, 110]})


def one_station(process=60, **product):
    stations = [{"name": "s", "process": process}]
    return Fab(name="f", stations=stations, products=[{"name": "A", "route": ["s"], **product}])


@pytest.fixture(scope="module")
def poisson(nine_station):
    return Simulator(nine_station, release="poisson")


def test_chunks_and_threads_give_the_same_paths(poisson):
    def chunk(first):
        return poisson.sample(PLAN, WARM, seed=7, replications=5, first=first).wip

    with ThreadPoolExecutor(3) as pool:
        chunks = np.concatenate(list(pool.map(chunk, range(0, 30, 5))))
    np.testing.assert_array_equal(chunks, poisson.sample(PLAN, WARM, seed=7, replications=30).wip)
    assert len(np.unique(chunks, axis=0)) == 30


def test_plans_share_their_warm_up_and_their_common_weeks(poisson):
    same, other = (
        poisson.record(Plan({"A": lots}), WARM, seed=0, replications=10).wip
        for lots in ([90, 110], [90, 40, 7])
    )
    np.testing.assert_array_equal(same[:, :85], other[:, :85])


def test_common_random_numbers_sharpen_a_comparison_of_plans(poisson):
    def mean_wip(lots, seed):
        paths = poisson.sample(Plan({"A": [lots] * 4}), WARM, seed=seed, replications=100)
        return paths.wip.mean(axis=(1, 2))

    base = mean_wip(100, 0)
    assert (mean_wip(102, 0) - base).var() < (mean_wip(102, 1) - base).var() / 10


def test_a_copy_of_a_simulator_prepares_its_own_starts(poisson):
    first = poisson.run(PLAN, WARM)
    assert_same(copy.deepcopy(poisson).run(PLAN, WARM), first)


def test_a_run_goes_on_from_its_own_snapshot():
    """Nothing is random here, so the second week can be repeated from the first week's end."""
    simulator = Simulator(one_station(100, due_in=500))
    run = simulator.begin(EMPTY)
    run.advance({"A": 120})
    snapshot = run.snapshot()
    assert [lot.remaining for lot in snapshot.lots] == [None] * 19 + [20]
    again = simulator.begin(Start(wip=snapshot))
    assert_same(again.advance([130]), run.advance([130]))
    assert len({lot.lot for lot in again.snapshot().lots}) == again.wip.sum() == 49


def test_the_tables_grow_with_an_overload():
    fab, plan = one_station(), Plan({"A": [1500, 0]})
    compiled, simpy = (
        Simulator(fab, engine=e).run(plan, EMPTY, trace=True) for e in ("compiled", "simpy")
    )
    assert_same(compiled, simpy)
    assert compiled.wip[-1, 0] == 1500 - 335
    assert_same(Simulator(fab).record(plan, EMPTY, seed=0, replications=2).row(1), compiled)


def test_too_many_lots_in_process_are_refused():
    with pytest.raises(InputError, match=f"more than {limits.MAX_LOTS_IN_PROCESS:,} lots"):
        Simulator(one_station()).run(Plan({"A": [600_000] * 2}), EMPTY)


@pytest.mark.parametrize("engine", ["compiled", "simpy"])
def test_times_of_zero_and_of_centuries_end(engine):
    rework = {"station": "s", "rework": {"probability": 0.9, "to_step": 1}}
    instant = Simulator(one_station(0, route=["s", rework]), engine=engine).run(PLAN, EMPTY)
    assert instant.departures.sum() == 200
    assert instant.by_stream.longest[0] == 0
    endless = Simulator(one_station(1e12), engine=engine).run(PLAN, EMPTY)
    assert endless.wip[-1, 0] == 200
    assert endless.by_station.shares[0].tolist() == [1, 0, 0, 0, 0]


def test_a_trace_can_be_taken_block_by_block(poisson):
    plan, blocks = Plan({"A": [100] * 7}), []
    assert poisson.run(plan, WARM, trace=blocks.append).trace is None
    assert len(blocks) > 1
    assert_same(np.concatenate(blocks), poisson.run(plan, WARM, trace=True).trace)


def test_a_trace_longer_than_the_kernels_buffer_is_whole():
    trace = Simulator(one_station(0.1)).run(Plan({"A": [80_000]}), EMPTY, trace=True).trace
    np.testing.assert_array_equal(trace["lot"], np.arange(80_000))


def test_cycle_time_quantiles_match_the_trace(poisson):
    run = poisson.run(Plan({"A": [105] * 40}), WARM, trace=True)
    done, totals, levels = run.trace[run.trace["last"]], run.by_stream, [0, 0.05, 0.5, 0.95, 1]
    estimated = cycle_time_quantiles(
        totals.histogram[0], totals.shortest[0], totals.longest[0], levels
    )
    exact = np.quantile(done["finished"] - done["released"], levels, method="inverted_cdf")
    np.testing.assert_allclose(estimated, exact, rtol=0.008)


def test_a_users_rule_ranks_the_queue():
    lots = [{"lot": f"L{w}", "product": "A", "step": 1, "wafers": w} for w in (3, 1, 2)]
    fab = one_station(route=[{"station": "s", "per": "wafer"}])
    shortest_first = Simulator(fab, engine="simpy", rule=lambda lot: lot.process_time)
    trace = shortest_first.run(Plan({"A": [0]}), Start(wip=Snapshot(lots=lots)), trace=True).trace
    assert trace[["lot", "finished"]].tolist() == [(1, 60), (2, 180), (0, 360)]


def test_the_default_keys_as_a_users_rule_give_the_default_run(nine_station):
    def rule(lot):
        return -lot.priority, lot.setup_time, lot.arrived

    own = Simulator(nine_station, engine="simpy", rule=rule).run(PLAN, EMPTY, trace=True)
    assert_same(own, Simulator(nine_station).run(PLAN, EMPTY, trace=True))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fab: Simulator("nine-station"), "load_fab"),
        (lambda fab: Simulator(fab, release="Poison"), "did you mean 'poisson'"),
        (lambda fab: Simulator(fab, engine="fast"), "engine is 'fast'"),
        (lambda fab: Simulator(fab, rule=len), "needs engine='simpy'"),
        (lambda fab: Simulator(fab, engine="simpy", rule="fifo"), "give a function"),
        (lambda fab: Simulator(fab, engine="simpy", rule=lambda _: None).run(PLAN), "gave None"),
        (lambda fab: Simulator(fab).run(), "give a plan"),
        (lambda fab: Simulator(fab).run({"A": [1]}), "use Plan"),
        (lambda fab: Simulator(fab).run(PLAN, 0.8), "use Start"),
        (lambda fab: Simulator(fab).run(Plan({"B": [1]})), "unknown product 'B'"),
        (lambda fab: Simulator(fab).run(PLAN, weeks=3), "weeks is 3"),
        (lambda fab: Simulator(fab).run(weeks=0), "weeks is 0"),
        (lambda fab: Simulator(fab).run(PLAN, discard_weeks=2), "discard_weeks is 2"),
        (lambda fab: Simulator(fab).run(PLAN, seed=-1), "seed is -1"),
        (lambda fab: Simulator(fab).run(PLAN, replication=0.5), "number is 0.5"),
        (lambda fab: Simulator(fab).run(PLAN, zones=-1), "zones is -1"),
        (lambda fab: Simulator(fab).record(PLAN, seed=0, replications=0), "replications is 0"),
        (lambda fab: Simulator(fab).record(PLAN, seed=0, replications=10**7), "fewer at a time"),
        (lambda fab: Simulator(fab).begin(products=["B"]), "unknown product 'B'"),
        (lambda fab: Simulator(fab).begin().advance({"a": 1}), "did you mean 'A'"),
        (lambda fab: Simulator(fab).begin().advance([1, 2]), "one number of lots"),
        (lambda fab: Simulator(fab).begin().advance([np.nan]), "is nan"),
        (lambda fab: Simulator(fab).begin(products=[]).advance([1]), "keeps its own streams"),
        (lambda fab: Simulator(one_station(1e-6)).run(PLAN, WARM), "start empty"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(one_station())
