"""Forecast histories with known parameters."""

import numpy as np
from scipy.signal import lfilter


def made_up(
    seed, weeks, *, ratio=0.8, drift=0.0, size=0.2, persistence=0.0, shocks=None, level=60.0
):
    """A steady forecast, the actuals and the true ratios. Deviations are per lot forecast."""
    rng = np.random.default_rng(seed)
    ratios = ratio + drift * rng.standard_normal(weeks).cumsum()
    noise = shocks(rng, weeks + 50) if shocks else rng.standard_normal(weeks + 50)
    errors = lfilter([size * np.sqrt(1 - persistence**2)], [1, -persistence], noise)[50:]
    forecast = np.full(weeks, level)
    return forecast, forecast * np.maximum(ratios + errors, 0), ratios


def write_history(path, series, first=1):
    """`series` maps products to their forecasts and actuals. NaN is an empty cell."""
    rows = [
        f"{first + week},{name},{forecast:.1f},{actual:.1f}".replace("nan", "")
        for name, (forecasts, actuals, *_) in series.items()
        for week, (forecast, actual) in enumerate(zip(forecasts, actuals, strict=True))
    ]
    path.write_text("\n".join(["week,product,forecast,actual", *rows]) + "\n")
    return path
