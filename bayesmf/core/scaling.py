"""From the user's units to the model's, and back."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmf.data import additive_fit, describe_cell, separable_scale

# Fewer equal values than this may be chance.
CONSTANT_AFTER = 3


@dataclass(frozen=True, eq=False)
class Scaling:
    """``scaled = (transform(y) - centre) / (row_scale × col_scale)``. Tables are (row, col)."""

    transform: str | None
    centre: np.ndarray
    row_scale: np.ndarray
    col_scale: np.ndarray
    # The scaled standard deviation of a series; if it is never observed, that of the guess at its centre.
    spread: np.ndarray
    unobserved: np.ndarray
    # A constant series' value, else NaN. It has no noise to fit, so the model leaves it out.
    constants: np.ndarray

    @property
    def scale(self) -> np.ndarray:
        return np.outer(self.row_scale, self.col_scale)

    def encode(self, panel: xr.DataArray) -> np.ndarray:
        """The scaled panel, NaN where missing or constant."""
        scaled = (transformed(panel, self.transform) - self.centre) / self.scale
        return np.where(np.isnan(self.constants), scaled, np.nan)

    def decode(self, scaled: np.ndarray, series: tuple[int, int], with_level: bool = True) -> np.ndarray:
        """One series in the user's units. It overwrites ``scaled``."""
        scaled *= self.row_scale[series[0]] * self.col_scale[series[1]]
        scaled += self.centre[series] * with_level
        with np.errstate(over="ignore"):  # a draw from the prior can pass any float, and is then infinite
            return np.exp(scaled, out=scaled) if self.transform == "log" else scaled


def transformed(panel: xr.DataArray, transform: str | None) -> np.ndarray:
    values = panel.to_numpy()
    if transform is None:
        return values
    if (bad := values <= 0).any():
        first = tuple(np.argwhere(bad)[0])
        raise ValueError(
            f'transform="log" needs positive values, but {describe_cell(panel, first)} is {values[first]:g} '
            f"({bad.sum():,} such in all). Mark them as missing with y.where(y > 0), or drop the transform."
        )
    return np.log(values)


def learn_scaling(panel: xr.DataArray, transform: str | None) -> Scaling:
    values = transformed(panel, transform)
    seen = ~np.isnan(values)
    count = seen.sum(0)
    lowest, highest = np.fmin.reduce(panel.to_numpy()), np.fmax.reduce(panel.to_numpy())
    constant = (lowest == highest) & (count >= CONSTANT_AFTER)
    row_scale, col_scale = separable_scale(values)
    scale = np.outer(row_scale, col_scale)
    centre = np.where(count > 0, np.nansum(values, 0) / np.maximum(count, 1), np.nan)
    spread = np.sqrt(np.nansum(((values - centre) / scale) ** 2, 0) / np.maximum(count, 1))
    if (count == 0).any():
        # A change of unit shifts a log and multiplies anything else: guess in the terms that respect it.
        unit = np.ones_like(scale) if transform == "log" else scale
        guess, error = _guess_levels(np.where(constant, np.nan, centre / unit))
        centre = np.where(count == 0, guess * unit, centre)
        spread = np.where(count == 0, error * unit / scale, spread)
    constants = np.where(constant, lowest, np.nan)
    return Scaling(transform, centre, row_scale, col_scale, spread, count == 0, constants)


def _guess_levels(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each level from its row and column, with the standard error of that prediction."""
    rows, cols = additive_fit(levels)
    guess, known = rows[:, None] + cols, ~np.isnan(levels)
    freedom = known.sum() - known.any(1).sum() - known.any(0).sum() + 1
    if freedom > 2:
        variance = np.nansum((levels - guess) ** 2) / (freedom - 2)
    else:  # too few series to judge the fit by
        variance = np.nanvar(levels) + np.nanmean(levels**2)
    leverage = 1 / np.maximum(known.sum(1, keepdims=True), 1) + 1 / np.maximum(known.sum(0), 1)
    return guess, np.sqrt(variance * (1 + leverage))
