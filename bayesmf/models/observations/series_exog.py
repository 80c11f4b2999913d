"""Regressors that differ by series, and holidays. Each adds ``unit × coefficient × (x - centre) / spread`` to a series.

    coefficient[row, col] ~ N(mean[col], s²),    mean[col] ~ N(typical, τ²),    typical ~ N(0, TYPICAL_SD²)

For each regressor, s and τ are equally likely to be any of the `SPREADS`. The filters are shared by all series, and so
cannot hold these coefficients as states. An estimate is taken off the data instead, and its error is an unknown.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float, Int

from bayesmf.data.public_holidays import holiday_table
from bayesmf.models.randomness import pick
from bayesmf.runtime.split import WHOLE, Split

TYPICAL_SD, SPREADS = 5.0, 0.01 * 2.0 ** np.arange(11)


@dataclass(frozen=True, eq=False)
class SeriesExog:
    names: tuple[str, ...]
    columns: tuple[str, ...]  # the last ones of a fit's ``exog``
    holidays: dict[str, tuple[str, ...]]  # the names, by country
    places: Int[
        np.ndarray, "regressor row col"
    ]  # among the columns, then the holidays, then one column of zeros
    centres: np.ndarray  # by such column
    spreads: np.ndarray  # by regressor; infinite if it has never moved
    unit: Float[np.ndarray, "row col"]  # on the transform's scale
    estimates: Float[np.ndarray, "regressor row col"]

    def traces(self, exog: np.ndarray, times: pd.Index) -> np.ndarray:
        """(column, time), standardised, for as many periods as ``exog`` has. ``times`` are the first."""
        values, spreads = (
            raw_columns(exog, times, len(self.columns), self.holidays),
            np.ones(len(self.centres)),
        )
        spreads[self.places] = self.spreads[:, None, None]
        return ((values - self.centres) / spreads).T

    def effects(self, exog: np.ndarray, times: pd.Index) -> np.ndarray:
        """(time, row, col) on the transform's scale, at the estimates."""
        traces = self.traces(exog, times).T
        return self.unit * sum(
            traces[:, own] * size for own, size in zip(self.places, self.estimates, strict=True)
        )


def raw_columns(
    exog: np.ndarray, times: pd.Index, count: int, holidays: dict[str, tuple[str, ...]]
) -> np.ndarray:
    """(time, column): the last ``count`` of ``exog``, the holidays, and zeros."""
    days = [
        holiday_table(country, times, len(exog)).reindex(columns=list(names), fill_value=0.0)
        for country, names in holidays.items()
    ]
    return np.hstack([exog[:, exog.shape[1] - count :], *days, np.zeros((len(exog), 1))])


def draw_coefficients(
    rng: np.random.Generator, precision: np.ndarray, linear: np.ndarray, split: Split = WHOLE
) -> np.ndarray:
    """Of one regressor, (draw, row, col), whose log likelihood is ``linear × b - precision × b² / 2`` in each series.

    Each level's normal term is integrated out on the way up, which gives the odds of s and τ. They and the levels are
    then drawn on the way down. So the draw is exact, and no spread can hold the coefficients in place.
    """

    def upwards(terms: np.ndarray, sd: np.ndarray | float) -> np.ndarray:
        """The same two terms for the level's mean, and the log of the integral at a mean of zero."""
        kept = 1 / (1 + terms[0] * sd**2)
        return np.stack([kept * terms[0], kept * terms[1], (np.log(kept) + kept * (terms[1] * sd) ** 2) / 2])

    def downwards(
        rng: np.random.Generator, mean: np.ndarray | float, terms: np.ndarray, sd: np.ndarray | float
    ) -> np.ndarray:
        total = terms[0] + sd**-2
        return rng.normal((terms[1] + mean / sd**2) / total, total**-0.5)

    series, each = np.stack([precision, linear]), np.arange(len(linear))
    columns, cols = (
        split.along(0).total(upwards(series[:, :, None], SPREADS[:, None, None]).sum(3)),
        split.along(1),
    )
    panel, within = cols.total((upwards(columns[:, :, :, None], SPREADS[:, None]).sum(4), columns[2].sum(2)))
    evidence = within[..., None] + panel[2] + upwards(panel, TYPICAL_SD)[2]
    own, between = np.divmod(pick(rng, evidence.reshape(len(linear), -1)), len(SPREADS))
    typical = downwards(rng, 0.0, panel[:, each, own, between], TYPICAL_SD)
    means = downwards(cols.own(rng), typical[:, None], columns[:, each, own], SPREADS[between, None])
    return downwards(split.own(rng), means[:, None], series, SPREADS[own, None, None])


def log_prior(coefficients: Array) -> Array:
    """Of tables (regressor, row, col). Given s and τ, it is that of a nested analysis of variance."""
    (_, rows, cols), means = coefficients.shape, coefficients.mean(1, keepdims=True)
    typical = means.mean(2, keepdims=True)
    parts = coefficients - means, means - typical + 0 * coefficients, typical + 0 * coefficients
    between = SPREADS[:, None] ** 2 + rows * SPREADS**2
    variances = SPREADS[:, None] ** 2, between, between + rows * cols * TYPICAL_SD**2
    densities = sum(
        -((part**2).sum((1, 2), keepdims=True) / variance + count * jnp.log(2 * np.pi * variance)) / 2
        for part, variance, count in zip(parts, variances, ((rows - 1) * cols, cols - 1, 1), strict=True)
    )
    return jax.nn.logsumexp(densities, (1, 2), b=len(SPREADS) ** -2).sum()
