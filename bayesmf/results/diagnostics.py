"""Rank-normalised split R-hat and bulk effective sample size (Vehtari et al., 2021), for whole arrays at once.

ArviZ computes the same one scalar at a time, which would take longer than the fit.
"""

import numpy as np
import pandas as pd
import xarray as xr
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

from bayesmf.data.messages import show_cell
from bayesmf.runtime.threads import in_threads

RHAT_LIMIT = 1.05
FEWEST_DRAWS = 8
BATCH = 64
FORECASTS = ["forecast_mean", "forecast_sd"]


def rhat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For draws (chain, draw, scalar). Both are NaN for a scalar that never moves."""
    chains, count, _ = draws.shape
    half = count // 2
    split = (
        np.concatenate([draws[:, :half], draws[:, count - half :]]).reshape(2 * chains * half, -1).T.copy()
    )
    scores = ndtri((np.arange(1, split.shape[1] + 1) - 3 / 8) / (split.shape[1] + 1 / 4))

    def normalise(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        order, result = np.argsort(values, axis=1), np.empty_like(values)
        np.put_along_axis(result, order, scores, axis=1)
        middle = np.take_along_axis(values, order[:, chains * half - 1 : chains * half + 1], axis=1)
        return result.T.reshape(2 * chains, half, -1), middle.mean(1, keepdims=True)

    bulk, median = normalise(split)
    rhat = np.maximum(gelman_rubin(bulk), gelman_rubin(normalise(np.abs(split - median))[0]))
    moves = np.ptp(split, axis=1) > 1e-12 * np.abs(median[:, 0])
    return np.where(moves, rhat, np.nan), np.where(moves, effective_sample_size(bulk), np.nan)


def diagnose(variables: dict[str, xr.DataArray]) -> pd.DataFrame:
    """For each variable its largest R-hat, where that is, and its smallest bulk ESS."""
    lines = {}
    for name, variable in variables.items():
        flat = variable.to_numpy().reshape(*variable.shape[:2], -1)
        if flat.shape[1] < FEWEST_DRAWS:
            continue
        batches = in_threads(rhat_and_ess, (flat[..., k : k + BATCH] for k in range(0, flat.shape[2], BATCH)))
        rhat, ess = map(np.concatenate, zip(*batches, strict=True))
        if not np.isnan(rhat).all():
            dims, worst = variable.dims[2:], np.unravel_index(np.nanargmax(rhat), variable.shape[2:])
            where = show_cell(dims, [variable.get_index(dim) for dim in dims], [int(k) for k in worst])
            lines[name] = np.nanmax(rhat), np.nanmin(ess), where
    return pd.DataFrame.from_dict(lines, orient="index", columns=["max_rhat", "min_ess_bulk", "worst"])


def effective_sizes(diagnostics: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Those of the forecasts' means and spreads, and those of all else."""
    sizes = diagnostics["min_ess_bulk"]
    return sizes.reindex(FORECASTS), sizes.drop(FORECASTS, errors="ignore")


def forecast_rhat(diagnostics: pd.DataFrame) -> float:
    """The largest of the forecasts' means and spreads; NaN if there is none."""
    return float(diagnostics["max_rhat"].reindex(FORECASTS).max())


def disagreement(diagnostics: pd.DataFrame, remedy: str | None = None, in_levels: bool = True) -> str | None:
    """What the chains disagree on and what to try, if they do. A ``remedy`` that was applied replaces the advice."""
    apart = diagnostics[diagnostics["max_rhat"] > RHAT_LIMIT].sort_values("max_rhat", ascending=False)
    if apart.empty:
        return remedy
    worst = apart.iloc[0]
    others = f", and also on {', '.join(apart.index[1:5])}" if len(apart) > 1 else ""
    where = f" at {worst['worst']}" if worst["worst"] else ""
    digits = 2 if round(worst["max_rhat"], 2) > RHAT_LIMIT else 3
    message = (
        f"The chains disagree on {apart.index[0]} (R-hat {worst['max_rhat']:.{digits}f}{where}){others}. "
    )
    if remedy:
        return message + remedy
    if (rhat := forecast_rhat(diagnostics)) > RHAT_LIMIT:
        message += "The forecasts differ between chains too, so do not rely on them yet. "
    elif not np.isnan(rhat):
        message += f"They agree on the forecasts, means and spreads alike (R-hat {rhat:.2f}). "
    if not in_levels:
        return message + "Try more draws and warmup, or thin=5. fit.diagnostics lists every variable."
    if apart.index.str.startswith(("trends", "factors", "shocks")).any():
        return message + (
            "Try lower ranks, as a weak trend or factor can follow different series in different chains; or more "
            "draws and warmup, passing this fit as init=. fit.diagnostics lists every variable."
        )
    return (
        message
        + "Try more draws and warmup, thin=10, or fewer noise_lags. fit.diagnostics lists every variable."
    )
