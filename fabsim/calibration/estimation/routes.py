"""Routes from lots that a window shows only in part: sampling, rework, scrap and changes."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from fabsim import limits
from fabsim.calibration.estimation.moves import PERIODS, LotMoves, period_of
from fabsim.calibration.estimation.statistics import members, pooled_rates, too_many
from fabsim.calibration.estimation.step_order import order_steps
from fabsim.calibration.findings import Findings, listing
from fabsim.calibration.history import Flags, Floats, Ints
from fabsim.errors import InputError

MIN_LOTS = 3  # of a product; fewer cannot tell its route from their own accidents
FEW_LOTS = 20
_MIN_EVENTS = 3
_USUAL = 0.75  # a step that this share of the lots do is on everyone's way
_MOST_MISSING = 0.15
_MOST_REWORK = 0.99
_LEAST_SCRAP, _MOST_SCRAP = 0.001, 0.9


@dataclass(frozen=True, eq=False)
class RouteEstimates:
    """Every product's route, and what became of each lot of `moves`.

    Attributes:
        steps: By product, its operations in order. Rare products have no entry.
        position: By operation, its index in its route; -1 if it is on none.
        following: By operation, the index of the step that a lot most likely waits for after it.
        sampling, rework, scrap: By operation, the probabilities.
        rework_to: By operation, an index in its route.
        missing: By operation, the rows that the history is estimated to lack.
        released, finished, in_process: By lot of `moves`; `released` if that is in the window.
        explained: The share of all moves that go to the next step or skip only sampled ones.
    """

    moves: LotMoves
    steps: dict[int, Ints]
    position: Ints
    following: Ints
    sampling: Floats
    rework: Floats
    rework_to: Ints
    scrap: Floats
    missing: Floats
    released: Flags
    finished: Flags
    in_process: Flags
    explained: float


def estimate_routes(moves: LotMoves, findings: Findings) -> RouteEstimates:
    history = moves.history
    size, lots, count = len(history.step_names), len(moves.first_row), len(history.products)
    operations = members(history.operation_product, count)
    edges = members(history.operation_product[moves.origin], count)
    own_lots = members(history.lot_product[history.lot[moves.first_row]], count)
    kept = _common_products(moves, [len(group) for group in own_lots], findings)
    routes = [_Route(moves, p, operations[p], edges[p], own_lots[p], findings) for p in kept]
    missing_share = _missing_share(routes)
    went_on = _went_on_as_another(moves, findings)
    for route in routes:
        route.settle(missing_share, went_on)
    explained = sum(route.explained for route in routes) / max(moves.count.sum(), 1)
    found = RouteEstimates(
        moves=moves,
        steps={route.product: route.operations[route.kept] for route in routes},
        position=np.full(size, -1),
        following=np.full(size, -1),
        rework_to=np.zeros(size, np.int64),
        sampling=np.zeros(size),
        rework=np.zeros(size),
        scrap=np.zeros(size),
        missing=np.zeros(size),
        released=np.zeros(lots, bool),
        finished=np.zeros(lots, bool),
        in_process=np.zeros(lots, bool),
        explained=float(explained) if len(moves.count) else 1.0,
    )
    for route in routes:
        route.write(found)
    _pool_scrap(found, findings)
    return found


def _pool_scrap(found: RouteEstimates, findings: Findings) -> None:
    """Half a year holds too few scrapped lots to tell the products' rates well apart."""
    routes = list(found.steps.values())
    own = np.array([found.scrap[steps] @ found.sampling[steps] for steps in routes])
    lots = np.array([found.moves.visits[s].sum() / found.sampling[s].sum() for s in routes])
    pooled = pooled_rates(own, lots.clip(min=1))
    for steps, before, after in zip(routes, own, pooled, strict=True):
        if before:
            found.scrap[steps] = np.minimum(found.scrap[steps] * after / before, _MOST_SCRAP)
        elif after >= _LEAST_SCRAP:  # no step shows, so the last that all lots do takes it
            found.scrap[steps[::-1][found.sampling[steps][::-1].argmax()]] = min(after, _MOST_SCRAP)
    if np.abs(pooled - own).max() >= _LEAST_SCRAP:
        findings.assume("Each product's scrap is moved towards the fab's, as far as chance allows")


