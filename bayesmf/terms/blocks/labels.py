"""A block's draws as the user sees them."""

from collections.abc import Hashable

import numpy as np

from bayesmf.core.anchor import transform_side
from bayesmf.core.multipliers import Variables
from bayesmf.core.parameters import Side, State, state_slices
from bayesmf.core.scaling import Scaling
from bayesmf.estimators import varimax


def block_variables(
    draws: State, name: str, scaling: Scaling, dims: tuple[Hashable, ...], rotate: bool = False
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
        sides = [transform_side(block.row, left), transform_side(block.col, right)]
        path = left @ path @ right.T
    variables: Variables = {"path": ((dims[0], f"{name}_row", f"{name}_col"), path)}
    units = scaling.row_scale, scaling.col_scale
    for label, side, dim, unit in zip(("row", "col"), sides, dims[1:], units, strict=True):
        own, root = f"{name}_{label}", np.linalg.inv(side.whitener)
        variables[label] = (dim, own), side.loadings * unit[:, None]
        variables[f"{label}_transition"] = (f"{name}_lag", own, f"{own}_from"), side.transition
        variables[f"{label}_cov"] = (own, f"{own}_with"), root @ root.mT
    return variables


def free_variables(draws: State, name: str, scaling: Scaling, dims: tuple[Hashable, ...]) -> Variables:
    """Under their names in the posterior. What the constraints fix would only give diagnostics of 0 / 0."""
    block = draws.parameters.blocks[name]
    fixed = {
        side for side, own in zip(("row", "col"), block, strict=True) if np.equal(*own.loadings.shape[1:])
    }
    fixed |= {"row_transition", "row_cov"} if block.ranks[0] == 1 else set()
    titles = {"path": name, "row": f"{name}_row_loadings", "col": f"{name}_col_loadings"}
    own = block_variables(draws, name, scaling, dims)
    return {titles.get(key, f"{name}_{key}"): own[key] for key in own if key not in fixed}
