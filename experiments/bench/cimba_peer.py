"""The baseline's model again, in cimba, which compiles it to run on a C engine."""

import math

import cimba as cb

from experiments.bench.line import Line, PeerStation, ReplicationTotals


class Queue(cb.Model):  # type: ignore[misc]
    lots: cb.Store[int]
    waiting: int = 0  # a plain Store does not tell its length


class CimbaMachine(cb.Model):  # type: ignore[misc]
    shop: cb.Ref["Shop"]
    queue: cb.Ref[Queue]
    mean: cb.Param[float]
    mu: cb.Param[float]
    sigma: cb.Param[float]
    batch_min: cb.Param[int]
    up_mean: cb.Param[float]
    repair_shape: cb.Param[float]
    repair_scale: cb.Param[float]
    held: cb.Array[int]

    @cb.process  # type: ignore[untyped-decorator]
    def work(self) -> None:
        shop, queue = self.shop, self.queue
        last_step = len(shop.route) - 1
        fails_at = cb.random.exponential(self.up_mean) if self.up_mean > 0 else math.inf
        while True:
            size = 0
            while size < self.batch_min or (size < len(self.held) and queue.waiting > 0):
                self.held[size] = queue.lots.get()
                queue.waiting -= 1
                size += 1
            now = cb.now()
            if self.sigma > 0:
                end = now + cb.random.lognormal(self.mu, self.sigma)
            else:
                end = now + cb.random.exponential(self.mean)
            while fails_at < end:
                repaired = fails_at + cb.random.weibull(self.repair_shape, self.repair_scale)
                end += max(repaired - max(fails_at, now), 0.0)
                fails_at = repaired + cb.random.exponential(self.up_mean)
            cb.hold(end - now)
            shop.lot_steps += size
            for place in range(size):
                step = self.held[place]
                if step == last_step:
                    shop.lot_minutes -= shop.horizon - end
                else:
                    following = shop.queues[shop.route[step + 1]]
                    following.waiting += 1
                    following.lots.put(step + 1)


class Shop(cb.Model):  # type: ignore[misc]
    queues: list[Queue]
    machines: list[CimbaMachine]
    route: cb.Array[int]
    gap: cb.Param[float]
    horizon: cb.Param[float]
    lot_steps: cb.Output[float]
    lot_minutes: cb.Output[float]

    @cb.on_start  # type: ignore[untyped-decorator]
    def clear(self) -> None:
        self.lot_steps = 0.0
        self.lot_minutes = 0.0

    @cb.process  # type: ignore[untyped-decorator]
    def release(self) -> None:
        first = self.queues[self.route[0]]
        while True:
            cb.hold(cb.random.exponential(self.gap))
            self.lot_minutes += self.horizon - cb.now()
            first.waiting += 1
            first.lots.put(0)


def run_cimba(line: Line, replications: int, seed: int) -> list[ReplicationTotals]:
    """Replications of `line` on one core. The first call compiles the model."""
    shop = Shop()
    shop.gap, shop.horizon, shop.route = line.gap, line.horizon, cb.Array(line.route)
    shop.queues = [Queue() for _ in line.stations]
    shop.machines = [
        _machine(shop, queue, station)
        for station, queue in zip(line.stations, shop.queues, strict=True)
        for _ in range(station.machines)
    ]
    window = cb.Window(duration=line.horizon)
    experiment = cb.Experiment(shop, replications=replications, window=window, seed=seed)
    result = experiment.run(workers=1, on_failure="raise")[shop]
    return [
        ReplicationTotals(int(steps), minutes / line.horizon)
        for steps, minutes in zip(
            result.lot_steps.values[0], result.lot_minutes.values[0], strict=True
        )
    ]


def _machine(shop: Shop, queue: Queue, station: PeerStation) -> CimbaMachine:
    machine = CimbaMachine()
    machine.shop, machine.queue = shop, queue
    machine.mean, machine.mu, machine.sigma = station.mean, station.mu, station.sigma
    machine.batch_min, machine.held = station.batch_min, cb.Array(station.batch_max)
    machine.up_mean = 0.0 if math.isinf(station.up_mean) else station.up_mean
    machine.repair_shape, machine.repair_scale = station.repair_shape, station.repair_scale
    return machine
