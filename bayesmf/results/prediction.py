"""A posterior over a panel's cells, computed on demand."""

import html
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial, reduce
from operator import methodcaller
from typing import Any

import numpy as np
import numpy.typing as npt
import pandas as pd
import xarray as xr

from bayesmf.data.arguments import check_count
from bayesmf.data.checks import describe_cell
from bayesmf.data.labels import find_labels, series_selection
from bayesmf.data.messages import printable, show, show_some, warn
from bayesmf.inference.settings import MOST_DRAW_BYTES
from bayesmf.plots import canvas, series
from bayesmf.plots.canvas import AxesLike
from bayesmf.results.copies import copying
from bayesmf.results.guard import doubt_of, warn_of_doubts
from bayesmf.results.over_time import Growth, LongerPeriods
from bayesmf.results.totals import Groups, axis_of, relabelled
from bayesmf.runtime.batches import evenly_spaced
from bayesmf.runtime.threads import in_threads

# Draws of one series, given its row and column, at the periods whose values are not known: (period, draw).
SeriesSampler = Callable[[int, int], np.ndarray]
# It takes the positions of the draws to use. Under one such choice, the draws of all series are joint.
Sampler = Callable[[np.ndarray | slice], SeriesSampler]
Call = Callable[["Prediction"], "Prediction"]


# The predictions whose means are checked against the data.
GUARDED = "forecast", "imputation"
GROWTH = "growth"


