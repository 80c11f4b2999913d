"""From the user's units to the model's, and back."""

import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data import additive_fit, separable_scale
from bayesmf.models.observations.events import NO_EVENTS, Events
from bayesmf.models.observations.links import Link
from bayesmf.models.observations.measurement import AggregationChoice, ByColumn, Measurement, by_position
from bayesmf.models.observations.transforms import Count, Log, Transform, TransformChoice

# Fewer equal values than this may be chance, as with a price that is new. A shorter panel needs them all.
CONSTANT_AFTER = 12
# A series' own scale is shrunk towards that of its row and column, which counts as so many observed changes.
USUAL_CHANGES = 3
# A short series has a unit of its own if its level is so many times above or below all others of its column.
ODD_LEVEL = 3.0
# As a share of a value, in double and in single precision.
ROUNDING, SINGLE_ROUNDING = 1e-13, 5e-7
# A zero's latent value lies at most so many typical changes down, which keeps every bound finite.
ZERO_DEPTH = 30.0

# Without a floor, a series that copies others has an unbounded likelihood. Typical changes are 1.
NOISE_FLOOR = 1e-4


@dataclass(frozen=True, eq=False)
class Scaling:
    """``scaled = (transform(y) - centre) / (row_scale × col_scale × own_scale)``. Tables are (row, col)."""

    transform: ByColumn[TransformChoice]  # as in the model, with the columns' positions for their labels
    centre: np.ndarray
    row_scale: np.ndarray
    col_scale: np.ndarray
    # The scaled standard deviation of a series; if it is never observed, that of the guess at its centre.
    spread: np.ndarray
    unobserved: np.ndarray
    # A constant series' value, else NaN. It has no noise to fit, so the model leaves it out.
    constants: np.ndarray
    # What each series' scale is multiplied by. Blocks need a separable scale, and so go without.
    own_scale: np.ndarray | float = 1.0
    aggregation: ByColumn[AggregationChoice] = None  # likewise by position
    links: dict[tuple[int, int], Link] = field(default_factory=dict)  # by row and column

    @cached_property
    def measurement(self) -> Measurement:
        return Measurement.from_positions(self.transform, self.aggregation, self.centre.shape[1])

    @cached_property
    def scale(self) -> np.ndarray:
        return np.outer(self.row_scale, self.col_scale) * self.own_scale

    @property
    def is_plain(self) -> np.ndarray:
        """Which columns have no transform."""
        return np.array([own == Transform() for own in self.measurement.transforms])

    @property
    def unit(self) -> np.ndarray:
        """In which series' coefficients are alike. A transform such as the log has removed the rows' units already."""
        rows = np.where(self.is_plain, self.row_scale[:, None], np.median(self.row_scale))
        return rows * self.col_scale

    def cleaned(self, panel: xr.DataArray, events: Events, offsets: np.ndarray | None = None) -> np.ndarray:
        """The panel after its transform, without its events and the ``offsets`` of its single periods."""
        values = events.cleaned(self.measurement.forward(panel))
        return values if offsets is None else values - self.measurement.averaged(offsets)

    def encode(
        self, panel: xr.DataArray, events: Events = NO_EVENTS, offsets: np.ndarray | None = None
    ) -> np.ndarray:
        """The scaled panel, NaN where missing, constant or an outlier."""
        scaled = (self.cleaned(panel, events, offsets) - self.centre) / self.scale
        return np.where(np.isnan(self.constants), scaled, np.nan)

    def bounds(self, panel: xr.DataArray, scaled: np.ndarray) -> np.ndarray:
        """(2, linked series, time): how far the latent values may lie from those of `encode`. Zero in gaps."""
        bounds, published = np.zeros((2, len(self.linked), len(scaled))), panel.to_numpy()[: len(scaled)]
        for place, (row, col) in enumerate(zip(*np.divmod(self.linked, scaled.shape[2]), strict=True)):
            own, link, transform = (
                published[:, row, col],
                self.links[row, col],
                self.measurement.transforms[col],
            )
            lower, upper = (link.bounds(own, transform) - transform.forward(own)) / self.scale[row, col]
            lower = np.where(np.isinf(lower), np.minimum(upper, 0) - ZERO_DEPTH, lower)
            bounds[:, place] = np.where(np.isnan(scaled[:, row, col]), 0.0, [lower, upper])
        return bounds

    def beyond_links(self, panel: xr.DataArray, events: Events) -> np.ndarray:
        """The cells, but for outliers, at over twice the value of their link's last knot."""
        tops = np.full(self.centre.shape, np.inf)
        for series, link in self.links.items():
            tops[series] = self.measurement.transforms[series[1]].inverse(link.knots[-1])
        return (panel.to_numpy() > 2 * tops) & ~np.isnan(events.cleaned(panel.to_numpy()))

    @cached_property
    def linked(self) -> np.ndarray:
        """The positions, row by row, of the series that have latent values."""
        return np.array(
            [row * self.centre.shape[1] + col for (row, col), link in self.links.items() if link.is_latent],
            int,
        )

    def published(self, values: np.ndarray, series: tuple[int, int], aggregated: bool = True) -> np.ndarray:
        """One series' values on the transform's scale, as they would be observed."""
        transform = self.measurement.transforms[series[1]]
        if series in self.links:
            return self.links[series].published(values, transform)
        values = transform.inverse(values) * (self.measurement.divisors[series[1]] if aggregated else 1)
        return np.round(values) if isinstance(transform, Count) else values

    def departs(self, panel: xr.DataArray) -> np.ndarray:
        """The cells of constant series that have another value."""
        errors = 0.0 if np.isnan(self.constants).all() else rounding_error(panel.to_numpy())
        return np.abs(panel.to_numpy() - self.constants) > errors

    def unscaled(self, scaled: np.ndarray, series: tuple[int, int]) -> np.ndarray:
        """One series after its transform. It overwrites ``scaled``."""
        scaled *= self.scale[series]
        scaled += self.centre[series]
        return scaled

    def decode(self, scaled: np.ndarray, series: tuple[int, int], with_level: bool = True) -> np.ndarray:
        """One series in the user's units. It overwrites ``scaled``.

        A part without the level is a factor under logs, and under another transform it stays on that scale.
        """
        transform = self.measurement.transforms[series[1]]
        if with_level:
            return transform.inverse(self.unscaled(scaled, series))
        scaled *= self.scale[series]
        return transform.inverse(scaled) if isinstance(transform, Log) else scaled


