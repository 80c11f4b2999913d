"""A fit's draws as labelled variables in the user's units (after the transform, if there is one)."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import singledispatch

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data.arguments import check_choice
from bayesmf.inference.settings import Posterior
from bayesmf.models.component import Labels, Variables
from bayesmf.models.components.autoregression import Noise
from bayesmf.models.components.blocks import block_variables, free_variables
from bayesmf.models.components.registry import COMPONENTS
from bayesmf.models.components.spikes import without_spikes
from bayesmf.models.inputs import Inputs, pooled_priors
from bayesmf.models.specification import BLOCK_NAMES
from bayesmf.results.cells import components
from bayesmf.results.record import Record

# The names, as shell patterns, that results use beside those of the terms.
RESULT_NAMES = (
    "chain",
    "draw",
    "quantile",
    "pooled",
    "effect",
    "observed",
    "pooling_spread*",
    "forecast_mean*",
    "forecast_sd",
    "own_dynamics*",
    "volatility_exponent*",
)


def is_reserved(name: Hashable) -> bool:
    """Whether results give this name to a variable or a dimension of their own."""
    patterns = [*RESULT_NAMES, *(pattern for term in COMPONENTS for pattern in term.result_names)]
    return any(fnmatchcase(str(name), pattern) for pattern in patterns)


@dataclass(frozen=True, eq=False)
class Loadings:
    """The draws of the trends, the factors or the shocks, as `bayesmf.Fit.loadings` returns them.

    Their part of the panel is ``row @ path[t] @ col.T``, after the transform. The path, or for trends its increments,
    follows ``X[t] = Σ A[l] X[t-l] B[l]' + U[t]``. Each attribute is a DataArray whose first dimensions are ``chain``
    and ``draw``. Its further dimensions are given below, where k1 and k2 are the row and column ranks.

    Attributes
    ----------
    row
        The row loadings (row, k1).
    col
        The column loadings (col, k2).
    path
        X over time (time, k1, k2).
    row_transition
        A (lag, k1, k1). It is empty if there are no lags.
    col_transition
        B (lag, k2, k2).
    row_cov
        The covariance of the rows of U (k1, k1).
    col_cov
        The covariance of the columns of U (k2, k2), so that ``Cov(vec U) = col_cov ⊗ row_cov``.
    """

    row: xr.DataArray
    col: xr.DataArray
    path: xr.DataArray
    row_transition: xr.DataArray
    col_transition: xr.DataArray
    row_cov: xr.DataArray
    col_cov: xr.DataArray

    def to_frame(self, quantiles: Sequence[float] = (0.05, 0.5, 0.95)) -> pd.DataFrame:
        """Return a DataFrame with a line for each loading, indexed by dimension, label and loading vector.

        Its columns are ``mean``, ``std`` and one for each of the ``quantiles``, named like ``5%``.

        Examples
        --------
        >>> fit.loadings().to_frame().loc["country"]["mean"].unstack().shape
        (6, 2)
        """
        levels, sides = np.atleast_1d(np.asarray(quantiles, float)), (self.row, self.col)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(
                f"quantiles must be probabilities from 0 to 1, such as [0.05, 0.95], not {quantiles!r}."
            )
        draws = np.hstack([side.to_numpy().reshape(-1, side[0, 0].size) for side in sides])
        keys = [
            (side.dims[2], label, vector)
            for side in sides
            for label in side.get_index(side.dims[2])
            for vector in range(side.shape[3])
        ]
        # As objects, so that labels which are tuples stay whole, and integers beside floats stay integers.
        parts = [pd.Index(own, dtype=object, tupleize_cols=False) for own in zip(*keys, strict=True)]
        codes, labels = zip(*(own.factorize() for own in parts), strict=True)
        index = pd.MultiIndex(labels, codes, names=["dimension", "label", "vector"])
        values = np.vstack([draws.mean(0), draws.std(0), np.quantile(draws, levels, axis=0)])
        return pd.DataFrame(values.T, index, ["mean", "std", *(f"{100 * level:g}%" for level in levels)])

    def __repr__(self) -> str:
        return f"<Loadings: row {dict(self.row.sizes)}, col {dict(self.col.sizes)}>"


def checked_block(record: Record, block: str) -> str:
    # Trends are factors too, and are the only ones that some fits have.
    block = "trends" if block == "factors" and list(record.model.ranks) == ["trends"] else block
    if block not in (blocks := [name for name in components(record) if name in BLOCK_NAMES]):
        raise ValueError(f"The model has no block {block!r}. It has: {', '.join(blocks) or 'none'}.")
    return block


def loadings(record: Record, block: str, rotation: str | None) -> Loadings:
    check_choice("rotation", rotation, (None, "varimax"))
    block = checked_block(record, block)
    own = loading_variables(record, block, rotation is not None)
    dataset = as_dataset(
        {f"{block} {key}": value for key, value in own.items()}, record, record.posterior.chains
    )
    return Loadings(**{key: dataset[f"{block} {key}"].copy() for key in own})


@singledispatch
def loading_variables(record: Record, block: str, rotate: bool) -> Variables:
    """Keyed by the fields of `Loadings`."""
    return block_variables(record.draws_without_spikes, block, record.anchor.scaling, record.y.dims, rotate)


@singledispatch
def labelled_draws(inputs: Inputs, posterior: Posterior, brief: bool = False) -> xr.Dataset:
    """Every variable of every term. Some share their memory with the draws. ``brief`` is for diagnostics."""
    draws = without_spikes(posterior.draws, inputs.model)
    parameters, dims = draws.parameters, inputs.y.dims
    scaling, pools = inputs.anchor.scaling, inputs.problem.prior.pools
    regressors = inputs.anchor.regressors
    variables: Variables = {}
    for name in parameters.blocks:
        variables |= free_variables(draws, name, scaling, dims)
    for part in regressors.parts:
        variables |= part.variables(
            parameters.coefficients[:, regressors.owners == part.name], scaling, dims[1:], brief
        )
    variables |= Noise.variables(parameters, scaling, dims[1:])
    spreads = pools.stacked().floor + np.exp(pools.stack(parameters.log_spreads, axis=1))
    variables["pooling_spread"] = ("pooled", "effect"), spreads
    for scale in parameters.scales:
        variables |= scale.variables(dims)
    return as_dataset(
        {name: own for name, own in variables.items() if own[1].size}, inputs, posterior.chains, brief
    )


def as_dataset(variables: Variables, inputs: Inputs, chains: int, brief: bool = False) -> xr.Dataset:
    """Split the draws into chains, and label every dimension."""
    y, regressors = inputs.y, inputs.anchor.regressors
    dataset = xr.Dataset(
        {
            name: (("chain", "draw", *dims), values.reshape(chains, len(values) // chains, *values.shape[1:]))
            for name, (dims, values) in variables.items()
        }
    )
    labels: Labels = {dim: y.get_index(dim) for dim in y.dims}
    labels["pooled"] = [
        own.label for pool in pooled_priors(inputs.model, regressors).values() for own in pool
    ]
    labels["effect"] = ["series", "row", "col"]
    for part in regressors.parts:
        labels |= part.labels(y.get_index(y.dims[0]), brief)
    return dataset.assign_coords(
        {
            dim: labels[dim] if dim in labels else np.arange(size) + str(dim).endswith("_lag")
            for dim, size in dataset.sizes.items()
        }
    )
