"""Common trends beside stationary factors, by anti-projection (Chen, Giannerini, Goracci and Trapani)."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesmf.estimators.checks import Pair, check_ranks
from bayesmf.estimators.estimate import Estimate, labelled
from bayesmf.estimators.gaps import checked_panel, fill_gaps
from bayesmf.estimators.moments import (
    Bases,
    compress,
    expand,
    flip,
    leading,
    principal_bases,
    projected_bases,
    residual_of,
    row_moment,
)

# A direction that keeps less than this share of its squared length off the trends' loadings
# counts as lying among them: dividing by the share would turn noise into factors.
_LEAST_SHARE = 1e-2


class BasesAndFactors(NamedTuple):
    bases: Bases
    factors: np.ndarray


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

    def forecast(self, horizon: int, lags: int = 1) -> xr.DataArray:
        """The last value of the trends, plus a MAR forecast of the stationary factors."""
        trend = self.trend.forecast(horizon)
        return trend if self.stationary is None else trend + self.stationary.forecast(horizon, lags)


def anti_projection(y: Any, trends: tuple[int, int], factors: tuple[int, int] | None) -> TrendEstimate:
    """Separate common stochastic trends of ranks `trends` from stationary factors of ranks `factors`.

    The trends dominate the second moment, which gives their loadings roughly. Projecting those
    away reveals the stationary factors, and subtracting these sharpens the trends.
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
    values = fill_gaps(panel.values, (trends[0] + extra[0], trends[1] + extra[1]))

    def label(block: BasesAndFactors, random_walk: bool = False) -> Estimate:
        return labelled("anti_projection", panel, *block, random_walk=random_walk)

    start = principal_bases(values, trends)
    first = None if factors is None else stationary_block(values, start, factors)
    filtered = values if first is None else values - expand(first.factors, first.bases)
    refined = projected_bases(filtered, start)
    return TrendEstimate(
        trend=label(BasesAndFactors(refined, compress(filtered, refined)), random_walk=True),
        stationary=None if factors is None else label(stationary_block(values, refined, factors)),
        flattened=label(BasesAndFactors(start, compress(values, start)), random_walk=True),
        first_stationary=None if first is None else label(first),
    )


def anti_projected_moments(values: np.ndarray, trend: Bases) -> tuple[np.ndarray, np.ndarray]:
    """Each side's second moment after the other side's trend loadings are projected away: (12)."""

    def moment(data: np.ndarray, own: np.ndarray, other: np.ndarray) -> np.ndarray:
        if other.shape[0] == other.shape[1]:  # that would leave nothing, as with a single column
            return row_moment(residual_of(own, data))
        return row_moment(data - data @ other @ other.T)

    return moment(values, *trend), moment(flip(values), *trend[::-1])


def stationary_block(values: np.ndarray, trend: Bases, ranks: Pair) -> BasesAndFactors:
    """Stationary loadings and factors given the trends' loadings: (13) and (16)."""
    moments = anti_projected_moments(values, trend)
    row, col = leading(moments[0], ranks[0]), leading(moments[1], ranks[1])
    # If one side's loadings lie among the trends', projecting those away left only noise for the other.
    if np.linalg.norm(residual_of(trend[1], col), 2) ** 2 < _LEAST_SHARE:
        row = leading(row_moment(residual_of(trend[0], values)), ranks[0])
    elif np.linalg.norm(residual_of(trend[0], row), 2) ** 2 < _LEAST_SHARE:
        col = leading(row_moment(residual_of(trend[1], flip(values))), ranks[1])
    return BasesAndFactors((row, col), stationary_factors(values, trend, (row, col)))


def stationary_factors(values: np.ndarray, trend: Bases, bases: Bases) -> np.ndarray:
    row, col = residual_of(trend[0], bases[0]), residual_of(trend[1], bases[1])
    grams = row.T @ row, col.T @ col
    if min(np.linalg.eigvalsh(gram)[0] for gram in grams) > _LEAST_SHARE:
        return compress(values, (row @ np.linalg.inv(grams[0]), col @ np.linalg.inv(grams[1])))
    # The blocks share a direction on one side, where (16) divides by zero. Least squares on both
    # blocks at once needs them to differ on one side only; what they share on both goes to the trends.
    target = compress(values, bases) - compress(values, (bases[0] - row, bases[1] - col))
    (row_share, row_axes), (col_share, col_axes) = (np.linalg.eigh(gram) for gram in grams)
    share = 1 - np.outer(1 - row_share, 1 - col_share)
    solved = compress(target, (row_axes, col_axes)) / np.where(share > _LEAST_SHARE, share, np.inf)
    return expand(solved, (row_axes, col_axes))