def learn_scaling(
    panel: xr.DataArray,
    transform: ByColumn[TransformChoice],
    aggregation: ByColumn[AggregationChoice] = None,
    intercept: bool = True,
    events: Events = NO_EVENTS,
) -> Scaling:
    """``transform``, ``aggregation`` and ``intercept`` are the model's."""
    transform = by_position("transform", transform, panel)
    aggregation = by_position("aggregation", aggregation, panel)
    measurement = Measurement.from_positions(transform, aggregation, panel.shape[2])
    values = events.cleaned(measurement.forward(panel))
    plain = np.array([own == Transform() for own in measurement.transforms])
    seen = ~np.isnan(values)
    count = seen.sum(0)
    lowest, highest = np.fmin.reduce(panel.to_numpy()), np.fmax.reduce(panel.to_numpy())
    moves = highest - lowest > rounding_error(panel.to_numpy())
    constant = ~moves & (count >= min(CONSTANT_AFTER, seen.any((1, 2)).sum()))
    values = np.where(moves | ~seen, values, np.fmin.reduce(values))
    row_scale, col_scale = separable_scale(values)
    sizes = np.where(plain | ~seen, np.abs(values), 1.0)
    row_scale, col_scale = _borrowed(row_scale, moves, sizes), _borrowed(col_scale, moves.T, sizes.mT)
    scale = np.outer(row_scale, col_scale)
    centre = np.where(count > 0, np.nansum(values, 0) / np.maximum(count, 1), np.nan)
    spread = np.sqrt(np.nansum(((values - centre) / scale) ** 2, 0) / np.maximum(count, 1))
    if (count == 0).any():
        # A change of unit shifts a log and multiplies anything else: guess in the terms that respect it.
        unit = np.where(plain, scale, 1.0)
        guess, error = _guess_levels(np.where(constant, np.nan, centre / unit))
        centre = np.where(count == 0, guess * unit, centre)
        spread = np.where(count == 0, error * unit / scale, spread)
    centre = centre if intercept else np.zeros_like(centre)
    constants = np.where(constant, lowest, np.nan)
    return Scaling(transform, centre, row_scale, col_scale, spread, count == 0, constants, 1.0, aggregation)


