"""Forecasts and imputations from statsforecast, and from statsmodels: damped-trend ETS and DynamicFactorMQ.

Panels are (time, series), in logs.
"""

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
from scipy.stats import norm
from statsforecast.models import AutoARIMA, AutoETS, AutoTheta
from statsmodels.tsa.holtwinters import ExponentialSmoothing
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

# A longer series keeps the parameters of its first origin, which a few more periods would hardly change.
REFIT_BELOW = 100


def combination(y: np.ndarray, origins: range, horizon: int, season: int | None) -> np.ndarray:
    """The mean of AutoETS, AutoTheta and AutoARIMA: means, then standard deviations, (origin, horizon, series)."""
    one = partial(_combine_series, origins=origins, horizon=horizon, season=season)
    quiet = partial(warnings.simplefilter, "ignore")  # AutoARIMA warns of most forms that it tries
    with ProcessPoolExecutor(mp_context=get_context("spawn"), initializer=quiet) as pool:
        return np.stack(list(pool.map(one, y.T)), axis=-1)


def one_series(column: np.ndarray, season: int | None, horizon: int) -> np.ndarray:
    """`combination` for one series, from its end."""
    return _combine_series(column, range(len(column), len(column) + 1), horizon, season)


def _combine_series(column: np.ndarray, origins: range, horizon: int, season: int | None) -> np.ndarray:
    found, models = np.full((2, len(origins), horizon), np.nan), []
    for number, origin in enumerate(origins):
        x, steps = _bridged(column[:origin], horizon)
        if _too_short(x, season) or not np.ptp(x):
            continue
        if not models or len(x) < REFIT_BELOW:
            period = season or 1
            models = [
                AutoETS(period).fit(x),
                AutoTheta(period, decomposition_type="additive").fit(x),
                AutoARIMA(season_length=period, approximation=True, max_P=1, max_Q=1, nmodels=20).fit(x),
            ]
        each = [model.forward(x, steps, level=[90]) for model in models]
        pairs = [(own["mean"], (own["hi-90"] - own["lo-90"]) / (2 * norm.ppf(0.95))) for own in each]
        found[:, number] = np.nanmean(pairs, axis=0)[:, -horizon:]
    return found


def _bridged(column: np.ndarray, horizon: int) -> tuple[np.ndarray, int]:
    """The series with its gaps interpolated, and the horizon, which a ragged end lengthens."""
    x = pd.Series(column).interpolate(limit_area="inside").dropna().to_numpy(copy=True)
    return x, horizon + int(np.argmax(np.isfinite(column[::-1])))


def _too_short(x: np.ndarray, season: int | None) -> bool:
    return len(x) < max(10, 2 * (season or 0))


def ets(y: np.ndarray, horizon: int, season: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Means and standard deviations (horizon, series). The variances are the additive model's closed form."""
    mean, sd = np.full((2, horizon, y.shape[1]), np.nan)
    for n, column in enumerate(y.T):
        x, steps = _bridged(column, horizon)
        if _too_short(x, season):
            continue
        fit = ExponentialSmoothing(
            100 * x,  # in per cent, or the optimiser's absolute tolerance stops it early
            trend="add",
            damped_trend=True,
            seasonal="add" if season else None,
            seasonal_periods=season,
            initialization_method="heuristic" if season else "estimated",
        ).fit(use_brute=False)
        p, lag = fit.params, np.arange(1, steps)
        response = p["smoothing_level"] * (1 + p["smoothing_trend"] * np.cumsum(p["damping_trend"] ** lag))
        response += p["smoothing_seasonal"] * (lag % season == 0) if season else 0
        mean[:, n] = fit.forecast(steps)[-horizon:] / 100
        sd[:, n] = np.sqrt(fit.sse / len(x) * np.cumsum(np.r_[1, response**2]))[-horizon:] / 100
    return mean, sd


def seasonal_means(y: np.ndarray, season: int | None, periods: int) -> np.ndarray:
    period = season or 1
    return np.nan_to_num([np.nanmean(y[start::period], 0) for start in range(period)])[
        np.arange(periods) % period
    ]


def factor_model(
    standardised: np.ndarray, parameters: np.ndarray | None = None
) -> tuple[DynamicFactorMQ, np.ndarray]:
    """Five factors and white noise, by 20 EM iterations, or fewer if those end at an explosive law."""
    model = DynamicFactorMQ(
        standardised, factors=1, factor_multiplicities=5, idiosyncratic_ar1=False, standardize=False
    )
    for iterations in (20, 10, 5, 2, 1) if parameters is None else ():
        parameters = model.fit_em(maxiter=iterations, return_params=True)
        model.update(parameters)
        if np.abs(np.linalg.eigvals(model.ssm["transition"])).max() < 1:
            break
    model.update(parameters)
    return model, parameters


def dynamic_factors(
    y: np.ndarray, origins: range, horizon: int, season: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """On changes less their seasonal means. Seasonal panels, being long, are fitted at the first origin only."""
    means, sds = np.full((2, len(origins), horizon, y.shape[1]), np.nan)
    parameters = None
    for mean, sd, origin in zip(means, sds, origins, strict=True):
        changes = np.diff(y[:origin], axis=0)
        usual = seasonal_means(changes, season, len(changes) + horizon)
        changes = changes - usual[:-horizon]
        if parameters is None or not season:
            parameters, scale = None, np.nanstd(changes, 0)
            keep = (np.isfinite(changes).sum(0) >= max(10, 2 * (season or 1))) & (scale > 0)
        model, parameters = factor_model((changes / scale)[:, keep], parameters)
        filtered, system = model.ssm.filter(), model.ssm
        design, transition, size = system["design"], system["transition"], system.k_states
        # The state and its running sum move together, as a level's error is a sum of correlated errors.
        step = np.block([[transition, np.zeros((size, size))], [transition, np.eye(size)]])
        spread = np.tile(system["selection"] @ system["state_cov"] @ system["selection"].T, (2, 2))
        state, cov = (
            np.tile(filtered.predicted_state[:, -1], 2),
            np.tile(filtered.predicted_state_cov[..., -1], (2, 2)),
        )
        level = pd.DataFrame(y[:origin]).ffill().to_numpy()[-1] + usual[-horizon:].cumsum(0)
        for ahead in range(horizon):
            variance = ((design @ cov[size:, size:]) * design).sum(1) + (ahead + 1) * np.diag(
                system["obs_cov"]
            )
            mean[ahead, keep] = level[ahead, keep] + scale[keep] * (design @ state[size:])
            sd[ahead, keep] = scale[keep] * np.sqrt(variance)
            state, cov = step @ state, step @ cov @ step.T + spread
    return means, sds


def impute_by_factors(y: np.ndarray, season: int | None) -> np.ndarray:
    """DynamicFactorMQ's smoothed values, on levels less their seasonal means."""
    usual = seasonal_means(y, season, len(y))
    scale = np.nanstd(y - usual, 0)
    model, _ = factor_model((y - usual) / scale)
    return usual + scale * (model.ssm["design"] @ model.ssm.smooth().smoothed_state).T
