"""Draws for any record that owns a stream, in its fields `key` and `draws`."""

from fabsim.engine.clock import FOREVER
from fabsim.engine.compiled.layout import DRAWN_AHEAD, Record, Sim
from fabsim.engine.compiled.reference import called, inlined
from fabsim.engine.variates import LOGNORMAL, SETUP_STREAM, lognormal, variate
from fabsim.runtime.streams import normal, substream, uniform


@inlined
def draw(owner: Record, distribution: Record) -> float:
    """The owner's next random time, in ticks but not rounded."""
    owner.draws += 1
    return variate(distribution.family, distribution.a, distribution.b, owner.key, owner.draws)


@inlined
def work_drawn_ahead(sim: Sim, index: int, step: Record) -> int:
    """A job's time at a station with `one_time`. Blocks keep the maths off the critical path."""
    machine = sim.machines[index]
    place = machine.draws & (DRAWN_AHEAD - 1)
    if place == 0:
        _draw_block(sim, index, step)
    machine.draws += 1
    return int(sim.process_times[index * DRAWN_AHEAD + place])


@called
def _draw_block(sim: Sim, index: int, step: Record) -> None:
    key, first, distribution = sim.machines[index].key, sim.machines[index].draws + 1, step.process
    family, a, b, handling = distribution.family, distribution.a, distribution.b, step.handling
    times, row, drawn = sim.process_times, index * DRAWN_AHEAD, sim.scratch
    if family == LOGNORMAL:  # the usual distribution, in loops that are simple enough to vectorise
        for place in range(DRAWN_AHEAD):
            drawn[place] = normal(key, first + place)
        for place in range(DRAWN_AHEAD):
            drawn[place] = lognormal(a, b, drawn[place])
    else:
        for place in range(DRAWN_AHEAD):
            drawn[place] = variate(family, a, b, key, first + place)
    for place in range(DRAWN_AHEAD):
        times[row + place] = rounded(drawn[place] + handling)


@inlined
def rounded(span: float) -> int:
    return int(min(span, FOREVER) + 0.5)


@called
def draw_ticks(owner: Record, distribution: Record) -> int:
    return rounded(draw(owner, distribution))


@inlined
def draw_setup(machine: Record, time: Record) -> int:
    """The setup of the job whose process time the machine has just drawn."""
    key = substream(machine.key, SETUP_STREAM)
    return rounded(variate(time.family, time.a, time.b, key, machine.draws))


@inlined
def happens(owner: Record, chance: float) -> bool:
    owner.draws += 1
    return uniform(owner.key, owner.draws) < chance
