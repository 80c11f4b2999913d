"""What ``init=`` knows, in a new fit's order of labels and its scaled units."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data.labels import find_labels
from bayesmf.data.messages import show_some
from bayesmf.estimators import Estimate, TrendEstimate
from bayesmf.inference.levels.guesses import Hint
from bayesmf.models.anchor import Anchor
from bayesmf.models.inputs import Inputs
from bayesmf.models.parameters import BlockParameters, Parameters
from bayesmf.models.specification import Specification
from bayesmf.statespace.correlation import Correlations


class LastDraw(NamedTuple):
    """As much of an earlier fit as a start needs."""

    model: Specification
    anchor: Anchor
    parameters: Parameters | None  # None with factors in the innovations, which say nothing of level blocks
    correlations: Correlations | None = None  # some draws, with factors in the innovations


# What ``init=`` may be, once a fit has been reduced to its last draw.
Init = LastDraw | Estimate | TrendEstimate | None


def check_init(init: object) -> None:
    if not isinstance(init, Init):
        raise TypeError(
            f"init must be a Fit or an estimate from bayesmf.estimators, not {type(init).__name__}."
        )


def correlations_from(init: Init, inputs: Inputs) -> Correlations | None:
    """Those of a default fit with the same rows and columns. Nothing else is slow enough to be worth a start."""
    check_init(init)
    if isinstance(init, LastDraw) and all(map(pd.Index.equals, init.anchor.labels, inputs.anchor.labels)):
        return init.correlations
    return None


def hints_from(init: Init, inputs: Inputs) -> list[Hint]:
    check_init(init)
    if init is None:
        return []
    if isinstance(init, LastDraw):
        return [] if init.parameters is None else [_hint_from_fit(init, init.parameters, inputs)]
    if isinstance(init, TrendEstimate):
        return [_hint_from_estimates({"trends": init.trend, "factors": init.stationary}, inputs)]
    # Most estimators cannot tell a trend from a factor, so each block of these ranks is tried.
    names = [name for name in inputs.model.ranks if getattr(inputs.model, name) == init.ranks]
    names = names or ["trends" if init.random_walk else "factors"]
    return [_hint_from_estimates({name: init}, inputs) for name in names]


def _hint_from_estimates(estimates: dict[str, Estimate | None], inputs: Inputs) -> Hint:
    ranks, scaling, loadings = inputs.model.ranks, inputs.anchor.scaling, {}
    for name, estimate in estimates.items():
        if estimate is None:
            continue
        if getattr(inputs.model, name) != estimate.ranks:
            raise ValueError(
                f"init has {name} of ranks {estimate.ranks}, but the model has {name}={getattr(inputs.model, name)}."
            )
        row, col = (
            side.to_numpy()[_positions(side.get_index(side.dims[0]), inputs.y, axis)]
            for axis, side in ((1, estimate.row_loadings), (2, estimate.col_loadings))
        )
        loadings[name] = (
            _widened(row / scaling.row_scale[:, None], ranks[name][0]),
            _widened(col / scaling.col_scale[:, None], ranks[name][1]),
        )
    return Hint(loadings)


def _widened(loadings: np.ndarray, rank: int) -> np.ndarray:
    """With other directions for the noise's spikes, which an estimate of the factors lacks."""
    if rank == loadings.shape[1]:
        return loadings
    others = np.random.default_rng(0).standard_normal((len(loadings), rank - loadings.shape[1]))
    return np.hstack([loadings, others * np.sqrt(np.mean(loadings**2))])


def _hint_from_fit(earlier: LastDraw, parameters: Parameters, inputs: Inputs) -> Hint:
    rows, cols = (_positions(earlier.anchor.labels[axis - 1], inputs.y, axis) for axis in (1, 2))
    old, new, model = earlier.anchor.scaling, inputs.anchor.scaling, inputs.model
    row_ratio, col_ratio = old.row_scale[rows] / new.row_scale, old.col_scale[cols] / new.col_scale
    parameters = parameters.without_scales()
    blocks = {
        name: BlockParameters(
            row._replace(loadings=row.loadings[rows] * row_ratio[:, None]),
            col._replace(loadings=col.loadings[cols] * col_ratio[:, None]),
        )
        for name, (row, col) in parameters.blocks.items()
        if model.ranks.get(name) == earlier.model.ranks[name]
    }
    loadings = {name: (row.loadings, col.loadings) for name, (row, col) in blocks.items()}
    same = ("ranks", "block_lags", "noise_lags", "transform", "aggregation")
    if any(getattr(earlier.model, name) != getattr(model, name) for name in same) or not np.array_equal(
        earlier.anchor.regressors.kinds, inputs.anchor.regressors.kinds
    ):
        return Hint(loadings)
    parameters = parameters._replace(
        blocks=blocks,
        log_noise_scale=parameters.log_noise_scale[np.ix_(rows, cols)]
        + np.log(old.scale[np.ix_(rows, cols)] / new.scale),
        atanh_pacf=parameters.atanh_pacf[:, rows][:, :, cols],
    )
    return Hint(loadings, parameters)


def _positions(source: pd.Index, y: xr.DataArray, axis: int) -> np.ndarray:
    return find_labels(
        source,
        y.get_index(y.dims[axis]),
        lambda absent: (
            f"init lacks the labels {show_some(absent)} of {y.dims[axis]!r}. "
            "It must come from a panel with these rows and columns."
        ),
    )
