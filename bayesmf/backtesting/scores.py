"""Scores of the model's forecasts and of the naive ones."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from bayesmf.data.messages import printable
from bayesmf.estimators import diebold_mariano
from bayesmf.factor_model import MatrixFactorModel
from bayesmf.models.observations.scaling import span_changes
from bayesmf.plots.canvas import AxesLike
from bayesmf.plots.scores import backtest_scores
from bayesmf.statespace.linalg import by_series

COVERAGE = 0.9
ADDED_DIMENSIONS = frozenset({"forecaster", "origin", "horizon"})
_TAILS = np.array([1 - COVERAGE, 1 + COVERAGE]) / 2

# By method, the arrays (horizon, row, col) "mean", "lower", "upper" and "crps"; under None, those that all share.
Forecasts = dict[str | None, dict[str, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Backtest:
    """The scores and forecasts that `bayesmf.backtest` returns.

    All values are after the model's transform, except that ``totals`` are in the data's units. A column with an
    ``aggregation`` is scored as it is published. The forecasters are ``"model"``, ``"naive"``, which repeats the last
    value, and, if the model has a season, ``"seasonal_naive"``.

    Attributes
    ----------
    scores
        A DataFrame indexed by forecaster and horizon. ``rmse``, ``crps`` and ``coverage`` (of 90% intervals) pool all
        series. ``relative_rmse`` and ``relative_crps`` are ratios to the naive forecast. They and ``mase`` are medians
        over series, so that no unit dominates. ``dm_statistic`` and ``dm_p_value`` are a Diebold–Mariano test of the
        model against the line's forecaster; a negative statistic favours the model.
    forecasts
        A Dataset by forecaster, origin, horizon, row and column. It holds each forecast's ``mean``, the ``lower`` and
        ``upper`` ends of its 90% interval and its ``crps``; the ``actual`` value; and ``mase_scale``, the divisor of
        ``mase``. An origin is labelled by the last period that its fit saw.
    model
        The `bayesmf.MatrixFactorModel`, with every ``"auto"`` as it was chosen at the first origin.
    rhat
        A Series with the largest R-hat of the forecasts' means and spreads at each origin. It is NaN for EM and SVI.
    """

    scores: pd.DataFrame
    forecasts: xr.Dataset
    model: MatrixFactorModel
    rhat: pd.Series

    def plot(self, *, ax: AxesLike | None = None) -> np.ndarray:
        """Draw the scores by horizon, with a line for each forecaster, and return the axes as a flat array.

        Parameters
        ----------
        ax
            Your own matplotlib axes, one for each of ``relative_rmse``, ``mase``, ``relative_crps`` and ``coverage``.
            By default a new figure is made.
        """
        return backtest_scores(self.scores, ax=ax)

    def __repr__(self) -> str:
        return printable(f"Backtest at {len(self.rhat)} origins\n{self.scores.round(3).to_string()}")

    def _repr_html_(self) -> str:
        return self.scores.round(3).to_html()


def sample_crps(draws: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """The unbiased estimate of ``E|X - y| - E|X - X'| / 2``, from draws along the first axis."""
    count = len(draws)
    weights = (2 * np.arange(count) + 1 - count) / (count * max(count - 1, 1))
    return np.abs(draws - actual).mean(0) - np.tensordot(weights, np.sort(draws, axis=0), 1)


def normal_crps(mean: np.ndarray, sd: np.ndarray, actual: np.ndarray) -> np.ndarray:
    error = actual - mean
    z = np.clip(error / np.maximum(sd, 1e-150), -40, 40)
    return error * (2 * scipy.stats.norm.cdf(z) - 1) + sd * (2 * scipy.stats.norm.pdf(z) - 1 / np.sqrt(np.pi))


