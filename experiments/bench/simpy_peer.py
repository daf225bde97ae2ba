"""The baseline: a lean, plain SimPy model.

It has one process for each machine and none for lots, since a lot is only the number of its next
step. Failures follow the clock whatever the machine does, so they are worked into a job's length
and cost no events or interrupts.
"""

import math
import random
from collections.abc import Generator
from functools import partial
from typing import Any

import simpy

from experiments.bench.line import Line, PeerStation, ReplicationTotals

Process = Generator[simpy.Event, Any, None]


def run_simpy(line: Line, replications: int, seed: int) -> list[ReplicationTotals]:
    """Replications of `line` on one core."""
    rng = random.Random(seed)
    return [_Shop(line, rng).run() for _ in range(replications)]


class _Shop:
    def __init__(self, line: Line, rng: random.Random) -> None:
        self.line, self.rng = line, rng
        self.env = simpy.Environment()
        self.queues = [simpy.Store(self.env) for _ in line.stations]
        self.queue_of_step = [self.queues[station] for station in line.route]
        self.lot_steps = 0
        self.lot_minutes = 0.0  # each lot counts until the horizon, less what follows its exit

    def run(self) -> ReplicationTotals:
        self.env.process(self.release())
        for station, queue in zip(self.line.stations, self.queues, strict=True):
            for _ in range(station.machines):
                self.env.process(self.machine(station, queue))
        self.env.run(self.line.horizon)
        return ReplicationTotals(self.lot_steps, self.lot_minutes / self.line.horizon)

    def release(self) -> Process:
        while True:
            yield self.env.timeout(self.rng.expovariate(1 / self.line.gap))
            self.lot_minutes += self.line.horizon - self.env.now
            self.queue_of_step[0].put(0)

    def machine(self, station: PeerStation, queue: simpy.Store) -> Process:
        env, rng, queue_of_step = self.env, self.rng, self.queue_of_step
        last_step = len(queue_of_step) - 1
        draw = partial(rng.expovariate, 1 / station.mean)
        if station.sigma:
            draw = partial(rng.lognormvariate, station.mu, station.sigma)
        fails_at = math.inf if math.isinf(station.up_mean) else rng.expovariate(1 / station.up_mean)
        while True:
            lots = [(yield queue.get())]
            while len(lots) < station.batch_min:
                lots.append((yield queue.get()))
            while len(lots) < station.batch_max and queue.items:
                lots.append(queue.items.pop(0))
            now = env.now
            end = now + draw()
            while fails_at < end:
                repaired = fails_at + rng.weibullvariate(station.repair_scale, station.repair_shape)
                end += max(repaired - max(fails_at, now), 0.0)
                fails_at = repaired + rng.expovariate(1 / station.up_mean)
            yield env.timeout(end - now)
            self.lot_steps += len(lots)
            for step in lots:
                if step == last_step:
                    self.lot_minutes -= self.line.horizon - end
                else:
                    queue_of_step[step + 1].put(step + 1)
