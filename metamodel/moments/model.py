"""The metamodel of Li (2015): equations for the moments, and time series that have them."""

from dataclasses import dataclass
from typing import Any, get_args

from fabsim import limits
from fabsim.campaign.design import check_release
from fabsim.campaign.store import Campaign
from fabsim.engine.start import first_week_lots, resolve_start
from fabsim.errors import InputError, warn
from fabsim.fab.model import Fab
from fabsim.fab.schema import Frozen
from fabsim.sampling import Plan, Release, Start
from metamodel.moments.mode import Form, ModeFit, Options, fit_mode
from metamodel.moments.observed import MIN_REPLICATIONS, History, Observed, observe
from metamodel.moments.sampler import MomentsSampler, check_supported
from metamodel.moments.scales import Scales, scales_of
from metamodel.moments.series.autoregression import Family
from metamodel.moments.series.moments import OutputMoments

_LONG_LEAD_WEEKS = 0.5


class _StoredFits(Frozen):
    fits: dict[Release, ModeFit]


@dataclass(frozen=True, eq=False)
class MomentsModel:
    """A one-product fab's moments metamodel, with a fit for each release mode that had data."""

    fab: Fab
    scales: Scales
    fits: dict[Release, ModeFit]

    @property
    def releases(self) -> tuple[Release, ...]:
        """The release modes that it was fitted for."""
        return tuple(self.fits)

    def sampler(self, release: Release, *, history: History | None = None) -> MomentsSampler:
        """A sampler of plans. It warns of `caveats`.

        With `history` it starts from that observed past, and takes ``Start()`` alone.
        """
        sampler = self._sampler(release, history)
        for caveat in self.caveats(release):
            warn(caveat)
        return sampler

    def free_run(
        self, plan: Plan, start: Start | History | None = None, *, release: Release
    ) -> OutputMoments:
        """The moments in each of the plan's intervals, from its releases and the start alone."""
        if isinstance(start, History):
            moments = self._sampler(release, start).predict(plan, Start())
        else:
            moments = self._sampler(release, None).predict(plan, start or Start())
        return moments.head(len(moments.cross) - 1)

    def one_step(self, campaign: Campaign, profile: int) -> OutputMoments:
        """A profile's moments, each predicted from the simulated ones of the interval before."""
        observed = self._observe(campaign, profile)
        return self._fit(campaign.design.profiles[profile].release).equations.one_step(observed)

    def simulated(self, campaign: Campaign, profile: int) -> OutputMoments:
        """A profile's moments in the simulator, with this model's lags."""
        return self._observe(campaign, profile).moments

    def caveats(self, release: Release) -> list[str]:
        """Where this metamodel is known to be wrong."""
        caveats = []
        if release == "even":
            caveats.append(
                "under even releases the moments metamodel overstates the spread of output and of "
                "cost, because its paths do not conserve lots: prefer the flow metamodel"
            )
        if self.scales.lead_weeks > _LONG_LEAD_WEEKS:
            caveats.append(
                f"lots take at least {7 * self.scales.lead_weeks:.1f} days in this fab, and the "
                "moments metamodel follows neither how far along they are nor correlations that "
                "long: prefer the flow metamodel"
            )
        return caveats

    def summary(self, *, equations: bool = False) -> str:
        """What was fitted and why, and the errors on held-out plans; the equations if asked."""
        lines = []
        for release, fit in self.fits.items():
            body = fit.lines() + [f"Caution: {caveat}" for caveat in self.caveats(release)]
            if equations:
                body += ["Equations:", *(f"  {line}" for line in fit.equations.lines())]
            lines += [f"Moments metamodel, {release} releases", *(f"  {line}" for line in body)]
        return "\n".join(lines)

    def to_dict(self) -> dict[str, Any]:
        """The model as JSON-ready data, without the fab."""
        return _StoredFits(fits=self.fits).model_dump(mode="json")

    @classmethod
    def from_dict(cls, data: Any, fab: Fab) -> "MomentsModel":
        """The model that `to_dict` gave for `fab`. Anything else raises `InputError`."""
        fits = _StoredFits.model_validate(data).fits
        if not fits:
            raise InputError("the moments metamodel holds no release mode: fit it again")
        return cls(fab, scales_of(fab), fits)

    def _fit(self, release: Release) -> ModeFit:
        check_release(release)
        if release not in self.fits:
            raise InputError(
                f"the moments metamodel was fitted for {self.releases[0]} releases only: use "
                f"those, or fit it to a campaign with {release} releases"
            )
        return self.fits[release]

    def _sampler(self, release: Release, history: History | None) -> MomentsSampler:
        if not isinstance(history, History | None):
            raise InputError(f"history is a {type(history).__name__}: give a History")
        return MomentsSampler(self.fab, release, self._fit(release), self.scales, history)

    def _observe(self, campaign: Campaign, profile: int) -> Observed:
        limits.check_count("the profile's number", profile, 0, len(campaign.counts) - 1)
        fit = self._fit(campaign.design.profiles[profile].release)
        orders = fit.wip.order, fit.departures.order
        if campaign.fab.fingerprint != self.fab.fingerprint:
            raise InputError(f"the campaign is of another fab, {campaign.fab.name!r}")
        if campaign.design.max_lag < max(orders) or not campaign.counts[profile]:
            raise InputError(
                f"profile {profile} has {campaign.counts[profile]} replications and "
                f"{campaign.design.max_lag} lags: it needs a replication and {max(orders)} lags"
            )
        return observe(campaign, profile, self.scales, *orders)


def fit_moments(
    campaign: Campaign,
    *,
    form: Form = "stable",
    degree: int = 2,
    significance: float = 0.01,
    wip_order: int | None = None,
    departure_order: int | None = None,
    wip_family: Family | None = None,
    departure_family: Family | None = None,
) -> MomentsModel:
    """Fit the moments metamodel for each release mode in a one-product campaign.

    Args:
        form: ``stable``, or ``raw`` for the printed equations, which may diverge.
        degree: Of the polynomials.
        significance: Backward elimination keeps a term whose p-value is below this; 1 keeps all.
        wip_order, departure_order: J_Q and J_D; by default from the partial autocorrelations.
        wip_family, departure_family: ``ar``, ``inar`` or ``sinar``; by default from the data.
    """
    fab, scales = campaign.fab, scales_of(campaign.fab)
    for profile in campaign.design.profiles:
        # Profiles with a calendar or a short first week are left out of the fit, not refused.
        start = resolve_start(fab, profile.start, first_week_lots(fab, profile.plan))
        check_supported(fab, Start(wip=start.wip))
    options = Options(
        form=form,
        degree=degree,
        significance=significance,
        wip_order=wip_order,
        departure_order=departure_order,
        wip_family=wip_family,
        departure_family=departure_family,
    )
    options.check(campaign.design.max_lag)
    fits = {
        mode: fit
        for mode in get_args(Release)
        if (fit := fit_mode(campaign, mode, scales, options))
    }
    if not fits:
        raise InputError(
            f"the moments metamodel needs a profile, not held out, with {MIN_REPLICATIONS} "
            "replications or more, and the campaign has none: run more replications"
        )
    return MomentsModel(campaign.fab, scales, fits)
