"""Each cell's error given all earlier periods, in standard deviations; and the cells at which that is largest.

The errors and their variances are averaged over some draws. A wild value that does not last would mislead the
predictions after it, so those are made without it. That holds for the fit's outliers, and for milder ones found here.
"""

from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import log_ndtr

from bayesmf.data.lengthening import lengthen
from bayesmf.models.observations.gaps import bridged
from bayesmf.results import level_errors
from bayesmf.results.innovations import errors as innovation_errors
from bayesmf.results.record import InnovationsRecord, Record
from bayesmf.runtime.batches import evenly_spaced
from bayesmf.statespace.linalg import by_series

# So many draws give a residual to a few hundredths. A panel with many cells gets as few as the second number.
DRAWS, FEWEST_DRAWS, CELLS_VISITED = 40, 8, 10_000_000
# A value is passed over if it and the next ones put it so many standard errors out, judged by so many of those.
PASSING, FOLLOWERS = 4.0, 2


class OneStep(NamedTuple):
    """Each is (time, series), and NaN where no value is predicted. The errors and their sds are in scaled units."""

    errors: np.ndarray
    sds: np.ndarray
    residuals: np.ndarray


def residuals(record: Record) -> xr.DataArray:
    found, kinds = _with_events(record)
    y = lengthen(record.y, 0)
    name, kinds = "kind_" if "kind" in y.dims else "kind", kinds.reshape(y.shape)
    return (
        y.copy(data=found.residuals.reshape(y.shape))
        .rename("residual")
        .assign_coords({name: (y.dims, kinds)})
    )


def anomalies(record: Record, threshold: float) -> pd.DataFrame:
    if isinstance(threshold, bool) or not (isinstance(threshold, Real) and 0 <= threshold < np.inf):
        raise ValueError(f"threshold must be a number of standard deviations, such as 3, not {threshold!r}.")
    (found, kinds), y, scaling = _with_events(record), record.y, record.anchor.scaling
    sizes, is_event = np.abs(found.residuals), ~np.isin(kinds, ["", "innovation"])
    listed = np.nonzero(is_event | (sizes >= threshold))
    times, series = (own[np.lexsort((-sizes[listed], ~is_event[listed]))] for own in listed)
    cells = times, *np.divmod(series, y.shape[2])
    reach = (
        np.array([[0], [-threshold], [threshold]]) * found.sds[times, series] - found.errors[times, series]
    )
    bands = scaling.measurement.forward(y)[cells] + reach * scaling.scale[cells[1:]]
    for own in np.unique(series):
        bands[:, series == own] = scaling.published(bands[:, series == own], divmod(int(own), y.shape[2]))
    columns = {"observed": y.to_numpy()[cells], "expected": bands[0], "low": bands[1], "high": bands[2]}
    columns |= {"residual": found.residuals[times, series], "kind": kinds[times, series]}
    return pd.DataFrame(columns, pd.MultiIndex([y.get_index(dim) for dim in y.dims], cells, names=y.dims))


def _with_events(record: Record) -> tuple[OneStep, np.ndarray]:
    """With each cell's kind. An event's cell has the error of the value that was published."""
    events, scaling, clean = record.events, record.anchor.scaling, by_series(record.scaled())
    found = _one_step(record, clean, clean)
    if (passing := _passing_errors(record, clean, found)).any():
        found = _one_step(record, clean - passing, clean)
    kinds = np.full(clean.shape, "", object)
    kinds[~np.isnan(found.residuals)] = "innovation"
    if not len(events.sizes):
        return found, kinds
    actual = by_series(scaling.encode(record.y, events.subset(events.is_jump), record.offsets()))
    # Any value in an outlier's place gives its prediction.
    filled = np.where(np.isnan(actual), np.nan, bridged((clean - passing).T).T)
    is_event = np.zeros(clean.shape, bool)
    for time, row, col, size, is_jump, lasting in events.lines():
        series = row * record.y.shape[2] + col
        if is_jump:  # in a sum, it is dated by the first period of the span
            time += int(np.isnan(clean[time:, series]).argmin())
            actual[time, series] += size / scaling.scale[row, col]
        is_event[time, series] = True
        kinds[time, series] = "outlier or jump" if 0 < lasting < 1 else "jump" if is_jump else "outlier"
    of_events = _one_step(record, filled, actual, is_event)
    return OneStep(*(np.where(is_event, *pair) for pair in zip(of_events, found, strict=True))), kinds


