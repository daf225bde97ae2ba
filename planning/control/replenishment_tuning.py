"""Tuning of the replenishment rule by a genetic algorithm, on its response to a step in demand."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from fabsim import limits
from fabsim.errors import InputError, suggest
from planning.control.arrays import Floats
from planning.control.replenishment import (
    MIN_ADJUSTMENT_TIME,
    Replenishment,
    book_orders,
    unit_step,
)

Objective = Literal["bullwhip", "recovery"]

_LONGEST_TIME = 100.0  # the bound (16) on Ta, Tn and Tw
_POPULATION = 60


@dataclass(frozen=True)
class ReplenishmentTuning:
    """The best rule found, and its cost."""

    rule: Replenishment
    cost: float


def step_cost(rule: Replenishment, objective: Objective = "bullwhip", periods: int = 100) -> float:
    """The squared gaps between orders and a unit step in demand, over periods 0 to `periods`.

    That is (14). ``recovery`` adds the period in which the stock has recovered, as in (17), or
    ``periods + 1`` if it has not.
    """
    if objective not in ("bullwhip", "recovery"):
        remedy = suggest(str(objective), ("bullwhip", "recovery"))
        raise InputError(f"the objective is {objective!r}; {remedy}")
    demand = unit_step(periods)
    orders = rule.transfer.respond(demand)
    cost = float(((orders - demand) ** 2).sum())
    if objective == "recovery":
        recovery = book_orders(demand, orders, rule.tp).recovery
        cost += len(demand) if recovery is None else recovery
    return cost


def tune_replenishment(
    *,
    tp: int = 1,
    objective: Objective = "bullwhip",
    periods: int = 100,
    generations: int = 60,
    seed: int = 0,
) -> ReplenishmentTuning:
    """Search alpha, tn and tw by a genetic algorithm, for the best stable response to a step.

    Args:
        tp: The production lead time, in periods.
        objective: ``bullwhip`` minimises ``Σ (order − 1)²`` after a unit step in demand;
            ``recovery`` adds the period in which net stock is back within 2% of its target
            (Gomma 2006, eq. 14 and 17).
        periods: The last period that is scored.
        generations, seed: Of the algorithm, whose population is 60.

    Returns:
        The best rule and its cost.
    """
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    limits.check_count("generations", generations, 1, 10_000)
    limits.check_count("seed", seed, 0, limits.MAX_SEED)

    def decode(genes: Floats) -> Replenishment:
        # The times span four decades, so their genes are logarithms.
        tn, tw = np.clip(10 ** genes[1:], MIN_ADJUSTMENT_TIME, _LONGEST_TIME).tolist()
        return Replenishment(alpha=float(genes[0]), tn=tn, tw=tw, tp=tp)

    class Tuning(Problem):  # type: ignore[misc]
        def _evaluate(self, population: Floats, out: dict[str, Any], *_: Any, **__: Any) -> None:
            rules = [decode(genes) for genes in population]
            excess = [0.0 if rule.stable else rule.largest_root for rule in rules]
            out["G"] = np.array(excess)
            out["F"] = np.array(
                [
                    np.inf if unstable else step_cost(rule, objective, periods)
                    for rule, unstable in zip(rules, excess, strict=True)
                ]
            )

    low = np.array([1 / (1 + _LONGEST_TIME), *np.log10([MIN_ADJUSTMENT_TIME] * 2)])
    high = np.array([1.0, *np.log10([_LONGEST_TIME] * 2)])
    first = np.random.default_rng(seed).uniform(low, high, (_POPULATION, 3))
    # Rules with tn = tw ≥ 1 are stable for every lead time, so the search always has an answer.
    first[:10, 1:] = np.linspace(0, 2, 10)[:, None]
    found = minimize(
        Tuning(n_var=3, n_obj=1, n_ieq_constr=1, xl=low, xu=high),
        GA(pop_size=_POPULATION, sampling=first),
        ("n_gen", generations),
        seed=seed,
    )
    return ReplenishmentTuning(decode(found.X), float(found.F[0]))