def _common_products(moves: LotMoves, lots: list[int], findings: Findings) -> list[int]:
    history = moves.history
    ranked = sorted(range(len(lots)), key=lambda product: -lots[product])
    kept = {product for product in ranked[: limits.MAX_PRODUCTS] if lots[product] >= MIN_LOTS}
    if not kept:
        raise InputError(
            f"{history.source}: no product has {MIN_LOTS} lots or more; export a longer history, "
            "and check which columns are read as the lot and the product"
        )
    if rare := [product for product in ranked if lots[product] and product not in kept]:
        share = moves.visits[np.isin(history.operation_product, rare)].sum() / moves.visits.sum()
        names = listing(history.products[product] for product in rare)
        findings.count("rare_products", len(rare), f"{names}; {share:.1%} of the rows")
    if few := [history.products[product] for product in sorted(kept) if lots[product] < FEW_LOTS]:
        findings.assume(f"These routes rest on fewer than {FEW_LOTS} lots, and are rough", *few)
    return sorted(kept, key=history.products.__getitem__)


def _missing_share(routes: list["_Route"]) -> float:
    """The share of rows lost at random: the rate of skips that most steps have in common."""
    done = np.concatenate([route.done[route.kept] for route in routes])
    skipped = np.concatenate([route.skipped[route.kept] for route in routes])
    common, share = skipped <= _MOST_MISSING * (done + skipped), 0.0
    for _ in range(10):
        share = skipped[common].sum() / max((done + skipped)[common].sum(), 1)
        common &= ~too_many(skipped, done + skipped, share)
    return float(share)


def _went_on_as_another(moves: LotMoves, findings: Findings) -> Flags:
    """By lot, whether its name comes up again later under another product."""
    history = moves.history
    names = [history.lot_names[lot] for lot in history.lot[moves.last_row]]
    latest = {names[lot]: lot for lot in np.argsort(history.track_in[moves.last_row]).tolist()}
    went_on = np.array([latest[name] != lot for lot, name in enumerate(names)])
    findings.count("changed_products", went_on.sum(), f"first lot {names[went_on.argmax()]}")
    return went_on


