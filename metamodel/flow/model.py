"""The flow metamodel: a fitted fluid, a network that corrects it, and noise in whole lots.

    WIP(t) = fluid(t) + bias(t) + noise(t)

rounded, and kept between the lots that cannot have left yet and WIP(t − 1) + releases. Departures
are the difference, so every path conserves lots.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from fabsim.fab.model import Fab
from fabsim.runtime.threads import check_jobs, one_blas_thread
from fabsim.sampling import Release
from metamodel.flow.correction import OUTPUTS, CorrectionNetwork, feature_count
from metamodel.flow.network import lay_out
from metamodel.flow.noise import Noise
from metamodel.flow.parameters import Coverage, Parameters, decode, encode
from metamodel.flow.sampler import FlowSampler

if TYPE_CHECKING:
    from fabsim.campaign.store import Campaign


@dataclass(frozen=True, eq=False, repr=False)
class FlowModel:
    """A fitted flow metamodel of `fab`. Get one from `fit_flow`."""

    fab: Fab
    parameters: Parameters

    def __repr__(self) -> str:
        return f"<FlowModel of {self.fab.name!r}>"

    def sampler(self, release: Release = "even") -> FlowSampler:
        return FlowSampler(self.fab, self.parameters, release)

    def to_dict(self) -> dict[str, Any]:
        """JSON-ready."""
        return dict(encode(self.parameters))

    @classmethod
    def from_dict(cls, data: dict[str, Any], fab: Fab) -> Self:
        """The inverse of `to_dict`. Raises `InputError` if `data` is damaged or not of `fab`."""
        return cls(fab, decode(data, fab))

    def summary(self) -> str:
        fitted = self.parameters
        covered, network = fitted.coverage, fitted.network
        hours = fitted.earliest * self.fab.interval / 60
        earliest = f"{hours.min():g}" + (
            f" to {hours.max():g}" if hours.max() > hours.min() else ""
        )
        return "\n".join(
            [
                f"Flow model: {len(network.time)} route cells, {len(network.light)} stations and "
                f"{fitted.even.hidden.shape[1]} hidden units",
                f"Fitted to {covered.replications:,} replications of {covered.plans:,} plans with "
                f"{' and '.join(covered.releases)} releases, at {covered.load[0]:.0%} to "
                f"{covered.load[1]:.0%} of capacity",
                f"No lot leaves within {earliest} hours of the start of its interval of release",
            ]
        )


def fit_flow(
    campaign: "Campaign",
    *,
    jobs: int | None = 1,
    report: Callable[[float], None] = lambda share: None,
) -> FlowModel:
    """Fit the flow metamodel to the profiles of `campaign` that are not held out.

    Args:
        jobs: Threads; None for all cores. The result does not depend on them.
        report: Called with the share of the work that is done.

    Raises:
        InputError: If the campaign has too few raw paths.
    """
    from metamodel.flow.fit.stages import fit_parameters  # scikit-learn is slow to import

    with one_blas_thread():
        return FlowModel(campaign.fab, fit_parameters(campaign, check_jobs(jobs), report))


def unfitted_flow(fab: Fab) -> FlowModel:
    """Queueing theory's first guess at the fluid, with no correction and a variance of one lot²."""
    network, layout = lay_out(fab, 2)
    products = len(fab.products)
    terms = feature_count(layout.zones, products) + 1
    correction = CorrectionNetwork(
        np.zeros((products, 1, terms), np.float32),
        np.zeros((products, OUTPUTS, terms + 1), np.float32),
    )
    unmixed = np.eye(products, dtype=np.float32)
    covered = Coverage(("even", "poisson"), 0, 0, (0, np.inf), np.full(products, np.inf))
    earliest, noise = np.zeros(products, np.int64), Noise(0.0, unmixed, unmixed)
    return FlowModel(
        fab, Parameters(network, layout, 1.0, earliest, correction, correction, noise, covered)
    )