def _one_step(
    record: Record, fed: np.ndarray, actual: np.ndarray, needed: np.ndarray | bool = False
) -> OneStep:
    """Of the ``actual`` values, when the filters are ``fed`` others.

    A first value has no prediction. If one is ``needed``, it is the value that was fed, with the series' usual sd.
    """
    count = min(int(np.clip(CELLS_VISITED // fed.size, FEWEST_DRAWS, DRAWS)), record.count)
    positions = record.resampled(np.arange(record.count))[evenly_spaced(count, record.count)]
    if isinstance(record, InnovationsRecord):
        found = innovation_errors.one_step_errors(record, positions, fed.reshape(record.y.shape))
    else:
        found = level_errors.one_step_errors(record, positions, fed.reshape(record.y.shape))
    scaling = record.anchor.scaling
    widths = np.tile(scaling.measurement.widths, record.y.shape[1])
    errors, sds = found[:, 0].mean(0) / widths, np.sqrt(found[:, 1].mean(0)) / widths
    if (first := needed & np.isnan(errors)).any():
        errors, sds = np.where(first, 0.0, errors), np.where(first, pd.DataFrame(sds).median(), sds)
    errors += actual - fed
    scores = errors / sds
    if len(linked := scaling.linked):
        bounds = scaling.bounds(record.y, actual.reshape(record.y.shape)).mT
        scores[:, linked] = mean_within(*(scores[:, linked] + bounds / sds[:, linked]))
    return OneStep(errors, sds, scores)


def _passing_errors(record: Record, clean: np.ndarray, plain: OneStep) -> np.ndarray:
    """The size of an additive outlier, where one explains the errors better than a shock does (Chen and Liu 1993)."""
    # Each series' residuals are moved up over its gaps.
    order = np.argsort(np.isnan(plain.residuals), 0, kind="stable")

    def with_followers(table: np.ndarray) -> np.ndarray:
        packed = np.pad(np.nan_to_num(np.take_along_axis(table, order, 0)), ((0, FOLLOWERS), (0, 0)))
        return np.stack([packed[lead : lead + len(table)] for lead in range(FOLLOWERS + 1)])

    def in_place(packed: np.ndarray) -> np.ndarray:
        return np.take_along_axis(packed, order.argsort(0), 0) * np.nan_to_num(plain.errors)

    scores = with_followers(plain.residuals)
    # An outlier's echo is at most about twice its own error. The echo must not be taken for another outlier.
    wild = (np.hypot(scores[0], scores[1]) > PASSING) & (2.5 * np.abs(scores[0]) > np.abs(scores[1]))
    suspects = wild.copy()
    for lag in range(1, FOLLOWERS + 1):
        suspects[lag:] &= ~wild[:-lag]
    if not suspects.any():
        return np.zeros(clean.shape)
    traces = scores - with_followers(_one_step(record, clean - in_place(suspects), clean).residuals)
    traces[0] = scores[0]
    products, squares = (traces * scores).sum(0), np.where(suspects, (traces**2).sum(0), np.inf)
    passing = products**2 / squares > np.maximum(PASSING**2, (scores[:2] ** 2).max(0))
    return in_place(passing * products / squares)


def mean_within(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Of a standard normal, which makes a count's residual a generalised one. SciPy's is too slow for a panel."""
    sign = np.where(lower + upper > 0, -1.0, 1.0)  # the lower tail is the precise one
    far, near = np.sort([sign * lower, sign * upper], 0)
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = np.expm1((near**2 - far**2) / 2) / -np.expm1(log_ndtr(far) - log_ndtr(near))
        means = sign * ratio * np.exp(-(near**2) / 2 - log_ndtr(near)) / np.sqrt(2 * np.pi)
    return np.clip(np.where(np.isfinite(means), means, lower), lower, upper)
