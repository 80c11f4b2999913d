"""What ``init=`` knows, in a new fit's order of labels and its scaled units."""

from typing import Any

import numpy as np
import xarray as xr

from bayesmf.data.messages import show_some
from bayesmf.estimators import Estimate, TrendEstimate
from bayesmf.inference.setup import Setup
from bayesmf.inference.start import Guess
from bayesmf.inference.states import take
from bayesmf.models.parameters import BlockParameters
from bayesmf.results import Fit


def guesses_from(init: Any, setup: Setup) -> list[Guess]:
    if init is None:
        return [Guess({})]
    if isinstance(init, Fit):
        return [_guess_from_fit(init, setup)]
    if isinstance(init, TrendEstimate):
        return [_guess_from_estimates({"trends": init.trend, "factors": init.stationary}, setup)]
    if not isinstance(init, Estimate):
        raise TypeError(
            f"init must be a Fit or an estimate from bayesmf.estimators, not {type(init).__name__}."
        )
    # Most estimators cannot tell a trend from a factor, so each block of these ranks is tried.
    names = [name for name, ranks in setup.model.ranks.items() if ranks == init.ranks]
    names = names or ["trends" if init.random_walk else "factors"]
    return [_guess_from_estimates({name: init}, setup) for name in names]


def _guess_from_estimates(estimates: dict[str, Estimate | None], setup: Setup) -> Guess:
    ranks, scaling, loadings = setup.model.ranks, setup.anchor.scaling, {}
    for name, estimate in estimates.items():
        if estimate is None:
            continue
        if ranks.get(name) != estimate.ranks:
            raise ValueError(
                f"init has {name} of ranks {estimate.ranks}, but the model has {name}={ranks.get(name)}."
            )
        row, col = (
            side.to_numpy()[_positions(side, side.dims[0], setup.y, axis)]
            for axis, side in ((1, estimate.row_loadings), (2, estimate.col_loadings))
        )
        loadings[name] = row / scaling.row_scale[:, None], col / scaling.col_scale[:, None]
    return Guess(loadings)


def _guess_from_fit(fit: Fit, setup: Setup) -> Guess:
    rows, cols = (_positions(fit.y, fit.y.dims[axis], setup.y, axis) for axis in (1, 2))
    old, new, model = fit.anchor.scaling, setup.anchor.scaling, setup.model
    row_ratio, col_ratio = old.row_scale[rows] / new.row_scale, old.col_scale[cols] / new.col_scale
    parameters = take(fit._posterior.draws.parameters, -1)
    blocks = {
        name: BlockParameters(
            row._replace(loadings=row.loadings[rows] * row_ratio[:, None]),
            col._replace(loadings=col.loadings[cols] * col_ratio[:, None]),
        )
        for name, (row, col) in parameters.blocks.items()
        if model.ranks.get(name) == fit.model.ranks[name]
    }
    loadings = {name: (row.loadings, col.loadings) for name, (row, col) in blocks.items()}
    same = ("ranks", "block_lags", "noise_lags", "transform")
    if any(getattr(fit.model, name) != getattr(model, name) for name in same) or not np.array_equal(
        fit.anchor.regressors.kinds, setup.anchor.regressors.kinds
    ):
        return Guess(loadings)
    parameters = parameters._replace(
        blocks=blocks,
        log_noise_scale=parameters.log_noise_scale[np.ix_(rows, cols)]
        + np.log(np.outer(row_ratio, col_ratio)),
        atanh_pacf=parameters.atanh_pacf[:, rows][:, :, cols],
        tails=None,
        volatility=None,
    )
    return Guess(loadings, parameters)


def _positions(source: xr.DataArray, dim: Any, y: xr.DataArray, axis: int) -> np.ndarray:
    wanted = y.get_index(y.dims[axis])
    positions = source.get_index(dim).get_indexer(wanted)
    if positions.min() < 0:
        raise ValueError(
            f"init lacks the labels {show_some(wanted[positions < 0])} of {y.dims[axis]!r}. "
            "It must come from a panel with these rows and columns."
        )
    return positions
