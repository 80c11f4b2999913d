"""Small problems for the tests of the engines."""

import warnings
from contextlib import contextmanager
from types import SimpleNamespace

import jax
import numpy as np
from scipy import signal

import bayesmf as bmf
from bayesmf.auto.resolve import resolve
from bayesmf.inference.levels.guesses import first_guesses, with_scales
from bayesmf.inference.levels.search import anchored
from bayesmf.models.problem import NOISE_PACF
from tests.dense import Dense

# Most tests share one shape and one model, and so one compilation.
SHAPE = (60, 6, 5)
MODEL = bmf.MatrixFactorModel(factors=(1, 1), trends=(1, 1), noise_lags=1, drift=False, volatility=None)
# Random starts of the search, where it is not the point. Half mix the leading axes, and half mix all.
FEW_STARTS = 4


def starting_point(y, exog=None, **options):
    """The spectral start and its problem, without EM."""
    inputs = resolve(
        bmf.MatrixFactorModel(**{"volatility": None, "noise_correlation": None} | options), y, exog, None
    )
    guess = next(first_guesses(inputs.model, inputs.problem))
    return anchored(with_scales(guess, inputs.problem), inputs.problem)


def prior_of(table, lags):
    """For a `Problem` whose parameters are made by hand, which reads only its shapes from the prior."""
    return SimpleNamespace(
        intercept_sd=np.ones(table), pools={NOISE_PACF: SimpleNamespace(centre=np.zeros(lags))}
    )


def gappy_panel(shape=(14, 4, 3), seed=0):
    """With scattered gaps, an empty period, a late start and a ragged end."""
    y = bmf.simulate(shape, factors=(1, 1), missing=0.15, seed=seed).y
    y[shape[0] // 2] = y[:3, 0, 0] = y[-2:, 1, 1] = np.nan
    return y


def equicorrelation(size, value):
    return value + (1 - value) * np.eye(size)


def correlated_panel(periods, rows, cols, persistence, seed=0):
    """AR(1) series with no block, whose innovations have these correlations."""
    shocks = np.random.default_rng(seed).normal(size=(periods, len(rows), len(cols)))
    return signal.lfilter(
        [1], [1, -persistence], np.linalg.cholesky(rows) @ shocks @ np.linalg.cholesky(cols).T, 0
    )


def quick(y, model=MODEL, **options):
    """A short Gibbs fit, whose convergence is not the point."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains disagree")
        return model.fit(
            y, **{"draws": 300, "warmup": 100, "chains": 2, "thin": 1, "progress": False} | options
        )


@contextmanager
def compilations():
    """Yields a list that gains an entry for each compilation."""
    seen = []

    def listen(event, *_, **__):
        if "backend_compile" in event:
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def dense_posterior(fit, y):
    """Mean and standard deviation of every cell of ``y``, at an EM fit's parameters, by dense algebra."""
    point = fit.idata.posterior.isel(chain=0, draw=0)
    blocks = {}
    for name in fit.model.ranks:
        own = fit.loadings(name)
        parts = own.row, own.col, own.row_transition, own.col_transition, own.row_cov, own.col_cov
        blocks[name] = [part.to_numpy()[0, 0] for part in parts]
    pacf = np.asarray(point.get("noise_pacf", np.zeros((0, *y.shape[1:]))))
    dense = Dense(blocks, point["noise_scale"].to_numpy(), pacf, len(y))
    intercept = point["intercept"].to_numpy()
    mean, covariance = dense.panel_given(y - intercept)
    return mean.reshape(y.shape) + intercept, np.sqrt(np.abs(np.diag(covariance))).reshape(y.shape), dense
