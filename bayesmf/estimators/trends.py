"""Common trends beside stationary factors, by anti-projection (Chen, Giannerini, Goracci and Trapani)."""

from dataclasses import dataclass, field
from typing import Any

import xarray as xr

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
    """An estimate of `Y[t] = R1 G[t] C1' + R0 F[t] C0' + noise`, with G a random walk.

    Attributes:
        trend: The common trends, projected after the stationary part is removed (§3.2.2).
        stationary: The stationary factors, re-estimated from those trends (§3.2.3); None without them.
        flattened: The first estimate of the trends (§3.1.1).
        first_stationary: The first estimate of the stationary factors (§3.2.1).
    """

    trend: Estimate
    stationary: Estimate | None
    flattened: Estimate = field(repr=False)
    first_stationary: Estimate | None = field(repr=False)
    method: str = "anti_projection"

    def signal(self) -> xr.DataArray:
        """Both common components together."""
        trend = self.trend.signal()
        return trend if self.stationary is None else trend + self.stationary.signal()

    def forecast(self, horizon: int, lags: int = 1, *, dynamics: str = "mar") -> xr.DataArray:
        """The last value of the trends, plus the stationary factors' `Estimate.forecast`."""
        trend = self.trend.forecast(horizon, dynamics=dynamics)
        if self.stationary is None:
            return trend
        return trend + self.stationary.forecast(horizon, lags, dynamics=dynamics)


def anti_projection(
    y: Any,
    trends: tuple[int, int],
    factors: tuple[int, int] | None,
    *,
    centre: bool = False,
    scale: bool = False,
) -> TrendEstimate:
    """Separate common stochastic trends of ranks `trends` from stationary factors of ranks `factors`.

    The trends dominate the second moment, which gives their loadings roughly. Projecting those
    away reveals the stationary factors, and subtracting these sharpens the trends. `centre` and
    `scale` are as in `alpha_pca`; the means go with `.trend`.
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
