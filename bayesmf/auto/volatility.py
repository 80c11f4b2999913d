"""Choosing the model's volatility, from the residuals of a rough fit."""

from dataclasses import replace
from typing import Literal

import numpy as np

from bayesmf.auto.evidence import (
    FEWEST_VALUES,
    PERIODS_FOR_EACH_LAG,
    STANDARD_ERRORS,
    WHITENING_LAGS,
    Finding,
)
from bayesmf.auto.rough_fit import burg
from bayesmf.models.observations.scaling import mean_square
from bayesmf.models.specification import Specification

# The least standard deviation of the log volatility that is worth its cost. It moves a band by 15% at most.
USEFUL_VOLATILITY = 0.075
# A change in size counts as lasting by its mean autocovariance up to this lag, a year of months.
LASTING_LAGS = 12
# Added to a period's typical innovation, which is about 1, so that a period fitted exactly has a finite log.
SMALLEST_SIZE = 1e-3
# The same for a single innovation, whose log would otherwise be ruled by values that are near zero by chance.
SMALLEST_INNOVATION = 0.3


def choose_volatility(
    model: Specification, errors: np.ndarray, rich_noise: bool, wild_periods: int
) -> tuple[Specification, list[str]]:
    """``errors`` are without the ``wild_periods``, which only a common volatility keeps from inflating the blocks."""
    if model.volatility != "auto":
        return model, []
    choice: Literal["series", "common"]
    own, common = (Finding(False, 0.0),) * 2 if rich_noise else changes_in_size(errors, model.noise_order)
    # Only the common volatility reaches the blocks, so beside them it wins if it is the larger.
    outweighed = model.ranks and common.present and common.size > own.size
    if rich_noise or (own.present and not outweighed):
        choice, reason = (
            "series",
            "each series' intervals widen after its own large changes, and narrow in calm times.",
        )
    elif common.present:
        choice, reason = (
            "common",
            f"the size of the innovations varies over time by about {common.size:.0%}, in all series together.",
        )
    elif wild_periods:
        choice, reason = "common", "in a few periods, most series make extreme moves at once."
    else:
        return replace(model, volatility=None), []
    return replace(model, volatility=choice), [f'volatility="{choice}": {reason}']


def changes_in_size(errors: np.ndarray, lags: int) -> tuple[Finding, Finding]:
    """Lasting changes in the size of single series' innovations relative to the rest, and of all together."""
    innovations = burg(errors, min(lags, WHITENING_LAGS))[1]
    sizes = np.abs(innovations) / np.sqrt(mean_square(innovations))
    count = (~np.isnan(sizes)).sum(1, keepdims=True)
    typical = np.nansum(sizes, 1, keepdims=True) / np.where(count > 0, count, np.nan) + SMALLEST_SIZE
    return _lasting_changes(np.log(sizes / typical + SMALLEST_INNOVATION)), _lasting_changes(np.log(typical))


def _lasting_changes(logs: np.ndarray) -> Finding:
    """The standard deviation of the lasting part of log sizes (time, series), which are NaN in gaps."""
    logs = logs[~np.isnan(logs).all(1)]
    if len(logs) < FEWEST_VALUES:
        return Finding(False, 0.0)
    seen = ~np.isnan(logs)
    logs = np.nan_to_num(logs - np.nansum(logs, 0) / np.maximum(seen.sum(0), 1))
    lags = range(1, min(LASTING_LAGS, len(logs) // PERIODS_FOR_EACH_LAG) + 1)
    pairs = max(sum((seen[lag:] & seen[:-lag]).sum() for lag in lags), 1)
    lasting = max(sum(np.vdot(logs[lag:], logs[:-lag]) for lag in lags) / pairs, 0.0)
    chance = STANDARD_ERRORS * np.mean(logs[seen] ** 2) / np.sqrt(pairs)
    return Finding(lasting > max(USEFUL_VOLATILITY**2, chance), np.sqrt(lasting))
