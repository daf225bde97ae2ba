"""What kinds of lots are released, how often, and how many of their wafers come out."""

from dataclasses import dataclass

import numpy as np

from fabsim.calibration.estimation.routes import RouteEstimates
from fabsim.calibration.estimation.statistics import rounded, time_of
from fabsim.calibration.findings import Findings
from fabsim.calibration.history import Floats, Ints
from fabsim.fab.distributions import Distribution
from fabsim.fab.products import ReleaseStream, Yield

DEFAULT_WAFERS = 25
_MAX_STREAMS = 6  # of one product
_MIN_RELEASES = 3
_LOTS_A_BIN = 30


@dataclass(frozen=True, eq=False)
class LotTerms:
    """The sizes and priorities of the lots of a `RouteEstimates`.

    Attributes:
        product, wafers, priority: By lot; the wafers with which it is first seen.
        usual_wafers, usual_priority: By product.
    """

    product: Ints
    wafers: Ints
    priority: Ints
    usual_wafers: Ints
    usual_priority: Ints


def lot_terms(routes: RouteEstimates, findings: Findings) -> LotTerms:
    history, first = routes.moves.history, routes.moves.first_row
    product = history.lot_product[history.lot[first]].astype(np.int64)
    wafers = history.wafers[first].round().astype(np.int64)
    priority = _priority_levels(routes, findings)[history.lot_priority[history.lot[first]]]
    usual_wafers = np.full(len(history.products), DEFAULT_WAFERS)
    usual_priority = np.zeros(len(history.products), np.int64)
    for own in routes.steps:
        lots = product == own
        usual_priority[own] = _commonest(priority[lots])
        sized = lots & (wafers > 0)
        if sized.any():
            new = sized & routes.released
            usual_wafers[own] = _commonest(wafers[new if new.any() else sized])
        else:
            text = f"The history gives no wafers, so lots have {DEFAULT_WAFERS} for"
            findings.assume(text, history.products[own])
    wafers = np.where(wafers > 0, wafers, usual_wafers[product])
    return LotTerms(product, wafers, priority, usual_wafers, usual_priority)


def _commonest(values: Ints) -> int:
    kinds, counts = np.unique(values, return_counts=True)
    return int(kinds[counts.argmax()])


def _priority_levels(routes: RouteEstimates, findings: Findings) -> Ints:
    """The level of each priority label, and last that of none. The commonest label gets 0.

    Some systems count 1 as the most urgent and others as the least, so the waits decide.
    """
    history, count = routes.moves.history, len(routes.moves.history.priorities)
    if count < 2:
        findings.assume("All lots have one priority: the history shows no other")
        return np.zeros(count + 1, np.int64)
    operations = len(history.step_names)
    waited, usual, seen = np.zeros(count + 1), np.zeros(count + 1), np.zeros(count + 1)
    for rows in history.moves(routes.moves.until):
        label, operation = history.lot_priority[history.lot[rows]] + 1, history.operation[rows]
        wait = (history.track_in[rows] - history.track_out[rows - 1]).clip(0)
        visits = np.bincount(operation, minlength=operations).clip(1)
        mean = np.bincount(operation, wait, operations) / visits
        waited += np.bincount(label, wait, count + 1)
        usual += np.bincount(label, mean[operation], count + 1)
        seen += np.bincount(label, minlength=count + 1)
    urgency, seen = -((waited + 1) / (usual + 1))[1:], seen[1:]
    if all(label.removeprefix("-").isdecimal() for label in history.priorities):
        numbers = np.array([float(label) for label in history.priorities])
        trend = (seen * (numbers - np.average(numbers, weights=seen + 1))) @ (urgency + 1)
        urgency = numbers if trend >= 0 else -numbers
    order = np.argsort(-urgency, kind="stable")
    labels = [history.priorities[label] for label in order]
    findings.assume("By how long their lots waited, priorities rank from the most urgent", *labels)
    level = -np.argsort(order)
    return np.append(level - level[seen.argmax()], 0)


def release_streams(
    routes: RouteEstimates, terms: LotTerms, product: int, findings: Findings
) -> list[ReleaseStream]:
    """A stream for each common pair of priority and lot size, at its mean rate."""
    history, until = routes.moves.history, routes.moves.until
    name = history.products[product]
    # At first, lots that were already waiting for their first step look like releases.
    waits = routes.moves.longest_before[routes.steps[product]]
    since = history.start + min(np.quantile(waits, 0.9), 0.2 * (until - history.start))
    began, ended = (t[routes.moves.first_row] for t in (history.track_in, history.track_out))
    own = routes.released & (terms.product == product)
    # And at the end, those whose first step is not over may have no row yet.
    first_steps = (ended - began)[own & (ended <= until)]
    until -= np.quantile(first_steps, 0.9) if len(first_steps) else 0.0
    lots = np.flatnonzero(own & (began > since) & (began <= until))
    if not len(lots) or until <= since:
        findings.assume("No release was seen, so there is no release stream for", name)
        return []
    kinds, kind, counts = np.unique(
        [terms.priority[lots], terms.wafers[lots]], axis=1, return_inverse=True, return_counts=True
    )
    ranked = np.argsort(-counts, kind="stable")
    common = [k for k in ranked[:_MAX_STREAMS].tolist() if counts[k] >= _MIN_RELEASES] or ranked[:1]
    kind = np.where(np.isin(kind.ravel(), common), kind.ravel(), ranked[0])
    streams = []
    for number in common:
        priority, wafers = kinds[:, number].tolist()
        fields = {
            "priority": priority if priority != terms.usual_priority[product] else None,
            "wafers": wafers if wafers != terms.usual_wafers[product] else None,
        }
        suffix = "".join(f", {key} {value}" for key, value in fields.items() if value is not None)
        gap = _release_gap(began[lots[kind == number]], since, until)
        streams.append(ReleaseStream(name=name + suffix, product=name, gap=gap, **fields))
    return streams


def _release_gap(times: Floats, since: float, until: float) -> Distribution:
    """Single gaps mostly show how the first step batches, so counts in long bins give the spread.

    For a renewal process, their variance over their mean tends to the gaps' squared coefficient
    of variation. It is cut off at 1, since more than that is a change of plan and not chance.
    """
    mean = (until - since) / len(times)
    counts = np.histogram(times, max(len(times) // _LOTS_A_BIN, 4), (since, until))[0]
    # Lots wait at random for their first step, which adds a variance that does not grow with bins.
    wide = (
        counts[: len(counts) // 4 * 4].reshape(-1, 4).sum(axis=1) if len(counts) >= 24 else counts
    )
    dispersion = wide.var(ddof=1) / wide.mean()
    if dispersion < 0.2:
        return time_of(mean, 0.0)
    return time_of(mean, mean * dispersion**0.5, "exponential" if dispersion > 0.7 else "gamma")


def wafer_yield(routes: RouteEstimates, terms: LotTerms, product: int) -> Yield | None:
    """The wafers with which lots of `product` finish, over those with which they are released."""
    history, own = routes.moves.history, terms.product == product
    first, last = history.wafers[routes.moves.first_row], history.wafers[routes.moves.last_row]
    whole = own & routes.released & routes.finished & (first > 0) & (last > 0)
    if whole.sum() < _MIN_RELEASES:
        return None
    shares = np.minimum(last[whole] / first[whole], 1.0).astype(np.float64)
    mean = rounded(np.average(shares, weights=first[whole]), 3)
    widest = 0.9 * (mean * (1 - mean)) ** 0.5
    return Yield(mean=mean, std=rounded(min(shares.std(ddof=1), widest), 2)) if mean < 1 else None