def rounding_error(values: np.ndarray) -> np.ndarray:
    """For each series of an array (time, …), the largest difference that arithmetic alone could have made.

    A series that is next to nothing beside both its row and its column is the remainder of a difference.
    """
    sizes = np.fmax.reduce(np.abs(values), initial=0.0)
    with np.errstate(over="ignore"):
        single = (np.isnan(values) | (values.astype(np.float32) == values)).all(0) & (values % 1 > 0).any(0)
    errors = sizes * np.where(single, SINGLE_ROUNDING, ROUNDING)
    if sizes.ndim == 2:
        peers = ROUNDING * np.minimum(np.median(sizes, 0), np.median(sizes, 1)[:, None])
        errors = np.where(sizes < peers, 2 * peers, errors)
    return errors


def with_own_scales(scaling: Scaling, scaled: np.ndarray) -> Scaling:
    """With each series scaled to its own changes, which makes its coefficients comparable with the others'."""
    spans = np.tile(scaling.measurement.spans, scaled.shape[1])
    changes = pd.DataFrame(span_changes(scaled.reshape(len(scaled), -1), spans) / np.sqrt(spans))
    sums, counts = (
        own.to_numpy().reshape(scaled.shape[1:])
        for own in (((changes - changes.mean()) ** 2).sum(), (changes.count() - 1).clip(0))
    )

    def shrunk(usual: np.ndarray | float) -> np.ndarray:
        return np.sqrt((sums + USUAL_CHANGES * usual**2) / (counts + USUAL_CHANGES))

    # A short series says little of its row's scale, so it is taken to be like the others of its column.
    is_long = np.isfinite(scaled).sum(0) >= CONSTANT_AFTER
    peers = np.ma.median(np.ma.masked_where(~is_long, shrunk(1.0)), 0).filled(1.0)
    usual = np.where(scaling.is_plain, usual_changes(scaling, scaled), scaling.unit / scaling.scale)
    own = shrunk(np.where(is_long, 1.0, peers * usual))
    return replace(scaling, own_scale=own, spread=scaling.spread / own)


def usual_changes(scaling: Scaling, scaled: np.ndarray) -> np.ndarray:
    """(row, col), in scaled units: one, unless a short series' level shows that its unit is not that of its row.

    Its changes are then the same share of its level as those of the others in its column.
    """
    count, levels = np.isfinite(scaled).sum(0), np.abs(scaling.centre) / scaling.scale
    plain = scaling.is_plain
    known = pd.DataFrame(np.where((count >= CONSTANT_AFTER) & plain, levels, np.nan))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of columns without such series
        ends = known.median(), known.min(), known.max()
        usual, low, high = (own.fillna(own.median()).to_numpy() for own in ends)
    # A level of less than a typical change says nothing of the unit.
    odd = (levels > ODD_LEVEL * np.maximum(high, 1)) | (levels < low / ODD_LEVEL) & (low > ODD_LEVEL) & (
        levels > 0
    )
    return np.where(odd & plain & (count > 0) & (count < CONSTANT_AFTER), levels / np.maximum(usual, 1), 1.0)


def span_changes(values: np.ndarray, spans: np.ndarray | int) -> np.ndarray:
    """Each series' change (time, series) since the value that was published ``spans`` periods before."""
    earlier = np.broadcast_to(np.arange(len(values))[:, None] - spans, values.shape)
    return np.where(earlier >= 0, values - np.take_along_axis(values, earlier.clip(0), 0), np.nan)


def _borrowed(scale: np.ndarray, moves: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The rows' scales, where a row in which nothing ``moves`` takes that of the others.

    If its ``sizes`` lie outside their usual range, its unit must differ, and its scale differs by as much.
    """
    known, scale = moves.any(1), scale.copy()
    if known.all() or not known.any():
        return scale
    low, high = (pd.DataFrame(end.reduce(sizes)[known]).median() for end in (np.fmin, np.fmax))
    for row in np.flatnonzero(~known):
        own = pd.Series(np.fmax.reduce(sizes[:, row])).replace(0.0, np.nan)
        ratio = (own / own.clip(low, high)).replace(np.inf, np.nan).median()
        scale[row] = np.median(scale[known]) * np.nan_to_num(ratio, nan=1.0)
    return scale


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


def mean_square(values: np.ndarray) -> np.ndarray:
    """Of each column's known cells, with one more cell of the usual size."""
    seen = ~np.isnan(values)
    usual = (np.median(values[seen] ** 2) if seen.any() else 1.0) + NOISE_FLOOR**2
    return (np.nansum(values**2, 0) + usual) / (seen.sum(0) + 1)
