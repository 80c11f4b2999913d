"""Common trends beside stationary factors, by anti-projection (Chen, Giannerini, Goracci and Trapani)."""

from dataclasses import dataclass, field

import xarray as xr

from bayesmf.data.types import PanelLike
from bayesmf.estimators.checks import check_ranks
from bayesmf.estimators.estimate import Estimate, labelled
from bayesmf.estimators.gaps import checked_panel
from bayesmf.estimators.misfit import check_fit
from bayesmf.estimators.moments import (
    BasesAndFactors,
    compress,
    expand,
    principal_bases,
    projected_bases,
)
from bayesmf.estimators.preparation import prepare
from bayesmf.estimators.separation import guarded, stationary_block


@dataclass(frozen=True, eq=False)
class TrendEstimate:
    """What `bayesmf.estimators.anti_projection` returns, an estimate of trends beside stationary factors.

    The model is ``Y[t] = R1 G[t] C1' + R0 F[t] C0' + E[t]``, where G is a random walk, F is stationary and E is
    idiosyncratic. Each of the four parts below is a `bayesmf.estimators.Estimate`. The section numbers are those of
    the paper.

    Attributes
    ----------
    trend
        The common trends, estimated after the stationary part is removed (§3.2.2). With ``centre=True``, this part
        carries the series' means.
    stationary
        The stationary factors, estimated again given those trends (§3.2.3), or None if none were asked for.
    flattened
        The first estimate of the trends (§3.1.1).
    first_stationary
        The first estimate of the stationary factors (§3.2.1), or None if none were asked for.
    method
        The estimator's name.
    """

    trend: Estimate
    stationary: Estimate | None
    flattened: Estimate = field(repr=False)
    first_stationary: Estimate | None = field(repr=False)
    method: str = "anti_projection"

    def signal(self) -> xr.DataArray:
        """Return the sum of the trends' signal and the stationary factors', as a panel."""
        trend = self.trend.signal()
        return trend if self.stationary is None else trend + self.stationary.signal()

    def forecast(self, horizon: int, lags: int = 1, *, dynamics: str = "mar") -> xr.DataArray:
        """Return a panel of point forecasts.

        The trends stay at their last value, and the stationary factors follow `bayesmf.estimators.Estimate.forecast`.

        Parameters
        ----------
        horizon
            How many periods to forecast.
        lags
            The order of the factors' autoregression.
        dynamics
            ``"mar"`` fits one matrix autoregression to all the factors, and ``"ar"`` an autoregression to each.
        """
        trend = self.trend.forecast(horizon, dynamics=dynamics)
        if self.stationary is None:
            return trend
        return trend + self.stationary.forecast(horizon, lags, dynamics=dynamics)


def anti_projection(
    y: PanelLike,
    trends: tuple[int, int],
    factors: tuple[int, int] | None,
    *,
    centre: bool = False,
    scale: bool = False,
) -> TrendEstimate:
    """Estimate common stochastic trends beside stationary factors (Chen, Giannerini, Goracci and Trapani).

    The trends dominate the data's second moments, which gives their loadings roughly. Projecting those away reveals
    the stationary factors, and subtracting these sharpens the trends. The result is a
    `bayesmf.estimators.TrendEstimate`.

    Parameters
    ----------
    y
        The panel, in any form that `bayesmf.as_panel` takes. Missing cells are filled from a fit to the others.
    trends
        The row and column ranks of the trends, as a pair.
    factors
        The row and column ranks of the stationary factors, or None if there are none.
    centre
        Whether to remove each series' mean first. The result's signal and forecasts add it back.
    scale
        Whether to divide the rows and the columns by their typical sizes first. The result is in the units of ``y``.

    Examples
    --------
    >>> y = bmf.simulate((200, 12, 10), trends=(1, 1), factors=(2, 1)).y
    >>> estimate = bmf.estimators.anti_projection(y, trends=(1, 1), factors=(2, 1))
    >>> estimate.trend.ranks, estimate.stationary.ranks
    ((1, 1), (2, 1))
    """
    panel = checked_panel(y)
    trends = check_ranks("trends", trends, panel.shape)
    if factors is not None:
        factors = check_ranks("factors", factors, panel.shape)
        if trends == panel.shape[1:]:
            raise ValueError(
                f"trends={trends} leaves no room for factors; it must be below {trends} on at least one side."
            )
    extra = factors or (0, 0)
    data = prepare(panel, (trends[0] + extra[0], trends[1] + extra[1]), centre, scale)
    values = data.values

    def label(block: BasesAndFactors, random_walk: bool = False) -> Estimate:
        # The trends carry the means, so that the two blocks' signals add up.
        own = data if random_walk else data._replace(mean=None)
        return labelled("anti_projection", own, block, random_walk=random_walk)

    start = principal_bases(values, trends)
    flattened = BasesAndFactors(start, compress(values, start))
    if factors is None:
        refined = projected_bases(values, start)
        trend = BasesAndFactors(refined, compress(values, refined))
        check_fit("anti_projection", data, [trend])
        return TrendEstimate(label(trend, True), None, label(flattened, True), None)

    first = guarded(values, start, stationary_block(values, start, factors))[1]
    filtered = values - expand(first.factors, first.bases)
    refined = projected_bases(filtered, start)
    final = stationary_block(values, refined, factors)
    trend, final = guarded(values, refined, final, compress(filtered, refined))
    check_fit(
        "anti_projection", data, [trend, final], "The data do not tell two blocks apart. Pass factors=None."
    )
    return TrendEstimate(label(trend, True), label(final), label(flattened, True), label(first))
