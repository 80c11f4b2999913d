"""A panel of mixed frequencies, and its law at one draw of the parameters as a dense Gaussian."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

import bayesmf as bmf
from bayesmf.fit import from_record
from bayesmf.runtime.batches import take
from tests.dense import Dense
from tests.problems import correlated_panel, equicorrelation

PERIODS, ROWS, COLS = 47, ["AT", "BE", "CH"], ["output", "survey", "gdp", "rate"]
WIDTHS, DIVISORS, LOGGED = (
    np.array([1, 1, 3, 2]),
    np.array([1, 1, 3, 1]),
    np.array([True, False, True, False]),
)
MODEL = bmf.MatrixFactorModel(
    factors=(1, 1),
    trends=None,
    noise_lags=2,
    drift=False,
    volatility=None,
    noise_correlation="cols",
    transform={"output": "log", "gdp": "log"},
    aggregation={"gdp": ("sum", 3), "rate": ("mean", 2)},
)


def fine_values(periods):
    """On the model's scale."""
    rng = np.random.default_rng(3)
    factor = correlated_panel(periods, np.eye(1), np.eye(1), 0.6, seed=1) * rng.uniform(0.7, 1.3, (3, 4))
    return 3 + 0.1 * (factor + correlated_panel(periods, np.eye(3), equicorrelation(4, 0.6), 0.5))


def averaging(periods):
    """The matrix from the flattened fine values to the mean that ends at each cell."""
    back = np.arange(periods)[:, None] - np.arange(periods)
    parts = (
        np.kron(((back >= 0) & (back < width)) / width, np.diag(np.tile(np.arange(4) == col, 3)))
        for col, width in enumerate(WIDTHS)
    )
    return sum(parts)


def in_units(values):
    return np.where(LOGGED, np.exp(values), values) * DIVISORS


def on_scale(values, divisors=DIVISORS):
    values = np.asarray(values) / divisors
    return np.where(LOGGED, np.log(np.abs(values)), values)


def published(periods=PERIODS):
    """With a late start, some gaps and, at 47 periods, a ragged edge in the middle of a quarter."""
    means = (averaging(periods) @ fine_values(60)[:periods].ravel()).reshape(periods, 3, 4)
    values = np.where(np.arange(1, periods + 1)[:, None, None] % WIDTHS == 0, in_units(means), np.nan)
    values[:7, 0, 2] = values[20, 1, 2] = values[40, 2, 1] = np.nan
    values[periods - 1, :, 0] = np.nan
    coords = {"time": pd.period_range("2020-01", periods=periods, freq="M"), "country": ROWS, "series": COLS}
    return xr.DataArray(values, coords, tuple(coords))


def at_one_draw(fit, count, correlated=True, blocks=True):
    """A fit whose parameters are all its first draw's, as an EM fit's are. Its paths are still to be drawn."""
    record = fit._record
    (parameters, path), model, anchor = take(record.draws, np.zeros(count, int)), record.model, record.anchor
    if not correlated:
        parameters, model = parameters._replace(scales=()), replace(model, noise_correlation=None)
    if not blocks:
        parameters, path = parameters._replace(blocks={}), path[..., :0]
        model, anchor = replace(model, factors=None), replace(anchor, directions={})
    draws = record.draws._replace(parameters=parameters, path=path)
    posterior, settings = record.posterior._replace(draws=draws), record.settings._replace(method="em")
    return from_record(replace(record, model=model, anchor=anchor, posterior=posterior, settings=settings))


def dense_law(fit, periods):
    """The mean and covariance of the flattened fine values, at the fit's first draw."""
    point, blocks = fit.idata.posterior.isel(chain=0, draw=0), {}
    for name in fit.model.ranks:
        own = fit.loadings(name)
        parts = own.row, own.col, own.row_transition, own.col_transition, own.row_cov, own.col_cov
        blocks[name] = [part.to_numpy()[0, 0] for part in parts]
    correlation = None
    if fit.model.noise_correlation:
        correlation = np.kron(np.eye(3), fit.noise_correlation().col[0, 0].to_numpy())
    noise = point["noise_scale"].to_numpy(), point["noise_pacf"].to_numpy()
    covariance = Dense(blocks, *noise, periods, correlation=correlation).panel
    return np.tile(point["intercept"].to_numpy().ravel(), periods), covariance


def dense_posterior(fit, y, periods):
    """The mean and covariance of the fine values of so many periods, given ``y``; and the gain on each cell of it."""
    mean, covariance = dense_law(fit, periods)
    values = np.pad(on_scale(y), ((0, periods - len(y)), (0, 0), (0, 0)), constant_values=np.nan).ravel()
    seen = ~np.isnan(values)
    observing, gain = averaging(periods)[seen], np.zeros_like(covariance)
    gain[:, seen] = np.linalg.solve(observing @ covariance @ observing.T, observing @ covariance).T
    known = gain[:, seen]
    return mean + known @ (values[seen] - observing @ mean), covariance - known @ observing @ covariance, gain
