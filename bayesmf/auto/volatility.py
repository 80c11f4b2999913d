"""Choosing whether the model has a common volatility, from the residuals of a rough fit."""

from dataclasses import replace

import numpy as np

from bayesmf.auto.evidence import FEWEST_VALUES, PERIODS_FOR_EACH_LAG, STANDARD_ERRORS, Finding
from bayesmf.core.specification import Specification
from bayesmf.terms.noise.start import burg, mean_square
from bayesmf.terms.volatility import Volatility

# The least standard deviation of the log volatility that is worth its cost. It moves a band by 15% at most.
USEFUL_VOLATILITY = 0.075
# So many lags whiten the residuals well enough to see their size, and more would lose cells near gaps.
WHITENING_LAGS = 2
# A change in size counts as lasting by its mean autocovariance up to this lag, a year of months.
LASTING_LAGS = 12
# Added to a period's typical innovation, which is about 1, so that a period fitted exactly has a finite log.
SMALLEST_SIZE = 1e-3


def choose_volatility(
    model: Specification, errors: np.ndarray, method: str
) -> tuple[Specification, list[str]]:
    if model.volatility != "auto":
        return model, []
    finding = changing_volatility(burg(errors, min(model.noise_order, WHITENING_LAGS))[1])
    if not finding.present:
        return replace(model, volatility=None), []
    reason = f"the size of the noise drifts by about {finding.size:.0%}."
    if method not in Volatility.methods:
        note = f'volatility="common" would suit, but only method="gibbs" has it: {reason}'
        return replace(model, volatility=None), [note]
    return replace(model, volatility="common"), [f'volatility="common": {reason}']


def changing_volatility(innovations: np.ndarray) -> Finding:
    """The standard deviation of the lasting part of the log of each period's typical innovation."""
    sizes = np.abs(innovations) / np.sqrt(mean_square(innovations))
    count = (~np.isnan(sizes)).sum(1)
    logs = np.log(np.nansum(sizes, 1)[count > 0] / count[count > 0] + SMALLEST_SIZE)
    if len(logs) < FEWEST_VALUES:
        return Finding(False, 0.0)
    logs -= logs.mean()
    lags = range(1, min(LASTING_LAGS, len(logs) // PERIODS_FOR_EACH_LAG) + 1)
    lasting = max(float(np.mean([np.mean(logs[lag:] * logs[:-lag]) for lag in lags])), 0.0)
    chance = STANDARD_ERRORS * np.mean(logs**2) / np.sqrt(len(logs) * len(lags))
    return Finding(lasting > max(USEFUL_VOLATILITY**2, chance), np.sqrt(lasting))