@copying("history")
class Prediction:
    """The posterior distribution of some cells of a panel, in the data's units and with its labels.

    `bayesmf.Fit.forecast`, `bayesmf.Fit.impute`, `bayesmf.Fit.signal`, `bayesmf.Fit.responses` and
    `bayesmf.predict` return one; you do not build it yourself. Nothing is drawn until you call a method. Every call
    uses the same random numbers, so repeated calls agree. A cell that was observed, or that a scenario gives, keeps
    its value in an imputation or a forecast.

    Attributes
    ----------
    name
        What is predicted, such as ``"forecast"``. The arrays that the methods return have this name.
    history
        A copy of the observed panel, as a DataArray, which `bayesmf.Prediction.plot` draws beside the bands. It is
        None if the prediction cannot be compared with the data, as an impulse response cannot.

    Examples
    --------
    >>> forecast = fit.forecast(4)
    >>> forecast.mean().shape
    (4, 6, 3)
    >>> forecast.quantile([0.05, 0.95]).dims
    ('quantile', 'year', 'country', 'variable')
    >>> list(forecast.sel(country="JPN").to_frame().columns)
    ['mean', 'std', '5%', '50%', '95%']

    The draws are joint, so totals and growth rates have the right spread. Each is again a prediction.

    >>> forecast.sel(variable="emp").sum("country").pct_change().mean().shape
    (4, 1, 1)
    """

    def __init__(
        self,
        name: str,
        known: xr.DataArray,
        count: int,
        sampler: Sampler,
        history: xr.DataArray | None = None,
        aggregated: "Prediction | None" = None,
    ) -> None:
        # ``known`` is NaN where values are drawn; ``sampler`` takes the positions among ``count`` draws to use.
        self.name, self.history = name, history
        self._known, self._count, self._sampler, self._aggregated = known, count, sampler, aggregated
        self._recipe: Callable[[], Prediction] | None = None
        # The panel's times before the first one here, and what draws the same from an earlier position on.
        times = known.get_index(known.dims[0])
        past = times if history is None else history.get_index(history.dims[0])
        self._earlier = past[past < times[0]]
        self._from: Callable[[int], Prediction] | None = None
        # What the means are checked against. A total's own history may be too short or gappy for that.
        self._extremes = None if history is None else _extremes_of(history)
        self._overlaps = False  # whether each period holds a span of several
        if aggregated is not None:
            aggregated._overlaps = True

    def aggregated(self) -> "Prediction":
        """Return a `bayesmf.Prediction` of the same draws as they would be published.

        In a column with an ``aggregation``, each period then holds the sum or the mean of the span that ends there.
        For quarterly GDP in a monthly panel, March holds the first quarter. A span that begins before the panel gives
        NaN. Other columns stay as they are.
        """
        return self if self._aggregated is None else self._aggregated

    def mean(self) -> xr.DataArray:
        """Return the mean of each cell's draws, as a DataArray (time, row, col)."""
        return self._label(self._reduce(lambda draws: draws.mean(1)[None], 1)[0])

    def std(self) -> xr.DataArray:
        """Return each cell's standard deviation, as a DataArray (time, row, col). It is zero for a known cell."""
        return self._label(self._reduce(lambda draws: draws.std(1)[None], 1, spread=0)[0])

    def quantile(self, q: float | Sequence[float]) -> xr.DataArray:
        """Return quantiles of each cell, as a DataArray.

        Parameters
        ----------
        q
            A probability, which gives the dimensions (time, row, col); or a list of probabilities, which puts the
            dimension ``quantile`` in front of those.
        """
        levels = _checked_levels("q", q)
        values = self._reduce(lambda draws: _quantiles(draws, levels), len(levels))
        if np.ndim(q) == 0:
            return self._label(values[0]).assign_coords(quantile=levels[0])
        return self._label(values, quantile=levels)

    def draws(self, count: int | None = None) -> xr.DataArray:
        """Return joint draws of all cells, as a DataArray (draw, time, row, col).

        Use them for anything that involves several cells, such as a ratio or a maximum. A result of over 2 GB is
        refused.

        Parameters
        ----------
        count
            The number of draws, which are spread evenly over the chains. The default is one for each draw of the fit.
            A larger number uses the fit's draws of the parameters more than once.
        """
        count = self._count if count is None else check_count("count", count, 1)
        if (size := 8 * count * self._known.size) > MOST_DRAW_BYTES:
            raise ValueError(
                f"{count:,} draws of {self._known.size:,} cells would take {size / 1e9:.1f} GB, past the limit of "
                f"{MOST_DRAW_BYTES / 1e9:g} GB. Ask for at most {int(MOST_DRAW_BYTES / 8 / self._known.size):,}, "
                "or use mean, std or quantile, which hold no draws."
            )
        which = evenly_spaced(count, self._count)
        return self._label(self._reduce(np.transpose, count, which), draw=np.arange(count))

    def to_frame(self, quantiles: Sequence[float] = (0.05, 0.5, 0.95)) -> pd.DataFrame:
        """Return a DataFrame with a line for each cell, indexed by time, row and column.

        Its columns are ``mean``, ``std`` and one for each quantile, named like ``5%``.

        Parameters
        ----------
        quantiles
            A list of probabilities.
        """
        levels = _checked_levels("quantiles", quantiles)

        def statistics(draws: np.ndarray) -> np.ndarray:
            return np.vstack([draws.mean(1), draws.std(1), _quantiles(draws, levels)])

        values = np.asarray(self._reduce(statistics, 2 + len(levels), spread=1))
        index = pd.MultiIndex.from_product([self._known.get_index(dim) for dim in self._known.dims])
        columns = ["mean", "std", *(f"{100 * level:g}%" for level in levels)]
        return pd.DataFrame(values.reshape(len(columns), -1).T, index.set_names(self._known.dims), columns)

    def sel(self, labels: dict[Any, Any] | None = None, **named: Any) -> "Prediction":
        """Return a `bayesmf.Prediction` of some rows and columns only.

        The draws stay the same, and so do all three dimensions. To select periods, use ``sel`` on the array that
        another method returns.

        Parameters
        ----------
        labels
            A dict from the name of the row or column dimension, or from "row" or "col", to a label or a list of
            labels. Use it for a name that cannot be a keyword.
        **named
            The same as keywords, such as ``country=["JPN", "USA"]``.
        """
        by_axis = {axis_of(dim, self._known, "sel"): own for dim, own in ((labels or {}) | named).items()}
        rows, cols = map(self._known.get_index, self._known.dims[1:])
        return self._take(_positions(rows, by_axis.get(1)), _positions(cols, by_axis.get(2)))

    def sum(self, dim: Hashable | Sequence[Hashable] = ("row", "col")) -> "Prediction":
        """Return a `bayesmf.Prediction` of totals. A side that is summed has the one label ``"total"``.

        Each draw is summed in the prediction's own units, so totals agree with their parts. Those are the data's
        units, except for the responses and the components of a model with a transform. In ``history``, a total is
        missing wherever a part is.

        Parameters
        ----------
        dim
            "row", "col", "time" or the panel's own name for one, or a list of them. A sum over time covers the
            periods that are predicted, and has the label of the first.

        Examples
        --------
        >>> fit.forecast(4).sum("country").mean()["country"].values.tolist()
        ['total']
        """
        total = self
        for own in dim if isinstance(dim, list | tuple) else [dim]:
            if axis := axis_of(own, self._known, "sum", 0):
                total = total._grouped(Groups.total(total._known, axis))
            else:
                total = total._resampled(len(total._known), len(total._earlier)).sum()
        return total

    def groupby(self, groups: dict[Any, Any] | None = None, **named: Any) -> "Grouped":
        """Put the rows or the columns in groups, whose ``sum()`` or ``mean()`` is a `bayesmf.Prediction`.

        Parameters
        ----------
        groups
            A dict from a dimension, named as for ``sel``, to a dict or a Series that gives each label's group. Every
            label needs one. The groups come in the order of their first members.
        **named
            The same as keywords.

        Examples
        --------
        >>> regions = {country: "Japan" if country == "JPN" else "other" for country in y["country"].values}
        >>> fit.forecast(4).groupby(country=regions).sum().mean().shape
        (4, 2, 3)
        """
        by_axis = {axis_of(dim, self._known, "groupby"): own for dim, own in ((groups or {}) | named).items()}
        if not by_axis:
            raise ValueError("groupby needs the groups of one side, as in groupby(row={label: group, ...}).")
        sides = [Groups.of(self._known, axis, own, "groupby") for axis, own in by_axis.items()]
        return Grouped(
            lambda average: reduce(
                lambda made, own: made._grouped(own), (own._replace(average=average) for own in sides), self
            )
        )

    def resample(self, rule: str | int) -> "Grouped":
        """Join the periods into longer ones, whose ``sum()`` or ``mean()`` is a `bayesmf.Prediction`.

        A year that has begun takes its observed values, and any gaps in them are drawn jointly with the rest. A year
        that the prediction does not complete is left out, as is one that begins before the panel.

        Parameters
        ----------
        rule
            A pandas frequency such as "Y", "Q", "M", "W" or "Y-JUN". The new labels are pandas periods, but years
            that are numbers stay so. A week counts where its date, or the end of its period, falls. Or, on any time
            axis, a number of periods. These are counted off from the panel's first, and labelled by their first.

        Examples
        --------
        >>> fit.forecast(12).resample("5Y").mean().quantile(0.5)["year"].values.tolist()
        [2020, 2025]
        """
        return self._resampled(rule, 0)

    def pct_change(self, periods: int = 1) -> "Prediction":
        """Return a `bayesmf.Prediction` of growth rates, as fractions: 0.02 is 2%.

        A base in the past is the observed value, or is drawn jointly with the rest if it is missing. A base before the
        panel gives NaN. Growth from zero is infinite, with a warning, unless the value stays zero.

        Parameters
        ----------
        periods
            How far back the base lies, such as 4 for the growth of quarterly data over a year.

        Examples
        --------
        >>> fit.forecast(4).pct_change().mean().shape
        (4, 6, 3)
        """
        times = self._times()
        lag = check_count("pct_change's number of periods", periods, 1, len(times) - 1, ", to have a base")
        return self._over_time(Growth(times, lag), len(self._earlier))

    def _times(self) -> pd.Index:
        return self._earlier.append(self._known.get_index(self._known.dims[0]))

    def _resampled(self, rule: str | int, first: int) -> "Grouped":
        if self._overlaps:
            raise ValueError(
                "The spans of aggregated() overlap, so a sum over time would count periods more than once. "
                "Leave out aggregated()."
            )
        longer = LongerPeriods.of(times := self._times(), rule, first)
        if (start := longer.first_after(len(self._earlier))) == len(longer.times):
            raise ValueError(
                f"resample by {rule!r} keeps only whole periods, and none ends from "
                f"{show(times[len(self._earlier)])} to {show(times[-1])}. Raise the horizon."
            )
        return Grouped(lambda average: self._over_time(longer._replace(average=average), start))

    def _take(self, rows: np.ndarray, cols: np.ndarray) -> "Prediction":
        def sampler(which: np.ndarray | slice) -> SeriesSampler:
            sample = self._sampler(which)
            return lambda row, col: sample(rows[row], cols[col])

        return self._by_series(methodcaller("_take", rows, cols), lambda panel: panel[:, rows, cols], sampler)

    def _grouped(self, groups: Groups) -> "Prediction":
        unknown = np.isnan(groups.of_panel(self._known).to_numpy())

        def sampler(which: np.ndarray | slice) -> SeriesSampler:
            whole = self._whole_series(which)
            return lambda row, col: groups.of_draws(whole, row, col)[unknown[:, row, col]]

        return self._by_series(methodcaller("_grouped", groups), groups.of_panel, sampler)

    def _by_series(
        self, call: Call, of_panel: Callable[[xr.DataArray], xr.DataArray], sampler: Sampler
    ) -> "Prediction":
        """Other series over the same periods. ``call`` is what asked for them, and repeats it on another prediction."""
        history, extremes = (None if own is None else of_panel(own) for own in (self.history, self._extremes))
        aggregated = self._aggregated and call(self._aggregated)
        made = Prediction(self.name, of_panel(self._known), self._count, sampler, history, aggregated)
        made._earlier, made._overlaps, made._extremes = self._earlier, self._overlaps, extremes
        made._from = self._from and (lambda start: call(self._since(start)))
        made._recipe = self._recipe and partial(call, self)
        return made

    def _over_time(self, step: Growth | LongerPeriods, start: int) -> "Prediction":
        """The same series over the step's times, from position ``start`` on."""
        source, call = self._since(step.needs(start)), methodcaller("_over_time", step, start)
        needed = slice(step.needs(start) - len(source._earlier), None)

        def of_panel(panel: xr.DataArray, start: int) -> xr.DataArray:
            values = step.apply(panel.to_numpy(), start)
            return relabelled(panel, values, 0, step.times[start : start + len(values)])

        def sampler(which: np.ndarray | slice) -> SeriesSampler:
            whole = source._whole_series(which)
            return lambda row, col: step.apply(whole(row, col)[needed], start)[unknown[:, row, col]]

        known = of_panel(source._known[needed], start)
        history = None if (past := self.history) is None else of_panel(past[step.needs(0) :], 0)
        unknown, is_growth = np.isnan(known.to_numpy()), isinstance(step, Growth)
        made = Prediction(
            GROWTH if is_growth else self.name,
            known,
            self._count,
            sampler,
            history if history is not None and len(history) else None,
            call(self._aggregated) if self._aggregated and is_growth else None,
        )
        made._earlier, made._overlaps = step.times[:start], self._overlaps
        if isinstance(step, LongerPeriods) and self._extremes is not None:
            made._extremes = self._extremes * (1 if step.average else np.diff(step.edges).max())
        made._from = self._from and partial(self._over_time, step)
        made._recipe = self._recipe and partial(call, self)
        return made

    def _since(self, start: int) -> "Prediction":
        """The same prediction from this position of the panel on, if that is earlier."""
        if start >= len(self._earlier):
            return self
        if self._from is not None:
            return self._from(start)
        assert self.history is not None
        past = self.history[start : len(self._earlier)]
        for cell in np.argwhere(np.isnan(past.to_numpy())):
            raise ValueError(
                f"This needs the past value at {describe_cell(past, cell)}, which is missing, and only the prediction "
                "of a Fit can draw it. First choose series without such gaps, with sel."
            )
        known = relabelled(past, np.concatenate([past, self._known]), 0, self._times()[start:])
        return Prediction(self.name, known, self._count, self._sampler, self.history)

    def _whole_series(self, which: np.ndarray | slice) -> SeriesSampler:
        """As the sampler, but with the known periods too. A series that is all known has one draw, to broadcast."""
        known, sample = self._known.to_numpy(), self._sampler(which)

        def whole(row: int, col: int) -> np.ndarray:
            values = known[:, row, col, None]
            if (unknown := np.isnan(values[:, 0])).any():
                draws = sample(row, col)
                values = values.repeat(draws.shape[1], 1)
                values[unknown] = draws
            return values

        return whole

    def plot(
        self,
        row: Hashable | Iterable[Hashable] | None = None,
        col: Hashable | Iterable[Hashable] | None = None,
        *,
        levels: Sequence[float] = canvas.LEVELS,
        history: int | None = None,
        ax: AxesLike | None = None,
    ) -> np.ndarray:
        """Draw a fan chart for each series, with its data, and return the matplotlib axes as a flat array.

        Parameters
        ----------
        row, col
            A label or a list of labels. None means all of them. If that makes more than 25 series, a side that is
            None shows only its best observed labels.
        levels
            The probabilities of the bands.
        history
            The number of past periods to show; 0 hides the data. By default a forecast shows four times its horizon,
            and at least 36.
        ax
            Your own matplotlib axes, one for each series. By default a new figure is made.
        """
        ends = canvas.probabilities(levels)
        history = history if history is None else check_count("history", history, 0)
        chosen = self.sel(series_selection(self._known, row, col))
        shown = chosen.sel(series.series_to_draw(chosen._coverage(), free=(row is None, col is None)))
        return series.fan_charts(
            shown.quantile(list(ends)), shown.history, chosen._known[0].size, history, ax
        )

    def _coverage(self) -> xr.DataArray:
        """A panel that shows which series are best observed."""
        return self._known if (history := self.history) is None else history

    def _repr_html_(self) -> str:
        """The first series only, so that showing a prediction stays cheap."""
        first = self.sel({dim: self._known.get_index(dim)[:1] for dim in self._known.dims[1:]})
        table = first.to_frame().to_html(max_rows=12, float_format="{:.5g}".format)
        heading = f"<p><code>{html.escape(repr(self))}</code><br>The first series:</p>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{heading}{table}</div>'

    def __repr__(self) -> str:
        axes = ", ".join(f"{dim}: {size}" for dim, size in self._known.sizes.items())
        times = self._known.get_index(self._known.dims[0]).astype(str)
        return printable(
            f"<Prediction: {self.name} ({axes}), {times[0]} to {times[-1]}, {self._count:,} draws>"
        )

    def __reduce__(self) -> tuple[object, ...]:
        """A sampler is a closure, which does not pickle. So this keeps the call that made it, or else its draws."""
        if self._recipe is not None:
            return self._recipe, (), {"name": self.name}
        sampler = partial(stored_sampler, self.draws().to_numpy(), np.isnan(self._known.to_numpy()))
        return Prediction, (self.name, self._known, self._count, sampler, self.history, self._aggregated)

    def _reduce(
        self,
        statistic: Callable[[np.ndarray], np.ndarray],
        size: int,
        which: np.ndarray | slice = slice(None),
        spread: int | None = None,
    ) -> np.ndarray:
        """``statistic`` gives so many lines. A known cell has its value in each, but zero in that of the ``spread``."""
        known, sample = self._known.to_numpy(), self._sampler(which)
        result, unknown = np.repeat(known[None], size, axis=0), np.isnan(known)
        if spread is not None:
            result[spread] = 0.0

        extremes = self._extremes.to_numpy() if self._extremes is not None and self.name in GUARDED else None
        seen = np.isfinite(known[:0] if self.history is None else self.history.to_numpy()).sum(0)
        doubts: dict[tuple[int, int], str] = {}

        def fill(cell: np.ndarray) -> None:
            row, col = map(int, cell)
            draws = sample(row, col)
            # A span that begins before the panel has no value, which is no cause for doubt.
            defined = draws[~np.isnan(draws).all(1)] if self._overlaps else draws
            if extremes is not None and (doubt := doubt_of(defined, extremes[:, row, col], seen[row, col])):
                doubts[row, col] = doubt
            with np.errstate(invalid="ignore"):  # infinite draws have a warning of their own
                result[:, unknown[:, row, col], row, col] = statistic(draws)

        in_threads(fill, np.argwhere(unknown.any(0)))
        warn_of_doubts(doubts, self._known.rename(self.name), seen)
        if self.name == GROWTH and len(infinite := np.argwhere(np.isinf(result).any(0))):
            warn(
                f"The growth at {describe_cell(self._known, infinite[0])} has a base of zero, at least in some draws, "
                f"and is then infinite ({len(infinite):,} such in all). Use the median, quantile(0.5), or the growth "
                "of a total or of longer periods."
            )
        return result

    def _label(self, values: np.ndarray, **front: np.ndarray) -> xr.DataArray:
        coords: dict = {**front, **self._known.coords}
        return xr.DataArray(values, coords, (*front, *self._known.dims), name=self.name)