class _Route:
    """One product. Arrays by step follow `operations`: all that its lots did, in route order."""

    def __init__(
        self, moves: LotMoves, product: int, seen: Ints, edges: Ints, lots: Ints, findings: Findings
    ) -> None:
        history = moves.history
        self.moves, self.product, self.lots, self._findings = moves, product, lots, findings
        self._name, seen = history.products[product], seen[moves.visits[seen] > 0]
        limits.check_count(f"the steps of {self._name!r}", len(seen), 1, limits.MAX_STEPS)
        origin, target = (np.searchsorted(seen, end[edges]) for end in (moves.origin, moves.target))
        self._period, self._count = moves.period[edges], moves.count[edges]
        totals: Counter[tuple[int, int]] = Counter()
        for a, b, count in zip(origin.tolist(), target.tolist(), self._count.tolist(), strict=True):
            totals[a, b] += count
        order = order_steps([history.step_names[operation] for operation in seen], totals)
        self.operations, index = seen[order], np.argsort(order)
        self._origin, self._target = index[origin], index[target]
        first_row, last_row = moves.first_row[lots], moves.last_row[lots]
        self._first = index[np.searchsorted(seen, history.operation[first_row])]
        self._last = index[np.searchsorted(seen, history.operation[last_row])]
        self._began, self._ended = history.track_in[first_row], history.track_out[last_row]
        self._count_passes()

    def _passes(self, origin: Ints, target: Ints, period: Ints, count: Ints) -> Ints:
        """How often forward moves did and skipped each step, shape (2, periods, steps).

        Index -1 stands for the release, and one past the last step for the finish.
        """
        table = np.zeros((2, PERIODS, len(self.operations) + 1), np.int64)
        count = count * (target > origin)
        np.add.at(table[0], (period, target), count)
        np.add.at(table[1], (period, origin + 1), count)
        np.add.at(table[1], (period, target), -count)
        table[1] = table[1].cumsum(axis=1)
        return table[..., :-1]

    def _count_passes(self) -> None:
        """Moves show the skips within a route; new and finished lots show those at its ends."""
        moves, steps, start = self.moves, len(self.operations), self.moves.history.start
        table = self._passes(self._origin, self._target, self._period, self._count)
        done, skipped = table.sum(axis=1)
        visits = moves.visits[self.operations]
        usual = np.flatnonzero((done >= _USUAL * (done + skipped)) & (visits >= _MIN_EVENTS))
        head = usual[usual > 0].min(initial=steps - 1)
        self._tail = usual[usual < steps - 1].max(initial=0)
        before, after = moves.longest_before[self.operations], moves.longest_after[self.operations]
        self._patience = 2 * np.maximum(after, np.quantile(after, 0.9))
        self._silent = moves.until - self._ended > self._patience[self._last]
        self._new = self._began > start + before[self._first]
        self.released = self._new & (self._first <= head)
        left = (self._last >= self._tail) & self._silent
        for origin, target, times in (
            (
                np.full(self.released.sum(), -1),
                self._first[self.released],
                self._began[self.released],
            ),
            (self._last[left], np.full(left.sum(), steps), self._ended[left]),
        ):
            period = period_of(times, start, moves.until)
            table += self._passes(origin, target, period, np.ones_like(period))
        self._keep_current_steps(table, visits)

    def _keep_current_steps(self, table: Ints, visits: Ints) -> None:
        """Drop stray steps and those no longer done; count a new step only since it came."""
        done, skipped = table
        since = np.maximum.accumulate(done > 0, axis=0)
        until = np.maximum.accumulate(done[::-1] > 0, axis=0)[::-1]
        share = done.sum(axis=0) / np.maximum(((done + skipped) * since * until).sum(axis=0), 1)
        surprise = -np.log1p(-np.minimum(share, 0.95))  # of one skip
        stray = (visits < _MIN_EVENTS) & (visits < 0.05 * skipped.sum(axis=0))
        added, dropped = (
            ~stray & ((skipped * ~span).sum(axis=0) * surprise > 30) for span in (since, until)
        )
        self.kept = ~stray & ~dropped
        if not self.kept.any():
            self.kept[visits.argmax()] = True
        whole = np.cumsum(since, axis=0) > 1  # the period in which it came is mixed
        counted = ~added | np.where((done * whole).any(axis=0), whole, since)
        self.done, self.skipped = (done * counted).sum(axis=0), (skipped * counted).sum(axis=0)
        for kind, flags, count, word in (
            ("stray_rows", stray, visits[stray].sum(), "first at"),
            ("changed_routes", dropped, dropped.sum(), "dropped:"),
            ("changed_routes", added & ~dropped, (added & ~dropped).sum(), "added:"),
        ):
            step = self.moves.history.describe(self.operations[flags.argmax()])
            self._findings.count(kind, count, f"{word} {step}")

    def settle(self, missing_share: float, went_on: Flags) -> None:
        """Tell sampling and scrap from the rows that are merely missing."""
        passes, visits = self.done + self.skipped, self.moves.visits[self.operations]
        share = np.where(self.done > 0, self.done, 1) / np.maximum(passes, 1)
        sampled = too_many(self.skipped, passes, missing_share) | (share < _USUAL)
        last = np.flatnonzero(self.kept & (share >= _USUAL)).max(initial=self._tail)
        sampled[last] &= last <= self._tail  # at the very end, a few skips are scrap before it
        self.sampling = np.where(sampled, np.minimum(share / (1 - missing_share), 1.0), 1.0)
        self.missing = np.where(sampled, visits * missing_share, self.skipped) * self.kept
        self.missing[last] = min(self.missing[last], visits[last] * missing_share)
        self._findings.count("missing_rows", self.missing[~sampled].sum())
        self._settle_lots(last, missing_share, went_on)
        always = np.cumsum(self.kept & (self.sampling >= _USUAL))
        passed_over = always[self._target - 1] - always[self._origin]
        self.explained = self._count[(self._target > self._origin) & (passed_over == 0)].sum()
        onward = np.bincount(self._origin[self._target > self._origin], minlength=len(always))
        if not onward[:-1].all():
            self._findings.assume(
                "No lot links all parts of these routes, so step names give their order", self._name
            )

    def _settle_lots(self, end: int, missing_share: float, went_on: Flags) -> None:
        """A lot that fell silent has finished if it got to step `end`, and else is scrap."""
        moves, steps = self.moves, len(self.operations)
        likely = np.flatnonzero(self.kept & (self.sampling >= 0.5))
        self.following = np.append(likely, steps)[np.searchsorted(likely, np.arange(steps) + 1)]
        done = self._ended <= moves.until
        goes_on_since = np.minimum.accumulate(moves.first_seen[self.operations][::-1])[::-1]
        old_end = (
            self._ended + self._patience[self._last]
            < goes_on_since[np.minimum(self._last + 1, steps - 1)]
        )
        self.finished = done & (self.following[self._last] == steps)
        self.finished |= self._silent & ((self._last >= end) | old_end)
        # A whole queue behind a broken machine is silent too, but nothing overtakes it.
        overtaken = moves.last_left[self.operations][self._last] > self._ended
        marked = done & self._marked_as_scrap()
        self.finished &= ~marked
        gone = ~self.finished & ~marked & ((self._silent & overtaken) | went_on[self.lots])
        self.in_process = ~self.finished & ~gone & ~marked
        lost = np.bincount(self._last[gone & ~went_on[self.lots]], minlength=steps)
        window = max(moves.until - moves.history.start, 1.0)
        at_risk = moves.visits[self.operations] * (1 - self._patience / window)
        at_risk = np.maximum(at_risk, np.maximum(lost, 1))
        # One step from the end, a lost row looks like scrap too.
        near_end = np.append(likely, steps)[np.searchsorted(likely, end) - 1] <= np.arange(steps)
        row_lost = near_end & ~too_many(lost, at_risk, missing_share)
        self.finished |= gone & ~went_on[self.lots] & row_lost[self._last]
        inferred = ((lost / at_risk - missing_share * near_end) * ~row_lost).clip(0)
        recorded = np.bincount(self._last[marked], minlength=steps) / moves.visits[self.operations]
        self.scrap = np.minimum(inferred + recorded, _MOST_SCRAP)
        late = self._began > moves.history.start + self._patience.max()
        split = np.flatnonzero(self._new & late & ~self.released)
        if len(split):
            lot = moves.history.lot_names[moves.history.lot[moves.first_row[self.lots[split[0]]]]]
            self._findings.count("split_lots", len(split), f"first lot {lot}")

    def _marked_as_scrap(self) -> Flags:
        """By lot, whether the history says so, and its last row lies within the window."""
        history, last_row = self.moves.history, self.moves.last_row[self.lots]
        lot = history.lot[last_row]
        is_final = last_row + 1 == np.searchsorted(history.lot, lot, side="right")
        return np.asarray(history.lot_scrapped[lot] & is_final)

    def write(self, found: RouteEstimates) -> None:
        """Fill in this product's part of `found`."""
        operations, kept = self.operations, self.kept
        index = np.append(np.cumsum(kept) - kept, kept.sum())
        found.position[operations[kept]] = np.arange(kept.sum())
        found.following[operations] = index[self.following]
        for name in ("sampling", "scrap", "missing"):
            getattr(found, name)[operations] = getattr(self, name)
        for name in ("released", "finished", "in_process"):
            getattr(found, name)[self.lots] = getattr(self, name)
        back = (self._target <= self._origin) & kept[self._origin] & kept[self._target]
        for step in np.unique(self._origin[back]).tolist():
            chosen = back & (self._origin == step)
            targets = np.bincount(self._target[chosen], self._count[chosen])
            chance = targets.sum() / self.moves.visits[operations[step]]
            if targets.max() >= _MIN_EVENTS or (targets.max() > 1 and chance > 0.005):
                # The median target keeps the work that is repeated near its mean.
                target = np.searchsorted(np.cumsum(targets), targets.sum() / 2)
                found.rework[operations[step]] = min(chance, _MOST_REWORK)
                found.rework_to[operations[step]] = index[target]
