"""Panels drawn from a matrix factor model, with the truth behind them."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmf.data.arguments import check_count, is_count
from bayesmf.data.cells import ROLES
from bayesmf.data.checks import check_size

Ranks = tuple[int, int] | None


@dataclass(frozen=True, eq=False)
class SimulatedBlock:
    """One term R X[t] C' of the signal, where X[t] = Σ A[l] X[t-l] B[l]' + standard normal innovations.

    Trends have A = B = I, and shocks have no lags.
    """

    row_loadings: np.ndarray  # R, (p1, k1)
    col_loadings: np.ndarray  # C, (p2, k2)
    path: np.ndarray  # X, (T, k1, k2)
    row_transition: np.ndarray  # A, (lags, k1, k1)
    col_transition: np.ndarray  # B, (lags, k2, k2)

    @property
    def signal(self) -> np.ndarray:
        """The block's contribution to the panel, (T, p1, p2)."""
        return self.row_loadings @ self.path @ self.col_loadings.T


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated panel and its truth."""

    y: xr.DataArray  # with gaps
    complete: xr.DataArray  # the same without gaps
    signal: xr.DataArray  # everything but the noise
    deterministic: xr.DataArray  # the signal's means, drifts and seasons
    blocks: dict[str, SimulatedBlock]  # those present of "trends", "factors" and "shocks"
    noise_scale: np.ndarray  # standard deviation of the noise's innovations, (p1, p2)
    noise_coefficients: np.ndarray  # (noise_lags, p1, p2)


def simulate(
    shape: tuple[int, int, int] = (200, 20, 15),
    *,
    factors: Ranks = (2, 2),
    trends: Ranks = (1, 1),
    shocks: Ranks = None,
    lags: int = 1,
    noise_lags: int = 0,
    missing: float = 0.0,
    seed: int | None = 0,
    noise: float = 1.0,
    means: float = 0.0,
    drift: float = 0.0,
    season: int | None = None,
    season_size: float = 1.0,
) -> Simulation:
    """Draw a panel of `shape` (T, p1, p2) from a matrix factor model.

    Loadings are U(-1, 1) and innovations standard normal. Stationary parts start from their stationary
    law, and trends from zero. Each part has its own random stream, so changing one leaves the others alone.

    Parameters
    ----------
    factors, trends, shocks
        The (row, column) ranks of each block, or None to leave it out.
    lags
        The factors' order. A[l] and B[l] are diagonal and U(0.6, 0.9), with A divided by `lags`.
    noise_lags
        The order of each series' noise, whose coefficients are U(0.3, 0.7) / `noise_lags`.
    missing
        The probability that a cell of `y` is hidden.
    noise
        Multiplies the noise scales, which are a row's U(0.7, 1.3) times a column's.
    means, drift
        Standard deviations of the series' intercepts and of their slopes per period.
    season, season_size
        The period of each series' seasonal pattern, and the standard deviation of its terms.
    """
    ranks = {"trends": trends, "factors": factors, "shocks": shocks}
    _check_dimensions(shape, ranks)
    for name, count, least in (("lags", lags, 0), ("noise_lags", noise_lags, 0), ("season", season, 2)):
        if (name, count) != ("season", None):
            check_count(name, count, least)
    for name, size in (("noise", noise), ("means", means), ("drift", drift), ("season_size", season_size)):
        if not 0 <= size < np.inf:
            raise ValueError(f"{name} is a standard deviation, so it must be 0 or more, not {size!r}.")
    if not 0 <= missing < 1:
        raise ValueError(f"missing is a probability, at least 0 and below 1, not {missing!r}.")

    n_periods, n_rows, n_cols = shape
    *block_rngs, noise_rng, level_rng, gap_rng = np.random.default_rng(seed).spawn(6)
    blocks = {
        name: _draw_block(rng, name, shape, pair, lags)
        for rng, (name, pair) in zip(block_rngs, ranks.items(), strict=True)
        if pair is not None
    }
    periods = np.arange(n_periods)
    intercepts, slopes = level_rng.standard_normal((2, n_rows, n_cols))
    deterministic = means * intercepts + drift * slopes * periods[:, None, None]
    if season is not None:
        pattern = season_size * level_rng.standard_normal((season, n_rows, n_cols))
        deterministic += (pattern - pattern.mean(axis=0))[periods % season]
    signal = deterministic + sum(block.signal for block in blocks.values())

    scale = noise * np.outer(noise_rng.uniform(0.7, 1.3, n_rows), noise_rng.uniform(0.7, 1.3, n_cols))
    coefficients = noise_rng.uniform(0.3, 0.7, (noise_lags, n_rows, n_cols)) / max(noise_lags, 1)
    complete = signal + scale * _draw_autoregressions(noise_rng, coefficients, n_periods)
    y = np.where(gap_rng.random(shape) < missing, np.nan, complete)

    def label(values: np.ndarray) -> xr.DataArray:
        return xr.DataArray(values, coords=[(dim, np.arange(n)) for dim, n in zip(ROLES, shape, strict=True)])

    return Simulation(
        label(y), label(complete), label(signal), label(deterministic), blocks, scale, coefficients
    )


def _check_dimensions(shape: tuple[int, int, int], ranks: dict[str, Ranks]) -> None:
    if np.shape(shape) != (3,) or not all(is_count(n, 1) for n in shape):
        raise ValueError(f"shape must be three positive whole numbers (T, p1, p2), not {shape!r}.")
    check_size(shape)
    for name, pair in ranks.items():
        if pair is not None and not (
            np.shape(pair) == (2,)
            and all(is_count(k, 1) and k <= p for k, p in zip(pair, shape[1:], strict=True))
        ):
            raise ValueError(
                f"{name} must be None or a pair of ranks from (1, 1) to {shape[1:]}, not {pair!r}."
            )


def _draw_block(
    rng: np.random.Generator, name: str, shape: tuple[int, int, int], ranks: tuple[int, int], lags: int
) -> SimulatedBlock:
    row_loadings, col_loadings = (rng.uniform(-1, 1, size) for size in zip(shape[1:], ranks, strict=True))
    if name == "trends":
        row_diagonals, col_diagonals = (np.ones((1, k)) for k in ranks)
        path = rng.standard_normal((shape[0], *ranks)).cumsum(axis=0)
    else:
        lags = lags if name == "factors" else 0
        # Each factor's coefficients are positive and sum to less than one, which makes it stable.
        row_diagonals = rng.uniform(0.6, 0.9, (lags, ranks[0])) / max(lags, 1)
        col_diagonals = rng.uniform(0.6, 0.9, (lags, ranks[1]))
        path = _draw_autoregressions(rng, row_diagonals[:, :, None] * col_diagonals[:, None, :], shape[0])
    row_transition, col_transition = (
        d[:, :, None] * np.eye(d.shape[1]) for d in (row_diagonals, col_diagonals)
    )
    return SimulatedBlock(row_loadings, col_loadings, path, row_transition, col_transition)


def _draw_autoregressions(rng: np.random.Generator, coefficients: np.ndarray, n_periods: int) -> np.ndarray:
    """Independent stationary autoregressions with unit innovations, for (lags, m, n) `coefficients`."""
    lags, *shape = coefficients.shape
    path = rng.standard_normal((lags + n_periods, *shape))
    if lags == 0:
        return path
    # The Yule-Walker equations give the autocovariances, and so the law of the values before the first.
    order: np.ndarray = np.arange(lags + 1)
    equations = np.tile(np.eye(lags + 1), (*shape, 1, 1))
    for lag in range(1, lags + 1):
        equations[..., order, abs(order - lag)] -= coefficients[lag - 1][..., None]
    autocovariances = np.linalg.inv(equations)[..., 0]
    root = np.linalg.cholesky(autocovariances[..., abs(order[:lags, None] - order[:lags])])
    path[:lags] = np.einsum("ijkl,lij->kij", root, path[:lags])
    for t in range(lags, len(path)):
        path[t] += (coefficients[::-1] * path[t - lags : t]).sum(axis=0)
    return path[lags:]
