"""Why a prediction moved between two fits (Bańbura and Modugno 2014).

Given the parameters, a prediction is linear in the data. A revision counts with the weight that its cell had. A
release counts with its new weight, times how far it is from what the revised old data led one to expect.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data import describe_cell
from bayesmf.data.exog import ExogLike, future_exog
from bayesmf.data.labels import Cell, cell_of
from bayesmf.data.lengthening import lengthen
from bayesmf.plots.canvas import AxesLike
from bayesmf.plots.news import waterfall
from bayesmf.results.expectation import DRAWS, View, view_of
from bayesmf.results.record import InnovationsRecord, Record
from bayesmf.runtime.batches import joined
from bayesmf.runtime.progress import progress_bar
from bayesmf.runtime.threads import in_threads

# A remainder smaller than this, where a typical change is 1, is rounding error.
ROUNDING = 1e-7
# A batch of draws has about so many cells, and at most so many draws.
BATCH_CELLS, LARGEST_BATCH = 200_000, 10


class News(pd.DataFrame):
    """Why the prediction of one cell moved, as the DataFrame that `bayesmf.Fit.news` returns.

    It has a line for each cell that was released or revised, with the largest impact first, and these columns:

    - ``kind`` is ``"release"`` or ``"revision"``. A last line of the kind ``"model"`` holds whatever else moved the
      prediction, such as new parameters after a refit.
    - ``time``, ``row`` and ``col`` are the cell's labels.
    - ``expected`` is what the earlier data implied for a release, or the old value of a revised cell.
    - ``actual`` is the new value, and ``surprise`` is that less the expected one.
    - ``weight`` is how far the target moves for each unit of that difference.
    - ``impact`` is how far this cell moved it, in the target's units.

    ``attrs["target"]`` names the cell that is predicted, and ``attrs["before"]`` and ``attrs["after"]`` hold its two
    predictions. The impacts sum to their difference.
    """

    def plot(self, most: int = 12, *, ax: AxesLike | None = None) -> np.ndarray:
        """Draw the steps from the old prediction to the new, and return the one matplotlib axes in an array.

        Parameters
        ----------
        most
            How many of the largest steps get a bar of their own. A step is one series' releases, or its revisions.
            The rest share one bar.
        ax
            Your own axes. By default a new figure is made.
        """
        return waterfall(self, most, ax)


class Effects(NamedTuple):
    """The target before and after, on its transform's scale; and for each changed cell, in scaled units."""

    before: np.ndarray
    after: np.ndarray
    surprises: np.ndarray
    weights: np.ndarray
    impacts: np.ndarray


def news(new: Record, old: Record, target: Cell, exog: ExogLike | None, progress: bool) -> News:
    _check_comparable(new, old)
    time, row, col = cell = cell_of(target, new.y, "target", ("time", "row", "col"))
    y, scaling = lengthen(new.y, max(time + 1 - len(new.y), 0)), new.anchor.scaling
    width = scaling.measurement.widths[col]
    if not np.isnan(scaling.constants[row, col]) or time + 1 < width:
        raise ValueError(
            f"target is {describe_cell(y, cell)}, which lies in a constant series, or covers periods before the "
            "panel's start. Choose another cell."
        )
    regressors = np.vstack([new.exog, future_exog(exog, y, new.exog)])
    functional = np.zeros(y.shape)
    functional[time + 1 - width : time + 1, row, col] = 1 / width

    was = lengthen(old.y, len(new.y) - len(old.y)).where(new.y.notnull().to_numpy())
    changed = np.nonzero(~np.isnan(new.scaled()) & (was.to_numpy() != new.y.to_numpy()))
    views = view_of(old, regressors, functional), view_of(new, regressors, functional)
    effects = _mean_effects(*views, was, changed, progress)
    result = _table(new, was, changed, effects, (row, col))
    result.attrs["target"] = describe_cell(y, cell)
    return result


