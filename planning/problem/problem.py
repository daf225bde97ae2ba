"""The checks that turn a caller's arguments into a planning problem."""

from numbers import Real

from fabsim import limits
from fabsim.campaign.design import check_release
from fabsim.errors import InputError
from fabsim.fab.model import Fab, require_fab
from fabsim.sampling import Release, Sampler, Start
from metamodel.model import Model
from planning.evaluation.accounting import Accounts
from planning.evaluation.monte_carlo import starting_point
from planning.problem.costs import Costs
from planning.problem.forecast import Forecast
from planning.problem.release_limits import ReleaseLimits
from planning.problem.values import ByProduct
from planning.search.budget import Inputs


def pose(
    fab: Fab,
    forecast: Forecast,
    *,
    fill_rate: float,
    release: Release,
    start: Start | None,
    costs: Costs | None,
    stock: ByProduct,
    min_release: ByProduct,
    max_release: ByProduct | None,
    open_end: bool,
    seed: int,
    spread: bool = False,
    each_product: bool = False,
) -> tuple[Inputs, Accounts]:
    """Check the arguments, which are those of `optimize`, and open the books for them."""
    require_fab(fab)
    check_release(release)
    accounts = Accounts(fab.product_names, fab.intervals_per_week, forecast, costs, stock)
    forecast = accounts.forecast
    limits.check_count("the number of weeks to plan", forecast.weeks, 1, limits.MAX_SEARCH_WEEKS)
    inputs = Inputs(
        fab=fab,
        forecast=forecast,
        costs=accounts.costs,
        start=starting_point(fab, start, forecast),
        stock=dict(zip(forecast.products, accounts.stock.tolist(), strict=True)),
        release=release,
        fill_rate=check_fill_rate(fill_rate),
        limits=ReleaseLimits(fab, forecast.products, min_release, max_release),
        open_end=bool(open_end),
        spread=bool(spread),
        each_product=bool(each_product),
        seed=limits.check_count("seed", seed, 0, limits.MAX_SEED),
    )
    return inputs, accounts


def check_fill_rate(fill_rate: float) -> float:
    """Refuse a target that is not a share, such as 95 for 95%."""
    if not (isinstance(fill_rate, Real) and 0 < float(fill_rate) <= 1):
        raise InputError(
            f"the fill rate is {fill_rate}: use a share above 0 and up to 1, as in 0.95"
        )
    return float(fill_rate)


def choose_sampler(
    fab: Fab, model: Model | Sampler, method: str | None, release: Release
) -> Sampler:
    """The metamodel that `model` stands for, once it is known to be of `fab`."""
    if isinstance(model, Model):
        model.check_fab(fab)
        return model.sampler(method, release=release)
    if not hasattr(model, "sample"):
        raise InputError("the model must be a Model or a sampler: read one with load_model")
    if method not in (None, model.name):
        raise InputError(f"the method is {method}, but the sampler is {model.name}: give one only")
    if (tuple(model.products), model.intervals_per_week) != (
        fab.product_names,
        fab.intervals_per_week,
    ):
        raise InputError(f"the sampler's products or intervals are not those of fab {fab.name!r}")
    if getattr(model, "release", release) != release:
        raise InputError(f"the sampler's releases are not {release}: give the same release mode")
    return model
