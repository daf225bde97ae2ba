"""Draws for any record that owns a stream, in its fields `key` and `draws`."""

from fabsim.engine.clock import FOREVER
from fabsim.engine.compiled.layout import Record
from fabsim.engine.compiled.reference import called, inlined
from fabsim.engine.variates import variate
from fabsim.streams import uniform


@inlined
def draw(owner: Record, law: Record) -> float:
    """The owner's next random time, in ticks but not rounded."""
    owner.draws += 1
    return variate(law.family, law.a, law.b, owner.key, owner.draws)


@inlined
def rounded(span: float) -> int:
    return int(min(span, FOREVER) + 0.5)


@called
def draw_ticks(owner: Record, law: Record) -> int:
    return rounded(draw(owner, law))


@inlined
def happens(owner: Record, chance: float) -> bool:
    owner.draws += 1
    return uniform(owner.key, owner.draws) < chance
