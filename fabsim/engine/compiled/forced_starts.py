"""Ending a wait for partners once none can still come: short batches and short minimum runs.

Each wait remembers the lot that it counts on, and that lot calls for a review when it moves. So
the fab is searched only when such a lot has gone by.
"""

from fabsim.engine.compiled.layout import FREE, NONE, RUNNING, TRAVELLING, WAITING, Record, Sim
from fabsim.engine.compiled.queues import dedication, enter_in_books, wake
from fabsim.engine.compiled.reference import called, inlined


@called
def review_waits(sim: Sim) -> None:
    """End the waits that have lost their reason, and wake their stations."""
    for place in range(len(sim.gate_stations)):
        index = sim.gate_stations[place]
        station = sim.stations[index]
        if not station.has_min_runs | sim.head.draining:
            break  # stations with minimum runs are listed first
        if (station.waiting > 0) & (station.idle > 0):
            ended = station.has_min_runs and _review_runs(sim, station)
            if (sim.head.draining and _review_batches(sim, index)) | ended:
                wake(sim, index)
    sim.head.review = sim.head.woken > 0


@inlined
def _review_runs(sim: Sim, station: Record) -> bool:
    ended, index = False, sim.machines[station.ring].next
    while index != station.ring:
        machine = sim.machines[index]
        if machine.run_left and not _run_can_go_on(sim, index):
            machine.run_left, ended = 0, True
        index = machine.next
    return ended


@inlined
def _run_can_go_on(sim: Sim, index: int) -> bool:
    machine = sim.machines[index]
    row = int(machine.awaited)  # asked first; then every row in turn
    for candidate in range(len(sim.stations), sim.head.rows_used + 1):
        if _comes_to_run(sim, row, index):
            machine.awaited, sim.lots[row].watched = row, True
            return True
        row = candidate
    for number in range(len(sim.products)):
        product = sim.products[number]
        if product.releasing and _continues_run(sim, sim.steps[product.first_step].gate, machine):
            return True
    return False


@inlined
def _continues_run(sim: Sim, gate: int, machine: Record) -> bool:
    if gate == NONE:
        return False
    step = sim.steps[gate]
    return bool((step.station == machine.station) & (step.setup == machine.setup))


@inlined
def _comes_to_run(sim: Sim, row: int, index: int) -> bool:
    """Whether a lot is on its way to the machine's setup, with no other gate to pass."""
    lot = sim.lots[row]
    gate = sim.steps[lot.step + (lot.state >= RUNNING)].gate
    if not _continues_run(sim, gate, sim.machines[index]):
        return False
    # Only a snapshot puts a lot at a step that is never sampled, and so is no gate.
    at_gate = gate == lot.step or sim.steps[lot.step].sampling == 0
    if lot.state == FREE or lot.held_for_good or (lot.state == WAITING and at_gate):
        return False
    dedicated = dedication(sim, row, sim.steps[gate])
    return (dedicated == NONE) | (dedicated == index)


@inlined
def _review_batches(sim: Sim, index: int) -> bool:
    ended, row = False, sim.lots[index].next
    while row != index:
        lot = sim.lots[row]
        if sim.steps[lot.step].needs_partners and not (lot.alone or _batch_can_grow(sim, lot)):
            lot.alone = ended = True
        row = lot.next
    if ended and sim.stations[index].capacity:
        _open_books(sim, index)
    return ended


@inlined
def _open_books(sim: Sim, index: int) -> None:
    """A station that has taken its batches in order must rank its lots from now on."""
    station, row = sim.stations[index], sim.lots[index].next
    station.capacity, station.quorum = 0, 1
    while row != index:
        enter_in_books(sim, row)
        row = sim.lots[row].next


@called
def _batch_can_grow(sim: Sim, lot: Record) -> bool:
    member = lot.step
    while True:
        step = sim.steps[member]
        if step.sampling > 0 and sim.products[step.product].releasing:
            return True
        member = step.next_in_group
        if member == lot.step:
            break
    row = int(lot.awaited)  # asked first; then every row in turn
    for candidate in range(len(sim.stations), sim.head.rows_used + 1):
        if _comes_to_batch(sim, sim.lots[row], lot.step):
            lot.awaited, sim.lots[row].watched = row, True
            return True
        row = candidate
    return False


@inlined
def _comes_to_batch(sim: Sim, lot: Record, first: int) -> bool:
    """Whether a lot has still to reach a step that shares batches with the step `first`."""
    here = sim.steps[lot.step]
    if lot.state == FREE or lot.held_for_good:
        return False
    # Batches that mix steps could wait for each other, so they count on no lot that is held.
    held = lot.state == WAITING and here.needs_partners and sim.stations[here.station].idle > 0
    if held and sim.steps[first].mixes:
        return False
    member = first
    while True:
        step = sim.steps[member]
        ahead = member > lot.step or (member == lot.step and lot.state == TRAVELLING)
        if ahead and step.product == here.product and step.sampling > 0:
            return True
        member = step.next_in_group
        if member == first:
            return False
