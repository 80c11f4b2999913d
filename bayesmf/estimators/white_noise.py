"""Three tests of the hypothesis that a vector or matrix series is white noise."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy

from bayesmf.data import as_panel
from bayesmf.data.arguments import check_choice, check_count
from bayesmf.data.types import PanelLike
from bayesmf.estimators.checks import check_between
from bayesmf.estimators.gaps import fill_gaps

METHODS = ("rank", "max_correlation", "ljung_box")


@dataclass(frozen=True, eq=False)
class WhiteNoiseTest:
    """A test's outcome. `statistic` is the largest of `by_lag` or, for Ljung–Box, their sum."""

    method: str
    statistic: float
    critical_value: float
    p_value: float
    by_lag: np.ndarray = field(repr=False)

    @property
    def reject(self) -> bool:
        return self.statistic > self.critical_value


def white_noise_test(
    x: PanelLike,
    method: str = "rank",
    lags: int = 10,
    level: float = 0.05,
    *,
    draws: int = 1000,
    seed: int = 0,
) -> WhiteNoiseTest:
    """Test whether a set of series is white noise, with no correlation between any two of them at any lag.

    The result has the attributes ``statistic``, ``critical_value``, ``p_value``, ``reject`` and ``method``. Its array
    ``by_lag`` holds each lag's statistic. The test takes the largest of those or, for Ljung–Box, their sum.

    Parameters
    ----------
    x
        A panel, an array of shape (time, series), or a single series. Empty periods and constant series are dropped,
        and other missing cells take their series' mean.
    method
        ``"rank"`` is the test of Tsay (2020) on rank correlations, and ``"max_correlation"`` is the bootstrap test of
        Chang, Yao and Zhou (2017). Both suit many series. ``"ljung_box"`` is Hosking's portmanteau test, which needs
        far fewer series than periods.
    lags
        The longest lag to test.
    level
        The significance level behind ``critical_value`` and ``reject``.
    draws
        The number of bootstrap draws for ``"max_correlation"``.
    seed
        The seed of those draws.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=(200, 4))
    >>> bmf.estimators.white_noise_test(noise).reject
    False
    >>> bmf.estimators.white_noise_test(noise.cumsum(axis=0)).reject
    True
    """
    data: Any = x  # NumPy finds the dimensions of more types than its stubs admit
    if np.ndim(data) in (1, 2):
        data = np.ma.filled(np.ma.asarray(data, dtype=float), np.nan).reshape(len(data), -1, 1)
    values = as_panel(data).values
    values = fill_gaps(values[~np.isnan(values).all(axis=(1, 2))], (0, 0))[:, ~np.isnan(values).all(axis=0)]
    values = values[:, np.ptp(values, axis=0) > 0]
    if not values.size:
        raise ValueError("x must have at least one series that is not constant.")
    check_choice("method", method, METHODS)
    return run_test(values, method, lags, level, draws, seed)


def run_test(
    series: np.ndarray, method: str, lags: int, level: float, draws: int, seed: int
) -> WhiteNoiseTest:
    """The test on a complete (time, series) array."""
    lags = check_count("lags", lags, 1, len(series) - 3, f" (there are {len(series)} periods)")
    check_between("level", level, 0, 1)
    series = series - series.mean(axis=0)
    if method == "rank":
        return _rank_test(series, lags, level)
    series = series / series.std(axis=0)
    if method == "ljung_box":
        return _ljung_box(series, lags, level)
    draws = check_count("draws", draws, int(np.ceil(1 / level)))
    return _max_correlation(series, lags, level, draws, np.random.default_rng(seed))


def _principal_components(series: np.ndarray) -> np.ndarray:
    """Orthonormal scores, without the directions that are zero but for rounding."""
    scores, singular, _ = np.linalg.svd(series, full_matrices=False)
    return scores[:, singular > 1e-13 * singular[0]]


def _ljung_box(series: np.ndarray, lags: int, level: float) -> WhiteNoiseTest:
    periods, size = series.shape
    if size >= periods - 1:
        raise ValueError(
            f"'ljung_box' takes at most {periods - 2} series with {periods} periods; got {size}. Use 'rank'."
        )
    scores = _principal_components(series)
    by_lag = np.array(
        [np.sum((scores[lag:].T @ scores[:-lag]) ** 2) / (periods - lag) for lag in range(1, lags + 1)]
    )
    by_lag *= periods**2
    law, statistic = scipy.stats.chi2(scores.shape[1] ** 2 * lags), float(by_lag.sum())
    return WhiteNoiseTest("ljung_box", statistic, float(law.isf(level)), float(law.sf(statistic)), by_lag)


