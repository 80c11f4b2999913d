"""Drawing one series' noise at its missing cells, for all draws of the parameters at once.

Arrays are (time, draw).
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

# Student weights and gaps are drawn in turn this many times, starting from equal weights. An outlier beside a gap is
# at first shared among several innovations, and takes the second number of rounds to settle on one.
STUDENT_ROUNDS, OUTLIER_ROUNDS = 6, 40
# It shows as an innovation whose mean square over the draws then exceeds this. Below it, the first number gives
# the spread to about 2%.
SHARED_OUTLIER = 10.0


class NoiseLaw(NamedTuple):
    pacf: np.ndarray  # (lags, draw)
    scale: np.ndarray  # (draw,)
    period_scale: np.ndarray | None  # (time, draw), a multiplier of the scale
    df: np.ndarray | None  # (draw,)


def prediction_filters(pacf: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each order from 0 up: the taps (order, lag, …) of the prediction error, and its relative sd (Durbin 1960)."""
    lags = len(pacf)
    taps = np.zeros((lags + 1, lags + 1, *pacf.shape[1:]))
    taps[:, 0] = 1.0
    for order in range(1, lags + 1):
        taps[order, 1 : order + 1] = (
            taps[order - 1, 1 : order + 1] - pacf[order - 1] * taps[order - 1, order - 1 :: -1]
        )
    inflation = np.concatenate([1 / (1 - pacf**2), np.ones((1, *pacf.shape[1:]))])
    return taps, np.sqrt(np.cumprod(inflation[::-1], axis=0)[::-1])


def first_relevant(observed: np.ndarray, lags: int, wanted: int) -> int:
    """The earliest period that bears on the noise from ``wanted`` on: ``lags`` observations in a row cut
    every link."""
    if not lags or not wanted:
        return wanted
    runs = np.flatnonzero(np.convolve(observed[:wanted] * 1, np.ones(lags, int)) == lags)
    return int(runs[-1]) - lags + 1 if len(runs) else 0


def fill_noise(
    noise: np.ndarray,
    observed: np.ndarray,
    law: NoiseLaw,
    rng: np.random.Generator | None,
    paired: np.ndarray | None = None,
) -> None:
    """Overwrite ``noise`` where it is not observed. Without ``rng``, with its conditional mean.

    Cells that are ``paired`` with the next are in an aggregate, and only its mean is kept.
    """
    paired = np.zeros_like(observed) if paired is None else paired
    lags, (taps, relative) = len(law.pacf), prediction_filters(law.pacf)

    def sd(time: np.ndarray | int, order: np.ndarray | int) -> np.ndarray:
        return law.scale * relative[order] * (1.0 if law.period_scale is None else law.period_scale[time])

    def shocks(time: np.ndarray, order: np.ndarray) -> np.ndarray:
        shape = len(time), noise.shape[1]
        if rng is None:
            return np.zeros(shape)
        return sd(time, order) * (
            rng.standard_normal(shape) if law.df is None else rng.standard_t(law.df, shape)
        )

    missing, seen = np.flatnonzero(~observed), np.flatnonzero(observed)
    if not lags and not paired.any():
        noise[missing] = shocks(missing, np.zeros_like(missing))
        return
    first, last = (seen[0], seen[-1]) if len(seen) else (0, -1)
    gaps = np.union1d(missing[(missing > first) & (missing < last)], np.flatnonzero(paired))
    if len(gaps):
        # The periods whose innovations involve a gap.
        touched = np.unique(np.minimum(gaps[:, None] + np.arange(lags + 1 + paired.any()), last))
        order = np.minimum(touched - first, lags)
        _fill_gaps(noise, gaps, paired[gaps], touched, taps[order] / sd(touched, order)[:, None], law.df, rng)
    # A stationary autoregression has the same law backwards, so one recursion serves both ends.
    for times, origin, step in (
        (missing[missing > last], first, 1),
        (missing[missing < first][::-1], len(noise) - 1, -1),
    ):
        orders = np.minimum(np.abs(times - origin), lags)
        for time, order, shock in zip(times, orders, shocks(times, orders), strict=True):
            noise[time] = shock - (
                taps[order, 1 : order + 1] * noise[time - step * np.arange(1, order + 1)]
            ).sum(0)


def _fill_gaps(
    noise: np.ndarray,
    gaps: np.ndarray,
    transfers: np.ndarray,
    touched: np.ndarray,
    taps: np.ndarray,
    df: np.ndarray | None,
    rng: np.random.Generator | None,
) -> None:
    """The innovations are ``Kx + k`` in the gaps x, so ``x ~ N(-(K'K)⁻¹K'k, (K'K)⁻¹)``, and K'K is banded.

    ``taps`` (touched, lag, draw) standardise the innovations of the periods ``touched``. Those of the ``gaps`` that
    are ``transfers`` add to their own period what they take from the next.
    """
    taps = np.pad(taps, ((0, 0), (0, int(transfers.any())), (0, 0)))
    lags, draws = taps.shape[1] - 1, noise.shape[1]
    ahead = gaps[:, None] + np.arange(lags + 1)
    rows = np.minimum(np.searchsorted(touched, ahead), len(touched) - 1)
    # How a gap enters the innovation so many periods later: (gap, lead, draw).
    entry = taps[rows, np.arange(lags + 1)]
    entry[transfers, 1:] -= taps[rows[transfers, 1:], np.arange(lags)]
    entry *= (ahead <= touched[-1])[..., None]
    width = int((np.searchsorted(gaps, gaps + lags, side="right") - np.arange(len(gaps))).max())

    def innovations() -> np.ndarray:
        return sum(taps[:, lag] * noise[np.maximum(touched - lag, 0)] for lag in range(lags + 1))  # type: ignore[return-value]

    noise[gaps[~transfers]] = 0.0
    without_gaps, weighted, start = innovations()[rows], entry, noise.copy()
    turn, rounds = 0, 1 if df is None or rng is None else STUDENT_ROUNDS
    while (turn := turn + 1) <= rounds:
        if turn > 1:
            assert df is not None
            assert rng is not None
            squares = innovations() ** 2
            if turn == 2 and squares.mean(1).max() > SHARED_OUTLIER:
                rounds = OUTLIER_ROUNDS
            weighted = entry * (2 * rng.standard_gamma((df + 1) / 2, squares.shape) / (df + squares))[rows]
        # The draws' systems, end to end, are one banded system.
        band = np.zeros((width, draws, len(gaps)))
        for offset in range(width):
            distance = gaps[offset:] - gaps[: len(gaps) - offset]
            for apart in np.unique(distance[distance <= lags]):
                early = np.flatnonzero(distance == apart)
                products = weighted[early, apart:] * entry[early + offset, : lags + 1 - apart]
                band[offset][:, early] = products.sum(1).T
        root = linalg.cholesky_banded(band.reshape(width, -1), lower=True, check_finite=False)
        linear = -(weighted * without_gaps).sum(1).T.reshape(-1, 1)
        whitened = linalg.lapack.dtbtrs(root, linear, uplo="L")[0]
        whitened += 0.0 if rng is None else rng.standard_normal(whitened.shape)
        change = linalg.lapack.dtbtrs(root, whitened, uplo="L", trans="T")[0].reshape(draws, -1).T
        noise[:] = start
        noise[gaps] += change
        noise[gaps[transfers] + 1] -= change[transfers]
