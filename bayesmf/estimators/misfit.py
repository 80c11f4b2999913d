"""The warning for an estimate that fits its own panel worse than no factors would."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from bayesmf.estimators.gaps import has_gaps
from bayesmf.estimators.moments import BasesAndFactors, expand
from bayesmf.estimators.preparation import Prepared

# Means that the loadings miss wreck an estimate if they take this much off its R². It is a convention.
_RUINOUS_SHARE = 0.5
# Beside the squares of the data, a sum of squares this small is rounding error.
_ROUNDING = 1e-24
_CHECKING = ContextVar("checking", default=True)


@contextmanager
def unchecked() -> Iterator[None]:
    """No warning of a poor fit, for callers that only want loadings to start from."""
    token = _CHECKING.set(False)
    try:
        yield
    finally:
        _CHECKING.reset(token)


def check_fit(method: str, data: Prepared, blocks: Sequence[BasesAndFactors], remedy: str = "") -> None:
    """Warn if the R² about the series' means is negative, or if those means ruin it.

    An estimator that is not an orthogonal projection can fail on centred data too, and names its `remedy`.
    """
    if not _CHECKING.get() or (not remedy and _is_safe_projection(data, blocks[0])):
        return
    values = data.with_gaps()
    counts = np.maximum(np.sum(~np.isnan(values), axis=0), 1)
    total, level = _about_means(values, counts)
    for block in blocks:
        values -= expand(block.factors, block.bases)
    within, missed = _about_means(values, counts)
    # Even where the true mean is zero, a sample mean holds one period's share of the variance.
    by_chance = within / np.maximum(counts - 1, 1)
    causes = (
        remedy or "Too few cells show the factors. Lower the ranks, or drop the sparsest series.",
        "That is in the units of y, whose largest series count for little once scaled. Pass scale=False.",
    )
    for weights, cause in zip((1.0, data.units**2), causes, strict=True):
        variation, left, means, chance, size = (
            np.sum(weights * squares) for squares in (total, within, missed, by_chance, level)
        )
        rounding = _ROUNDING * (size + variation)
        worse = left + means > variation * (1 + 1e-10) + rounding
        if not worse and means - chance <= _RUINOUS_SHARE * variation + rounding:
            continue
        r2 = 1 - (left + means) / variation if variation > rounding else -np.inf
        advice = []
        if data.mean is None and (left <= variation or min(means, size) > _RUINOUS_SHARE * variation):
            advice.append("The method models no means, and the series have them. Pass centre=True.")
        if left > variation + rounding or not advice:
            advice.append(cause)
        verdict = "fits y worse than each series' mean does" if worse else "fits y poorly"
        message = f"{method} {verdict}: its R² is {r2:.3g}. {' '.join(advice)}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
        return


def _is_safe_projection(data: Prepared, block: BasesAndFactors) -> bool:
    """A short cut: a projection of a complete panel explains its factors' variation, and can only miss means."""
    if data.scales is not None or has_gaps(data.panel.values):
        return False
    mean = block.factors.mean(axis=0)
    missed = len(data.values) * np.sum((data.values.mean(axis=0) - expand(mean, block.bases)) ** 2)
    return bool(missed <= _RUINOUS_SHARE * np.sum((block.factors - mean) ** 2))


def _about_means(values: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each series' sum of squares, in two parts: about its mean, and of its mean."""
    means = np.nansum(values, axis=0) / counts
    return np.nansum((values - means) ** 2, axis=0), counts * means**2