def _rank_test(series: np.ndarray, lags: int, level: float) -> WhiteNoiseTest:
    n = len(series)
    ranks = scipy.stats.rankdata(_principal_components(series), axis=0) - (n + 1) / 2
    size = ranks.shape[1]
    by_lag = np.empty(lags)
    for lag in range(1, lags + 1):
        correlations = ranks[lag:].T @ ranks[:-lag] / (n * (n**2 - 1) / 12)
        correlations += np.eye(size) * (n - lag) / (n * (n - 1))  # a rank autocorrelation's bias
        by_lag[lag - 1] = np.sqrt(5 * n**2 / (5 * (n - lag) - 4)) * np.abs(correlations).max()
    statistic, count = float(by_lag.max()), size**2 * lags
    if count == 1:  # a single normal deviate, for which the extreme-value constants do not exist
        law = scipy.stats.norm()
    else:
        rate = np.sqrt(2 * np.log(count))
        law = scipy.stats.gumbel_r(rate - np.log(4 * np.pi * np.log(count)) / (2 * rate), 1 / rate)
    return WhiteNoiseTest(
        "rank", statistic, float(law.isf(level / 2)), min(1.0, 2 * float(law.sf(statistic))), by_lag
    )


def _max_correlation(
    series: np.ndarray, lags: int, level: float, draws: int, rng: np.random.Generator
) -> WhiteNoiseTest:
    periods = len(series)
    by_lag = np.array([np.abs(series[lag:].T @ series[:-lag]).max() for lag in range(1, lags + 1)])
    by_lag /= np.sqrt(periods)
    length = periods - lags
    multipliers = _multipliers(length, _andrews_bandwidth(series, lags), draws, rng) / np.sqrt(length)
    null = np.zeros(draws)
    for products in _lag_products(series, lags):
        null = np.maximum(null, np.abs(multipliers @ products).max(axis=1))
    statistic = float(by_lag.max())
    critical = float(np.sort(null)[-int(level * (draws + 1))])
    p_value = float(1 + np.sum(null >= statistic)) / (draws + 1)
    return WhiteNoiseTest("max_correlation", statistic, critical, p_value, by_lag)


def _lag_products(series: np.ndarray, lags: int) -> Iterator[np.ndarray]:
    """The centred products `x[t + lag, i] x[t, j]`, some hundreds of columns at a time."""
    length, size = len(series) - lags, series.shape[1]
    step = max(1, 512 // size)
    for lag in range(1, lags + 1):
        for start in range(0, size, step):
            later = series[lag : lag + length, start : start + step]
            products = (later[:, :, None] * series[:length, None, :]).reshape(length, -1)
            yield products - products.mean(axis=0)


def _andrews_bandwidth(series: np.ndarray, lags: int) -> float:
    """Andrews' (1991) bandwidth for the quadratic-spectral kernel, from an AR(1) fit to each product."""
    curvature = height = 1e-300
    for products in _lag_products(series, lags):
        power = np.maximum(np.sum(products[:-1] ** 2, axis=0), 1e-300)
        slope = np.clip(np.sum(products[1:] * products[:-1], axis=0) / power, -0.97, 0.97)
        density = np.mean((products[1:] - slope * products[:-1]) ** 2, axis=0) / (1 - slope) ** 2
        curvature += np.sum((2 * slope * density / (1 - slope) ** 2) ** 2)
        height += np.sum(density**2)
    return 1.3221 * (curvature / height * (len(series) - lags)) ** 0.2


def _multipliers(length: int, bandwidth: float, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Gaussian series whose autocorrelation is the quadratic-spectral kernel, by circulant embedding."""
    size = scipy.fft.next_fast_len(2 * length)
    distance = np.minimum(np.arange(1, size), np.arange(size - 1, 0, -1))
    z = 6 * np.pi / 5 * distance / bandwidth
    density = np.maximum(scipy.fft.rfft(np.append(1, 3 * scipy.special.spherical_jn(1, z) / z)).real, 0)
    waves = scipy.fft.rfft(rng.standard_normal((draws, size))) * np.sqrt(density)
    return scipy.fft.irfft(waves, size)[:, :length]
