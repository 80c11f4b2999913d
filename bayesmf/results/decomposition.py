"""The shares of each series' forecast variance that are due to each factor's shocks, and to its own.

A draw's parameters and its last state are held, so the variance is that of the shocks to come.
"""

import numpy as np
import xarray as xr

from bayesmf.models.components.factor_innovations import FactorInnovations
from bayesmf.results.factor_shocks import factors_of, shock_directions
from bayesmf.results.next_periods import systems_ahead
from bayesmf.results.record import Record
from bayesmf.runtime.batches import evenly_spaced, in_batches
from bayesmf.statespace.system import System

# A panel whose shares would be more numbers than this gets fewer draws.
MOST_SHARES = 50_000_000


def variance_decomposition(record: Record, horizon: int) -> xr.DataArray:
    factors, chains, series = factors_of(record), record.posterior.chains, np.arange(record.y[0].size)
    length = int(
        np.clip(MOST_SHARES // (chains * len(series) * (len(factors) + 1)), 1, record.count // chains)
    )
    positions = record.resampled(np.arange(record.count))[evenly_spaced(chains * length, record.count)]
    shares = np.ones((len(positions), len(series), 1))
    if factors:
        systems = systems_ahead(record, horizon, positions, False)
        directions = shock_directions(record)[positions]
        shares = in_batches(
            len(positions),
            len(series) * (2 * directions.shape[1] * horizon + (record.model.noise_order + 4) ** 2),
            lambda which: _shares(systems(which, series), directions[which]),
        )
    shares = shares.reshape(chains, length, *record.y.shape[1:], -1)
    shares[:, :, ~np.isnan(record.anchor.scaling.constants)] = np.nan
    coords: dict = {"chain": np.arange(chains), "draw": np.arange(length)}
    coords |= {dim: record.y.get_index(dim) for dim in record.y.dims[1:]}
    sources = [*(f"{name}[{i}, {j}]" for name, i, j in factors), "idiosyncratic"]
    coords["source_" if "source" in coords else "source"] = sources
    return xr.DataArray(shares, coords, tuple(coords), "variance_share")


def _shares(system: System, directions: np.ndarray) -> np.ndarray:
    """(draw, series, source), in the system's last period."""
    last, law = np.zeros(system.sizes.shape), system.innovations
    last[..., -1] = 1.0
    weights = system.sizes * system.own.colour_transposed(last)
    own = np.vecdot(weights, weights)
    if isinstance(law, FactorInnovations):
        slopes = law.common.on_shocks(law.common.loadings[..., None] * weights[:, :, None])
        # The steps of the slow mean are correlated as the factors' innovations are, and so divide in the same way.
        fast, slow = (_variances(part, directions) for part in np.split(slopes, 2, 2))
        parts = fast * _beyond_chance(law, directions)[:, None] + slow
        own = own * (1 - (law.loadings**2).sum(2))
    else:
        assert system.blocks is not None
        slopes = system.blocks.on_shocks(system.blocks.loadings[..., None] * last[:, :, None])
        parts = _variances(slopes, directions)
        own *= 1.0 if system.df is None else (system.df / (system.df - 2))[:, None]
    parts /= (own + (slopes**2).sum((2, 3)))[..., None]
    return np.dstack([parts, np.maximum(1 - parts.sum(2), 0)])


def _variances(slopes: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """(draw, series, factor), from the cells' slopes (draw, series, shock, time)."""
    return ((directions.mT[:, None] @ slopes) ** 2).sum(3)


def _beyond_chance(law: FactorInnovations, directions: np.ndarray) -> np.ndarray:
    """(draw, factor): the part of each shock's variance that independent series would not have along its loadings.

    That is the rule of the summary, without which a small panel would seem to be mostly common.
    """
    (_, series, count), impacts = law.loadings.shape, law.loadings @ law.dynamics.innovation_root @ directions
    variances, outside = (impacts**2).sum(1), series - (law.loadings**2).sum((1, 2))
    chance = outside / (series - count) if series > count else variances.min(1)
    return np.maximum(1 - chance[:, None] / variances, 0)
