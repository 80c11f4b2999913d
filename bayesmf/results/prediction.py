"""A posterior over a panel's cells, computed on demand."""

import copy
import html
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial, wraps
from typing import Any, ParamSpec

import numpy as np
import numpy.typing as npt
import pandas as pd
import xarray as xr

from bayesmf.data.arguments import check_count
from bayesmf.data.labels import find_labels, series_selection
from bayesmf.data.messages import printable, show_some
from bayesmf.inference.settings import MOST_DRAW_BYTES
from bayesmf.plots import canvas, series
from bayesmf.plots.canvas import AxesLike
from bayesmf.results.guard import doubt_of, warn_of_doubts
from bayesmf.runtime.batches import evenly_spaced
from bayesmf.runtime.threads import in_threads

# Draws of one series, given its row and column, at the periods whose values are not known: (period, draw).
SeriesSampler = Callable[[int, int], np.ndarray]

Arguments = ParamSpec("Arguments")

# The predictions whose means are checked against the data.
GUARDED = "forecast", "imputation"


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
        The observed panel, as a DataArray, which `bayesmf.Prediction.plot` draws beside the bands. It is None if the
        prediction cannot be compared with the data, as an impulse response cannot.

    Examples
    --------
    >>> forecast = fit.forecast(4)
    >>> forecast.mean().shape
    (4, 6, 3)
    >>> forecast.quantile([0.05, 0.95]).dims
    ('quantile', 'year', 'country', 'variable')
    >>> list(forecast.sel(country="JPN").to_frame().columns)
    ['mean', 'std', '5%', '50%', '95%']

    The draws are joint, so a sum over countries has the right spread.

    >>> employment = forecast.draws(20).sel(variable="emp").sum("country")
    >>> employment.dims
    ('draw', 'year')
    """

    def __init__(
        self,
        name: str,
        known: xr.DataArray,
        count: int,
        sampler: Callable[[np.ndarray | slice], SeriesSampler],
        history: xr.DataArray | None = None,
        aggregated: "Prediction | None" = None,
    ) -> None:
        # ``known`` is NaN where values are drawn; ``sampler`` takes the positions among ``count`` draws to use.
        self.name, self.history = name, history
        self._known, self._count, self._sampler, self._aggregated = known, count, sampler, aggregated
        self._recipe: Callable[[], Prediction] | None = None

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
        spread = self._reduce(lambda draws: draws.std(1)[None], 1)[0]
        return self._label(np.where(np.isnan(self._known.to_numpy()), spread, 0.0))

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

        Use them for anything that involves several cells, such as a total or a growth rate. A result of over 2 GB is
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

        values = self._reduce(statistics, 2 + len(levels))
        values[1] *= np.isnan(self._known.to_numpy())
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
            A dict from the name of the row or column dimension to a label or a list of labels. Use it for a name
            that cannot be a keyword.
        **named
            The same as keywords, such as ``country=["JPN", "USA"]``.
        """
        labels, (_, *dims) = (labels or {}) | named, self._known.dims
        for dim in labels.keys() - dims:
            raise ValueError(f"sel chooses along {dims[0]!r} and {dims[1]!r}, not {dim!r}.")
        return self._take(*(_positions(self._known.get_index(dim), labels.get(dim)) for dim in dims))

    def _take(self, rows: np.ndarray, cols: np.ndarray) -> "Prediction":
        def sampler(which: np.ndarray | slice) -> SeriesSampler:
            sample = self._sampler(which)
            return lambda row, col: sample(rows[row], cols[col])

        history = None if self.history is None else self.history[:, rows, cols]
        aggregated = None if self._aggregated is None else self._aggregated._take(rows, cols)
        chosen = Prediction(self.name, self._known[:, rows, cols], self._count, sampler, history, aggregated)
        if self._recipe is not None:
            chosen._recipe = partial(Prediction._take, self, rows, cols)
        return chosen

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
        panel = chosen._known if chosen.history is None else chosen.history
        shown = chosen.sel(series.series_to_draw(panel, free=(row is None, col is None)))
        return series.fan_charts(shown.quantile(list(ends)), shown.history, panel[0].size, history, ax)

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
        sampler = partial(_stored, self.draws().to_numpy(), np.isnan(self._known.to_numpy()))
        return Prediction, (self.name, self._known, self._count, sampler, self.history, self._aggregated)

    def _reduce(
        self,
        statistic: Callable[[np.ndarray], np.ndarray],
        size: int,
        which: np.ndarray | slice = slice(None),
    ) -> np.ndarray:
        known, sample = self._known.to_numpy(), self._sampler(which)
        result, unknown = np.repeat(known[None], size, axis=0), np.isnan(known)

        history = self.history.to_numpy() if self.history is not None and self.name in GUARDED else None
        doubts: dict[tuple[int, int], str] = {}

        def fill(cell: np.ndarray) -> None:
            row, col = map(int, cell)
            draws = sample(row, col)
            if history is not None and (doubt := doubt_of(draws, history[:, row, col])):
                doubts[row, col] = doubt
            result[:, unknown[:, row, col], row, col] = statistic(draws)

        in_threads(fill, np.argwhere(unknown.any(0)))
        warn_of_doubts(doubts, self._known.rename(self.name))
        return result

    def _label(self, values: np.ndarray, **front: np.ndarray) -> xr.DataArray:
        coords: dict = {**front, **self._known.coords}
        return xr.DataArray(values, coords, (*front, *self._known.dims), name=self.name)


def _stored(draws: np.ndarray, unknown: np.ndarray, which: np.ndarray | slice) -> SeriesSampler:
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
    return (below + (above - below) * (position % 1)).T


def _positions(index: pd.Index, labels: Any) -> np.ndarray:
    if labels is None:
        return np.arange(len(index))
    wanted = list(labels) if pd.api.types.is_list_like(labels) else [labels]

    def complaint(unknown: object) -> str:
        return f"{unknown!r} is not a label of {index.name!r}, which has {show_some(index)}."

    if not wanted:
        raise ValueError(complaint(wanted))
    return find_labels(index, wanted, lambda absent: complaint(absent[0]))


def pickled_as_call(make: Callable[Arguments, Prediction]) -> Callable[Arguments, Prediction]:
    """Let the results of a top-level function pickle as its arguments, which are far smaller than their draws."""

    def frozen(value: Any) -> Any:
        may_change = isinstance(value, pd.DataFrame | pd.Series | xr.DataArray | np.ndarray | list | dict)
        return copy.deepcopy(value) if may_change else value

    @wraps(make)
    def recording(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Prediction:
        prediction = make(*args, **kwargs)
        named = {name: frozen(value) for name, value in kwargs.items()}
        prediction._recipe = recipe = partial(recording, *map(frozen, args), **named)
        if prediction._aggregated is not None:
            prediction._aggregated._recipe = partial(_aggregated_of, recipe)
        return prediction

    return recording


def _aggregated_of(recipe: Callable[[], Prediction]) -> Prediction:
    return recipe().aggregated()
