"""Tiny scenes whose outcome can be worked out by hand, played on either engine."""

import pytest

from fabsim import Simulator, Snapshot, Start
from fabsim.engine.records import MACHINE_STATES
from fabsim.fab.calendar import Calendar
from tests.fabsim.fabs import make_fab

WEEK = 10_080
on_both_engines = pytest.mark.parametrize("engine", ["compiled", "simpy"])


def lot(at, product="A", **fields):
    """One lot, released at this minute."""
    return {"product": product, "start": at, "gap": 0, "count": 1, **fields}


def play(engine, stations, route, lots=(), *, wip=(), down=(), weeks=1, seed=0, changes=(), **more):
    """Lots are given by `lot` or by their minute, and are numbered in order of release."""
    streams = [
        {"name": f"lot {number}", **(entry if isinstance(entry, dict) else lot(entry))}
        for number, entry in enumerate(lots)
    ]
    fab = make_fab(stations, route, streams=streams, **more)
    held = [{"lot": f"wip {number}", "product": "A", **entry} for number, entry in enumerate(wip)]
    start = Start(
        wip=Snapshot(lots=held, down=down), calendar=Calendar(changes=changes) if changes else None
    )
    simulator = Simulator(fab, engine=engine)
    return simulator.run(None, start, weeks=weeks, seed=seed, replication=0, trace=True)


def by_lot(run, column="finished", step=None):
    """A column of the trace in the order of the lots: at their last step, or at `step`."""
    rows = run.trace[run.trace["last"] if step is None else run.trace["step"] == step]
    return rows[rows["lot"].argsort(kind="stable")][column].tolist()


def minutes(run, station=0, *, machines=1, weeks=1):
    """The machine minutes in each state that took any."""
    spent = run.by_station.shares[station] * WEEK * weeks * machines
    return {
        state: round(time, 6) for state, time in zip(MACHINE_STATES, spent, strict=True) if time
    }