def at_origin(
    draws: np.ndarray, values: np.ndarray, published: np.ndarray, season: int | None, spans: np.ndarray
) -> Forecasts:
    """Each column of ``values`` was ``published`` for so many periods, and has a value once in ``spans``.

    ``draws`` (draw, horizon, row, col) predict the periods from the first that some column lacked.
    """
    horizon, start = draws.shape[1], published.min()
    known = np.arange(start + horizon)[:, None, None] < published
    values = np.concatenate([values, np.full(draws.shape[1:], np.nan)])[: start + horizon]
    past, actual = np.where(known, values, np.nan), np.where(known, np.nan, values)[start:]
    lower, upper = np.quantile(draws, _TAILS, axis=0)
    model = {"mean": draws.mean(0), "lower": lower, "upper": upper, "crps": sample_crps(draws, actual)}
    found: Forecasts = {"model": model}
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # series that are not yet seen
        for name, period in ({"naive": 1} | ({"seasonal_naive": season} if season else {})).items():
            mean, sd = _repeat_last(past, start, period)
            lower, upper = mean + np.multiply.outer(scipy.stats.norm.ppf(_TAILS), sd)
            found[name] = {
                "mean": mean,
                "lower": lower,
                "upper": upper,
                "crps": normal_crps(mean, sd, actual),
            }
        changes = span_changes(by_series(past), np.tile(np.lcm(spans, season or 1), past.shape[1]))
        scale = np.nanmean(np.abs(changes), axis=0).reshape(past.shape[1:])
    return found | {None: {"actual": actual, "mase_scale": np.broadcast_to(scale, actual.shape)}}


def collect(
    model: MatrixFactorModel,
    origins: list[Forecasts],
    labels: pd.Index,
    panel: xr.DataArray,
    rhat: pd.Series,
    spacing: int,
    delay: int,
) -> Backtest:
    """``delay`` is the longest: so many horizons are nowcasts."""
    methods, dims = [name for name in origins[0] if name], ("origin", "horizon", *panel.dims[1:])
    shared = {key: (dims, np.array([own[None][key] for own in origins])) for key in origins[0][None]}
    by_method = {
        key: (("forecaster", *dims), np.array([[own[method][key] for own in origins] for method in methods]))
        for key in origins[0]["model"]
    }
    coords = {
        "forecaster": methods,
        "origin": labels,
        "horizon": np.arange(len(origins[0][None]["actual"])) + 1 - delay,
    }
    forecasts = xr.Dataset(by_method | shared, coords | {dim: panel.get_index(dim) for dim in panel.dims[1:]})
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return Backtest(_score(forecasts, spacing), forecasts, model, rhat)


def _score(forecasts: xr.Dataset, spacing: int) -> pd.DataFrame:
    series = [*forecasts["actual"].dims[2:]]
    scale = forecasts["mase_scale"].where(forecasts["mase_scale"] > 0)
    # Every method is scored on the same cells.
    scored = forecasts.where(forecasts["crps"].notnull().all("forecaster"))
    errors, crps = scored["actual"] - scored["mean"], scored["crps"]
    inside = (scored["actual"] >= scored["lower"]) & (scored["actual"] <= scored["upper"])

    def relative(by_series: xr.DataArray) -> xr.DataArray:
        naive = by_series.sel(forecaster="naive", drop=True)
        return (by_series / naive.where(naive > 0)).median(series)

    columns = {
        "rmse": (errors**2).mean(["origin", *series]) ** 0.5,
        "relative_rmse": relative((errors**2).mean("origin") ** 0.5),
        "mase": (abs(errors) / scale).mean("origin").median(series),
        "crps": crps.mean(["origin", *series]),
        "relative_crps": relative(crps.mean("origin")),
        "coverage": inside.where(errors.notnull()).mean(["origin", *series]),
    }
    table = xr.Dataset(columns).to_dataframe(["forecaster", "horizon"])
    table["dm_statistic"] = table["dm_p_value"] = np.nan
    losses = ((errors / scale) ** 2).mean(series)
    for method, horizon in table.index:
        ours, theirs = (losses.sel(forecaster=name, horizon=horizon).to_numpy() for name in ("model", method))
        overlap = -(-(horizon - int(forecasts["horizon"][0]) + 1) // spacing)
        if method != "model" and np.isfinite(ours - theirs).sum() > overlap:
            table.loc[(method, horizon), ["dm_statistic", "dm_p_value"]] = diebold_mariano(
                ours, theirs, overlap
            )[:2]
    return table


def _repeat_last(past: np.ndarray, start: int, period: int) -> tuple[np.ndarray, np.ndarray]:
    """The last value seen a whole number of ``period``s before, and the past error of forecasting that far."""
    mean, sd = np.full((2, *past[start:].shape), np.nan)
    for ahead, target in enumerate(range(start, len(past))):
        if not len(earlier := np.arange(target % period, target, period)[::-1]):
            continue
        latest = earlier[(~np.isnan(past[earlier])).argmax(0)]
        mean[ahead] = np.take_along_axis(past, latest[None], 0)[0]
        for distance in np.unique(target - latest):
            spread = np.sqrt(np.nanmean((past[distance:] - past[:-distance]) ** 2, axis=0))
            sd[ahead] = np.where(target - latest == distance, spread, sd[ahead])
    return mean, sd
