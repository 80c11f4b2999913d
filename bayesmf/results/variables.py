"""A fit's draws as labelled variables in the user's units (after the transform, if there is one)."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmf.estimators import varimax
from bayesmf.inference.engines import Posterior
from bayesmf.inference.gibbs import State
from bayesmf.models.anchor import Anchor, transform_side
from bayesmf.models.parameters import Side, pacf_of, state_slices
from bayesmf.models.problem import Problem
from bayesmf.models.specification import BLOCK_NAMES

Variables = dict[str, tuple[tuple[Hashable, ...], np.ndarray]]

_ADDED_DIMENSIONS = ("chain", "draw", "quantile", "regressor", "season_period", "knot", "pooled", "effect")
_VARIABLES = ("intercept", "drift", "drift_change", "seasonal", "exog", "df", "volatility", "observed")


def is_reserved(name: Hashable) -> bool:
    """Whether results give this name to a variable or a dimension of their own."""
    prefixes = [f"{block}_{part}" for block in BLOCK_NAMES for part in ("row", "col", "lag")]
    prefixes += ["noise_lag", "noise_scale", "noise_pacf", "pooling_spread", "forecast_mean", "volatility_"]
    return name in (*_ADDED_DIMENSIONS, *_VARIABLES, *BLOCK_NAMES) or str(name).startswith(tuple(prefixes))


@dataclass(frozen=True, eq=False)
class Loadings:
    """Draws of one block, with dimensions (chain, draw, …). Its signal is ``row @ path[t] @ col'``.

    The path (for trends, its increments) follows ``X[t] = Σ A[l] X[t-l] B[l]' + U[t]``, with A in
    ``row_transition``, B in ``col_transition``, and ``Cov(vec U) = col_cov ⊗ row_cov``.
    """

    row: xr.DataArray
    col: xr.DataArray
    path: xr.DataArray
    row_transition: xr.DataArray
    col_transition: xr.DataArray
    row_cov: xr.DataArray
    col_cov: xr.DataArray

    def __repr__(self) -> str:
        return f"<Loadings: row {dict(self.row.sizes)}, col {dict(self.col.sizes)}>"


def block_variables(
    draws: State, anchor: Anchor, y: xr.DataArray, name: str, rotate: bool = False
) -> Variables:
    """Keyed by the fields of `Loadings`."""
    block = draws.parameters.blocks[name]
    path = draws.path[..., state_slices(draws.parameters.blocks)[name]].reshape(
        len(draws.path), -1, *block.ranks
    )
    sides: list[Side] = list(block)
    if rotate:
        # In scaled units, so that no column's unit decides the rotation.
        left, right = (varimax(side.loadings.mean(0))[1].T for side in block)
        sides, path = (
            [transform_side(block.row, left), transform_side(block.col, right)],
            left @ path @ right.T,
        )
    variables: Variables = {"path": ((y.dims[0], f"{name}_row", f"{name}_col"), path)}
    units = anchor.scaling.row_scale, anchor.scaling.col_scale
    for label, side, dim, unit in zip(("row", "col"), sides, y.dims[1:], units, strict=True):
        own, root = f"{name}_{label}", np.linalg.inv(side.whitener)
        variables[label] = (dim, own), side.loadings * unit[:, None]
        variables[f"{label}_transition"] = (f"{name}_lag", own, f"{own}_from"), side.transition
        variables[f"{label}_cov"] = (own, f"{own}_with"), root @ root.mT
    return variables


def posterior_variables(draws: State, anchor: Anchor, y: xr.DataArray, problem: Problem) -> Variables:
    """Everything that varies: what the constraints fix would only give diagnostics of 0 / 0."""
    parameters, scaling, regressors = draws.parameters, anchor.scaling, anchor.regressors
    variables: Variables = {}
    for name, block in parameters.blocks.items():
        fixed = {
            side for side, own in zip(("row", "col"), block, strict=True) if np.equal(*own.loadings.shape[1:])
        }
        fixed |= {"row_transition", "row_cov"} if block.ranks[0] == 1 else set()
        titles = {"path": name, "row": f"{name}_row_loadings", "col": f"{name}_col_loadings"}
        own = block_variables(draws, anchor, y, name)
        variables |= {titles.get(key, f"{name}_{key}"): own[key] for key in own if key not in fixed}

    cells, kinds, scale = y.dims[1:], regressors.kinds, scaling.scale
    coefficients = {kind: parameters.coefficients[:, kinds == kind] * scale for kind in set(kinds)}
    variables["intercept"] = cells, coefficients["intercept"][:, 0] + scaling.centre
    if regressors.drift:
        variables["drift"] = cells, coefficients["drift"][:, 0]
    if regressors.drift_changes:
        variables["drift_change"] = ("knot", *cells), coefficients["drift_change"]
    if regressors.season:
        waves = regressors.waves(np.arange(regressors.season))
        seasonal = np.einsum("sq,dqij->dsij", waves, coefficients["season"], optimize=True)
        variables["seasonal"] = ("season_period", *cells), seasonal
    if regressors.exog_names:
        variables["exog"] = ("regressor", *cells), coefficients["exog"] / regressors.exog_scale[:, None, None]
    variables["noise_scale"] = cells, parameters.noise_scale() * scale
    variables["noise_pacf"] = ("noise_lag", *cells), pacf_of(parameters.atanh_pacf)
    variables["pooling_spread"] = (
        ("pooled", "effect"),
        problem.prior.pool.floor + np.exp(parameters.log_spreads),
    )
    if parameters.tails is not None:
        variables["df"] = (), parameters.tails.df
    if (volatility := parameters.volatility) is not None:
        variables["volatility"] = (y.dims[0],), np.exp(volatility.path)
        variables["volatility_persistence"] = (), pacf_of(volatility.atanh_persistence)
        variables["volatility_scale"] = (), np.exp(volatility.log_scale)
    return {name: variable for name, variable in variables.items() if variable[1].size}


def to_dataset(variables: Variables, posterior: Posterior, anchor: Anchor, y: xr.DataArray) -> xr.Dataset:
    """Split the draws into chains, and label every dimension."""
    dataset = xr.Dataset(
        {
            name: (
                ("chain", "draw", *dims),
                values.reshape(posterior.chains, len(values) // posterior.chains, *values.shape[1:]),
            )
            for name, (dims, values) in variables.items()
        }
    )
    regressors, lags = anchor.regressors, posterior.draws.parameters.atanh_pacf.shape[1]
    kinds = list(regressors.kinds[1:])
    pooled = [
        kind if kinds.count(kind) == 1 else f"{kind}_{kinds[:k].count(kind) + 1}"
        for k, kind in enumerate(kinds)
    ]
    labels = {
        **{dim: y.get_index(dim) for dim in y.dims},
        "knot": y.get_index(y.dims[0])[np.minimum(regressors.knots, len(y) - 1)].rename("knot"),
        "regressor": list(regressors.exog_names),
        "pooled": [*map(str, pooled), "log_noise_scale", *(f"noise_pacf_{lag + 1}" for lag in range(lags))],
        "effect": ["series", "row", "col"],
    }
    return dataset.assign_coords(
        {
            dim: labels[dim] if dim in labels else np.arange(size) + str(dim).endswith("_lag")
            for dim, size in dataset.sizes.items()
        }
    )