def _mean_effects(
    earlier: View, later: View, was: xr.DataArray, changed: tuple[np.ndarray, ...], progress: bool
) -> Effects:
    """``was`` holds the old values of the cells that both fits have, and ``changed`` lists those of the table."""
    new, times = later.record, changed[0]
    unrevised, revised = later.problem_with(was), later.problem_with(new.y.where(was.notnull().to_numpy()))
    had, series = revised.pattern.observed.T, np.ravel_multi_index(changed[1:], new.y.shape[1:])
    widths = new.anchor.scaling.measurement.widths[changed[2]]
    is_point = all(own.settings.method == "em" and not _has_states(own) for own in (new, earlier.record))
    count = 1 if is_point else DRAWS

    def over_spans(cells: np.ndarray) -> np.ndarray:
        return np.sum(
            [(back < widths) * cells[:, series, times - back] for back in range(widths.max(initial=1))], 0
        )

    def batch(first: int) -> Effects:
        which = slice(first, min(first + size, count))
        (before,), (then, now) = (
            earlier.expectations(which, earlier.problem),
            later.expectations(which, revised, later.problem),
        )
        surprises = np.where(
            had, (revised.y - unrevised.y).T, later.problem.y.T - then.completed(revised.y.T)
        )
        weights = over_spans(np.where(had, then.weights(later.target), now.weights(later.target)))
        surprises = over_spans(surprises) / widths
        bar.advance(len(weights))
        return Effects(
            earlier.predicted(before), later.predicted(now), surprises, weights, weights * surprises
        )

    size = int(np.clip(BATCH_CELLS // had.size, 1, LARGEST_BATCH))
    with progress_bar("News", count, progress) as bar:
        return Effects(*(own.mean(0) for own in joined(in_threads(batch, range(0, count, size), bar))))


def _has_states(record: Record) -> bool:
    """Whether its draws differ in more than a path, even if they share their parameters."""
    return isinstance(record, InnovationsRecord) or any(
        scale.has_states for scale in record.draws.parameters.scales
    )


def _table(
    new: Record, was: xr.DataArray, changed: tuple[np.ndarray, ...], effects: Effects, target: tuple[int, int]
) -> News:
    """In the data's units. One rate converts all impacts, so that they still add up to the change."""
    scaling, measurement, cols = new.anchor.scaling, new.anchor.scaling.measurement, changed[2]
    published, unit = partial(measurement.published, col=target[1]), scaling.scale[target]
    rate, units = unit * _rate(effects.before, effects.after, published), scaling.scale[changed[1:]]
    actual, previous = new.y.to_numpy()[changed], was.to_numpy()[changed]
    level = measurement.forward(new.y)[changed]
    foreseen = level - effects.surprises * units
    expected, rates = np.empty((2, len(cols)))
    for col in np.unique(cols):
        here, own = cols == col, partial(measurement.published, col=col)
        expected[here], rates[here] = own(foreseen[here]), _rate(foreseen[here], level[here], own)
    expected = np.where(np.isnan(previous), expected, previous)

    columns: dict[str, object] = {"kind": np.where(np.isnan(previous), "release", "revision").astype(object)}
    for role, dim, positions in zip(("time", "row", "col"), new.y.dims, changed, strict=True):
        columns[role] = new.y.get_index(dim)[positions].astype(object)
    columns |= {"expected": expected, "actual": actual, "surprise": actual - expected}
    columns["weight"] = rate * effects.weights / units / np.where(rates > 0, rates, np.nan)
    columns["impact"] = rate * effects.impacts
    table = pd.DataFrame(columns).sort_values("impact", key=lambda own: -own.abs(), ignore_index=True)
    if abs(rest := (effects.after - effects.before) / unit - effects.impacts.sum()) > ROUNDING:
        table.loc[len(table), ["kind", "impact"]] = "model", rate * rest
    result = News(table)
    result.attrs = {"before": float(published(effects.before)), "after": float(published(effects.after))}
    return result


def _rate(start: np.ndarray, end: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The mean slope of ``function`` between two points, however close."""
    step = np.where(np.abs(end - start) > 1e-6 * (1 + np.abs(start)), end - start, 1e-6 * (1 + np.abs(start)))
    return (function(start + step) - function(start)) / step


def _check_comparable(new: Record, old: Record) -> None:
    if len(old.y) > len(new.y):
        raise ValueError("The earlier fit has more periods than this one. Call later.news(earlier, target).")
    for dim, other in zip(new.y.dims, old.y.dims, strict=True):
        ours, theirs = new.y.get_index(dim), old.y.get_index(other)
        if not (ours[: len(theirs)] if dim == new.y.dims[0] else ours).equals(theirs):
            raise ValueError(
                f"The two fits differ in the labels of {dim!r}. They need the same rows, columns and first period, "
                "as a fit and its update have."
            )
    measured_alike = new.anchor.scaling.measurement.equals(old.anchor.scaling.measurement)
    if not measured_alike or list(new.exog) != list(old.exog):
        raise ValueError(
            "The two fits differ in transform, aggregation or exog. Compare a fit with its update."
        )
