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
    """The true trends, factors or shocks behind a simulated panel, as plain arrays.

    The block adds ``R X[t] C'`` to the panel, where ``X[t] = Σ A[l] X[t-l] B[l]' + U[t]`` and the entries of ``U[t]``
    are standard normal. For trends A and B are identity matrices, and shocks have no lags. Below, the panel has the
    shape (T, p1, p2) and the block the ranks (k1, k2).

    Attributes
    ----------
    row_loadings
        R, of shape (p1, k1).
    col_loadings
        C, of shape (p2, k2).
    path
        X, of shape (T, k1, k2).
    row_transition
        A, of shape (lags, k1, k1).
    col_transition
        B, of shape (lags, k2, k2).
    """

    row_loadings: np.ndarray
    col_loadings: np.ndarray
    path: np.ndarray
    row_transition: np.ndarray
    col_transition: np.ndarray

    @property
    def signal(self) -> np.ndarray:
        """The block's contribution to the panel, an array of shape (T, p1, p2)."""
        return self.row_loadings @ self.path @ self.col_loadings.T


@dataclass(frozen=True, eq=False)
class Simulation:
    """A panel from `bayesmf.simulate`, with the truth behind it.

    Attributes
    ----------
    y
        The panel, with its missing cells.
    complete
        The same panel before any cell was hidden.
    signal
        The panel without its idiosyncratic component.
    deterministic
        The part of the signal that is the series' means, drifts and seasons.
    blocks
        A dict with a `bayesmf.data.SimulatedBlock` for each of ``"trends"``, ``"factors"`` and ``"shocks"`` that the
        panel has.
    noise_scale
        The standard deviation of each series' idiosyncratic innovations, an array of shape (p1, p2).
    noise_coefficients
        The autoregressive coefficients of each series' own dynamics, an array of shape (noise_lags, p1, p2).
    """

    y: xr.DataArray
    complete: xr.DataArray
    signal: xr.DataArray
    deterministic: xr.DataArray
    blocks: dict[str, SimulatedBlock]
    noise_scale: np.ndarray
    noise_coefficients: np.ndarray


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
    """Draw a panel from a matrix factor model.

    The result is a `bayesmf.data.Simulation`, which holds the panel as ``y`` beside its true parts. Loadings are
    uniform on (-1, 1), and innovations are standard normal. Stationary parts start from their stationary
    distribution, and trends from zero. Each part has its own random stream, so changing one leaves the others alone.

    Parameters
    ----------
    shape
        The numbers of periods, rows and columns.
    factors, trends, shocks
        The (row, column) ranks of the stationary factors, of the random-walk trends and of the white-noise shocks.
        None leaves that block out.
    lags
        The order of the factors' autoregression. Its row and column matrices are diagonal, with entries uniform on
        (0.6, 0.9), and the row matrices are divided by ``lags``.
    noise_lags
        The order of the autoregression of each series' idiosyncratic component. Its coefficients are uniform on
        (0.3, 0.7), divided by ``noise_lags``.
    missing
        The probability that a cell of ``y`` is hidden.
    seed
        A whole number that fixes the draw, or None for a new draw each time.
    noise
        The typical standard deviation of the idiosyncratic innovations. A series has this number times a scale for its
        row and one for its column, both uniform on (0.7, 1.3).
    means
        The standard deviation of the series' intercepts.
    drift
        The standard deviation of the series' slopes per period.
    season
        The whole number of periods in each series' seasonal pattern, or None for no season.
    season_size
        The standard deviation of the seasonal terms.

    Examples
    --------
    >>> sim = bmf.simulate((100, 8, 5), factors=(2, 1), trends=None, missing=0.1)
    >>> sim.y.shape
    (100, 8, 5)
    >>> sim.blocks["factors"].row_loadings.shape
    (8, 2)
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
