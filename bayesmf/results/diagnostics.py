"""Rank-normalised split R-hat and bulk effective sample size (Vehtari et al., 2021), for whole arrays at once.

ArviZ computes the same values one scalar at a time, which would take longer than the fit.
"""

from functools import lru_cache
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy import fft
from scipy.special import ndtri

from bayesmf.data.messages import show_cell
from bayesmf.runtime.threads import in_threads

RHAT_LIMIT = 1.05
FEWEST_DRAWS = 8
# A batch of scalars has about so many draws in all, which stay in the processor's cache.
BATCH_DRAWS = 64_000
FORECASTS = ["forecast_mean", "forecast_sd"]


def rhat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For draws (chain, draw, scalar). Both are NaN for a scalar that never moves."""
    chains, count, scalars = draws.shape
    half, by_scalar = count // 2, draws.transpose(2, 0, 1)
    split = np.empty((scalars, 2 * chains, half))
    split[:, :chains], split[:, chains:] = by_scalar[..., :half], by_scalar[..., count - half :]
    ordered, order = _sorted(split.reshape(scalars, -1))
    median = (ordered[:, chains * half - 1] + ordered[:, chains * half]) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        # These fall and then rise, so a stable sort only has to merge two runs.
        distances, merged = _sorted(np.abs(ordered - median[:, None]), "stable")
        bulk, within, total = _centred(_normal_scores(ordered, order).reshape(split.shape))
        _, tail_within, tail_total = _centred(
            _normal_scores(distances, order.take(merged)).reshape(split.shape)
        )
        rhat = np.sqrt(np.fmax(total / within, tail_total / tail_within))
        moves = ordered[:, -1] - ordered[:, 0] > 1e-12 * np.abs(median)
        return np.where(moves, rhat, np.nan), np.where(moves, _ess(bulk, within, total), np.nan)


def _sorted(values: np.ndarray, kind: Literal["stable"] | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Each line in order, and the flat positions that its entries had."""
    order = values.argsort(1, kind)
    order += values.shape[1] * np.arange(len(values))[:, None]
    return values.take(order), order


def _normal_scores(ordered: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Of the ranks in each sorted line, put at the flat positions ``order``. Ties share their mean rank."""
    length, scores = ordered.shape[1], np.empty(ordered.size)
    table = _scores_of_half_ranks(length)
    scores[order] = table[::2]
    equals_next = np.zeros(ordered.shape, bool)
    equals_next[:, :-1] = ordered[:, :-1] == ordered[:, 1:]
    first, last = np.flatnonzero(np.diff(equals_next.ravel(), prepend=False)).reshape(-1, 2).T
    shared, tied = table[first % length + last % length], np.flatnonzero(equals_next)
    scores[order.take(tied)], scores[order.take(last)] = shared.repeat(last - first), shared
    return scores


@lru_cache(4)
def _scores_of_half_ranks(count: int) -> np.ndarray:
    return ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))


def _centred(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Scores (scalar, chain, draw), centred in place; the variance within chains; and the estimate of the total one."""
    count, means = scores.shape[2], scores.mean(2)
    scores -= means[..., None]
    within = np.vecdot(scores, scores).mean(1) / (count - 1)
    within[within < 1e-20] = 0.0  # rounding error, if every chain is stuck
    return scores, within, within * (count - 1) / count + means.var(1, ddof=1)


def _ess(centred: np.ndarray, within: np.ndarray, total: np.ndarray) -> np.ndarray:
    """By Geyer's (1992) initial monotone sequence, with Stan's last term and its cap of n log10(n) for n draws."""
    scalars, chains, count = centred.shape
    size, length = chains * count, fft.next_fast_len(2 * count, real=True)
    parts = fft.rfft(centred, length).view(float)
    power = np.einsum("sck,sck->sk", parts, parts)
    covariances = fft.irfft(power[:, ::2] + power[:, 1::2], length)[:, : 2 * max((count - 1) // 2, 1)] / size
    correlations = 1 - (within[:, None] - covariances) / total[:, None]
    correlations[:, 0] = 1.0
    pairs = correlations[:, ::2] + correlations[:, 1::2]
    falling = np.minimum.accumulate(pairs[:, :-1], axis=1).clip(0)
    each, end = np.arange(scalars), np.count_nonzero(falling, axis=1)
    last = correlations[each, 2 * end]
    time = 2 * falling.sum(1) - 1 + np.where(pairs[each, end] >= 0, last, last.clip(0))
    return size / np.maximum(time, 1 / np.log10(size))


def diagnose(variables: dict[str, xr.DataArray]) -> pd.DataFrame:
    """For each variable its largest R-hat, where that is, and its smallest bulk ESS."""
    lines = {}
    for name, variable in variables.items():
        flat = variable.to_numpy().reshape(*variable.shape[:2], -1)
        if flat.shape[1] < FEWEST_DRAWS:
            continue
        step = max(BATCH_DRAWS // (flat.shape[0] * flat.shape[1]), 1)
        batches = in_threads(rhat_and_ess, (flat[..., k : k + step] for k in range(0, flat.shape[2], step)))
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
