"""The two-step count of replications in Appendix B of Li (2015)."""

import math

import numpy as np

from fabsim import limits
from fabsim.campaign.design import Design
from fabsim.campaign.store import Campaign
from fabsim.campaign.sums import Moments
from fabsim.errors import InputError

_PILOT = (5, 500)  # replications of each profile, at least and at most


def pilot_size(design: Design) -> int:
    """The first step, R₀: the design's own size, within what it takes to estimate a deviation."""
    low, high = (design.size_for([count] * len(design.profiles)) for count in _PILOT)
    return min(max(design.replications, low), high, limits.MAX_REPLICATIONS)


def required_size(pilot: Campaign, precision: float) -> int:
    """The second step: the size at which every profile has the replications that it needs."""
    counts = [
        max(count, required_count(pilot.moments(profile), precision))
        for profile, count in enumerate(pilot.counts)
    ]
    size = pilot.design.size_for(counts)
    if size > limits.MAX_REPLICATIONS:
        raise InputError(
            f"a precision of {precision:g} takes {size:,} replications, and the limit is "
            f"{limits.MAX_REPLICATIONS:,}: ask for a larger value"
        )
    return size


def required_count(moments: Moments, precision: float) -> int:
    """R = ⌈(s / (γ m))²⌉, for the product that needs most.

    s is the standard deviation of one replication's WIP at the instant where it is largest, and m
    the mean WIP there. The printed formula has the deviation of the mean in place of s.
    """
    if moments.count < 2:
        return 0
    variance = (moments.wip_lagged[0] - moments.wip**2) * moments.count / (moments.count - 1)
    peak = variance.argmax(axis=0), np.arange(variance.shape[1])
    varied = variance[peak] > 0
    ratios = variance[peak][varied] / moments.wip[peak][varied] ** 2
    return math.ceil(float(ratios.max(initial=0)) / precision**2)