class Grouped:
    """Cells that ``groupby`` or ``resample`` of a `bayesmf.Prediction` has put together."""

    def __init__(self, combine: Callable[[bool], Prediction]) -> None:
        self._combine = combine

    def sum(self) -> Prediction:
        """Return a `bayesmf.Prediction` of each group's sum."""
        return self._combine(False)

    def mean(self) -> Prediction:
        """Return a `bayesmf.Prediction` of each group's unweighted mean."""
        return self._combine(True)


def _extremes_of(history: xr.DataArray) -> xr.DataArray:
    ends = [end.reduce(history.to_numpy(), initial=np.nan) for end in (np.fmin, np.fmax)]
    return relabelled(history, np.stack(ends), 0, pd.RangeIndex(2))


def stored_sampler(draws: np.ndarray, unknown: np.ndarray, which: np.ndarray | slice) -> SeriesSampler:
    return lambda row, col: draws[which, :, row, col].T[unknown[:, row, col]]


def _checked_levels(name: str, q: npt.ArrayLike) -> np.ndarray:
    levels = np.atleast_1d(np.asarray(q, dtype=float))
    if levels.ndim != 1 or not ((levels >= 0) & (levels <= 1)).all():
        raise ValueError(f"{name} must be probabilities from 0 to 1, such as [0.05, 0.95], not {q!r}.")
    return levels


def _quantiles(draws: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """As ``np.quantile``, which is several times slower than one vectorised sort."""
    ordered, position = np.sort(draws, axis=1), levels * (draws.shape[1] - 1)
    below, above = ordered[:, np.floor(position).astype(int)], ordered[:, np.ceil(position).astype(int)]
    between = below + (above - below) * (position % 1)
    return np.where(below == above, below, between).T  # the two may be infinite


def _positions(index: pd.Index, labels: Any) -> np.ndarray:
    if labels is None:
        return np.arange(len(index))
    wanted = list(labels) if pd.api.types.is_list_like(labels) else [labels]

    def complaint(unknown: object) -> str:
        return f"{unknown!r} is not a label of {index.name!r}, which has {show_some(index)}."

    if not wanted:
        raise ValueError(complaint(wanted))
    return find_labels(index, wanted, lambda absent: complaint(absent[0]))
