"""The mean of statsforecast's AutoETS, AutoTheta and AutoARIMA for each series, and a nowcast from their errors."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm
from statsforecast.models import ARIMA, AutoARIMA, AutoETS, AutoTheta

from benchmarks.panels import SHORTEST_WINDOW, Forecasts, Panel

# statsforecast's ETS has no longer season, and its ARIMA takes minutes a series with one.
LONGEST_ETS_SEASON, LONGEST_ARIMA_SEASON = 24, 12
ARIMA_SEARCH = {"max_p": 3, "max_q": 3, "max_P": 1, "max_Q": 1, "nmodels": 20, "approximation": True}
# For the correlations of the errors: the largest in sds, the weight of the identity, and the rounds of estimation.
LARGEST_ERROR, SHRINKAGE, ROUNDS = 4, 0.1, 8


def searches(season: int) -> list[Any]:
    return [
        AutoETS(season if season <= LONGEST_ETS_SEASON else 1),
        AutoTheta(season, decomposition_type="additive", model="STM"),
        AutoARIMA(season_length=season if season <= LONGEST_ARIMA_SEASON else 1, **ARIMA_SEARCH),
    ]


def same_form(fitted: Any) -> Any:
    """A model of the form that a search chose, whose parameters are still to be estimated."""
    if isinstance(fitted, AutoETS):
        *letters, damping = fitted.model_["components"]
        return AutoETS(fitted.season_length, "".join(letters), damped=damping == "D")
    if isinstance(fitted, AutoARIMA):
        ar, ma, seasonal_ar, seasonal_ma, season, differences, seasonal_differences = fitted.model_["arma"]
        return ARIMA(
            order=(ar, differences, ma),
            season_length=season,
            seasonal_order=(seasonal_ar, seasonal_differences, seasonal_ma),
            include_mean="intercept" in fitted.model_["coef"],
            include_drift="drift" in fitted.model_["coef"],
        )
    return fitted


def first_that_fits(candidates: list[Any], values: np.ndarray, steps: int) -> tuple[Any, np.ndarray | None]:
    """That model, and its forecast's means and sds. A multiplicative form, say, fails once a zero comes."""
    for model in filter(None, candidates):
        try:
            found = model.fit(values).predict(steps, level=[90])
        except Exception:  # statsforecast raises the base class too
            continue
        moments = np.array([found["mean"], (found["hi-90"] - found["lo-90"]) / (2 * norm.ppf(0.95))])
        if np.isfinite(moments).all():
            return model, moments
    return None, None


def combination(
    past: np.ndarray, season: int | None, horizon: int, forms: dict[int, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """One series' means and sds (2, horizon), and its past one-step errors. ``forms`` keeps what the searches chose."""
    moments, errors = np.full((2, horizon), np.nan), np.full(len(past), np.nan)
    bridged = pd.Series(past).interpolate(limit_area="inside").dropna()
    if np.isfinite(past).sum() < SHORTEST_WINDOW or bridged.nunique() == 1:
        return moments, errors
    values, steps = bridged.to_numpy(copy=True), horizon + len(past) - 1 - bridged.index[-1]
    season = season if season and len(values) > 2 * season + 4 else 1
    means, sds, fits = [], [], []
    for member, search in enumerate(searches(season)):
        model, own = first_that_fits([forms.get(member), search], values, steps)
        if model is None:
            continue
        if model is search:
            forms[member] = same_form(model)
        means.append(own[0, -horizon:])
        # Theta's residuals keep an additive season, so its intervals are as wide as that season's swing.
        if not isinstance(model, AutoTheta):
            sds.append(own[1, -horizon:])
            fits.append(model.predict_in_sample()["fitted"])
    if fits:
        moments[:] = np.mean(means, 0), np.mean(sds, 0)
        settled = slice(season + 2, None)  # the first errors are those of the starting values
        errors[bridged.index[settled]] = (past[bridged.index] - np.mean(fits, 0))[settled]
    return moments, errors


def one_series(past: np.ndarray, season: int | None, horizon: int) -> np.ndarray:
    return combination(past, season, horizon, {})[0]


def correlation(errors: np.ndarray) -> np.ndarray:
    """Of all series, as a Kronecker product. Each side is estimated from standardised errors, given the other."""

    def side(matrices: np.ndarray, other: np.ndarray) -> np.ndarray:
        scatter = np.einsum("tik,tjk->ij", matrices @ np.linalg.inv(other), matrices)
        return (1 - SHRINKAGE) * scatter * len(scatter) / np.trace(scatter) + SHRINKAGE * np.eye(len(scatter))

    errors, cols = np.nan_to_num(errors).clip(-LARGEST_ERROR, LARGEST_ERROR), np.eye(errors.shape[2])
    for _ in range(ROUNDS):
        rows = side(errors, cols)
        cols = side(errors.mT, rows)
    covariance = np.kron(rows, cols)
    return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))


def nowcast(forecast: np.ndarray, errors: np.ndarray, news: np.ndarray) -> np.ndarray:
    """The normal conditional mean of the next period (row, col), given the cells of ``news``."""
    sd = np.nanstd(errors, 0)
    between, innovations = correlation(errors / sd), ((news - forecast) / sd).ravel()
    known = np.isfinite(innovations)
    expected = innovations[known] @ np.linalg.solve(between[known][:, known], between[known])
    return forecast + sd * expected.reshape(sd.shape)


def forecast(panel: Panel) -> Forecasts:
    """The forms are chosen at the first origin, and the parameters at each."""
    shape = panel.y.shape[1:]
    forms: dict[tuple[int, ...], dict[int, Any]] = {cell: {} for cell in np.ndindex(shape)}
    moments, nowcasts = np.empty((2, *panel.outcomes.shape)), []
    with warnings.catch_warnings(action="ignore"):  # AutoARIMA warns of most forms that it tries
        for origin, (past, news) in enumerate(zip(panel.pasts, panel.news, strict=True)):
            errors = np.empty(past.shape)
            for cell, own in forms.items():
                moments[:, origin, :, *cell], errors[:, *cell] = combination(
                    past[:, *cell], panel.season, panel.horizon, own
                )
            nowcasts.append(nowcast(moments[0, origin, 0], errors, news))
    return {"mean": moments[0], "sd": moments[1], "nowcast": np.array(nowcasts)}
