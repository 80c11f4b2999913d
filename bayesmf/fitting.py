"""The way from a panel to a fit: scaled arrays, a start, draws, labelled results."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesmf.data.messages import show_some
from bayesmf.estimators import Estimate, TrendEstimate
from bayesmf.inference import engines, start
from bayesmf.inference.engines import Engine, Posterior, Settings
from bayesmf.inference.gibbs import State
from bayesmf.inference.nuts import run_nuts
from bayesmf.inference.sampling import run_gibbs
from bayesmf.inference.setup import Setup
from bayesmf.inference.start import Guess
from bayesmf.inference.states import take
from bayesmf.inference.svi import run_svi
from bayesmf.models.parameters import BlockParameters, by_series, kron, state_slices
from bayesmf.results import Fit
from bayesmf.results.variables import RESERVED_NAMES

ENGINES: dict[str, Engine] = {"gibbs": run_gibbs, "nuts": run_nuts, "svi": run_svi, "em": engines.run_em}


def run(setup: Setup, settings: Settings, init: Any, progress: bool, **options: Any) -> Fit:
    """``options`` go to the engine."""
    for dim in RESERVED_NAMES.intersection(setup.y.dims):
        raise ValueError(
            f"Results use the name {dim!r} themselves. Rename that dimension: y.rename({dim}=...)."
        )
    # One BLAS thread makes a seed give the same draws on any number of cores.
    with jax.enable_x64(True), threadpool_limits(1):
        guesses = first_guesses(setup, init)
        engines.check_memory(guesses[0], setup.problem, settings)
        posterior = ENGINES[settings.method](guesses, setup.problem, settings, progress, **options)
    return label(setup, settings, posterior)


def first_guesses(setup: Setup, init: Any) -> list[State]:
    return start.first_guesses(setup.model, setup.problem, None if init is None else _guess(init, setup))


def label(setup: Setup, settings: Settings, posterior: Posterior) -> Fit:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(posterior.draws)):
        raise FloatingPointError(
            f'method="{settings.method}" reached values that are not finite. Look for extreme values in the '
            "data, or try lower ranks."
        )
    anchor = replace(setup.anchor, directions=posterior.directions)
    posterior = posterior._replace(draws=_level_unobserved(posterior.draws, setup))
    return Fit(setup.model, setup.y, setup.exog, anchor, setup.selection, setup.notes, settings, posterior)


def _level_unobserved(draws: State, setup: Setup) -> State:
    """For a series never observed the prior is about its mean, so take the other terms' means off its intercept."""
    unseen = (setup.anchor.scaling.unobserved & setup.y.isnull().all(setup.y.dims[0]).to_numpy()).reshape(-1)
    if not unseen.any():
        return draws
    parameters, periods = draws.parameters, setup.anchor.regressors.periods
    coefficients = by_series(np.array(parameters.coefficients))
    means = setup.problem.regressors[:periods, 1:].mean(0) @ coefficients[:, 1:, unseen]
    rows, cols = np.unravel_index(np.flatnonzero(unseen), setup.y.shape[1:])
    for name, where in state_slices(parameters.blocks).items():
        row, col = parameters.blocks[name]
        loadings = kron(row.loadings[:, rows, None], col.loadings[:, cols, None])[:, :, 0]
        means += (loadings * draws.path[:, None, :periods, where].mean(2)).sum(2)
    coefficients[:, 0, unseen] -= means
    return State(
        parameters._replace(coefficients=coefficients.reshape(parameters.coefficients.shape)), draws.path
    )


def _guess(init: Any, setup: Setup) -> Guess:
    """An earlier fit or an estimate, in this fit's order of labels and its scaled units."""
    ranks, units = setup.model.ranks, (setup.anchor.scaling.row_scale, setup.anchor.scaling.col_scale)
    if isinstance(init, Fit):
        return _guess_from_fit(init, setup)
    if isinstance(init, TrendEstimate):
        estimates = {"trends": init.trend, "factors": init.stationary}
    elif isinstance(init, Estimate):
        preferred = "trends" if init.random_walk or "factors" not in ranks else "factors"
        estimates = {
            next((name for name in (preferred, *ranks) if ranks.get(name) == init.ranks), preferred): init
        }
    else:
        raise TypeError(
            f"init must be a Fit or an estimate from bayesmf.estimators, not {type(init).__name__}."
        )
    loadings = {}
    for name, estimate in estimates.items():
        if estimate is not None:
            if ranks.get(name) != estimate.ranks:
                raise ValueError(
                    f"init has {name} of ranks {estimate.ranks}, but the model has {name}={ranks.get(name)}."
                )
            row, col = (
                side.to_numpy()[_positions(side, side.dims[0], setup.y, axis)] / unit[:, None]
                for axis, side, unit in zip(
                    (1, 2), (estimate.row_loadings, estimate.col_loadings), units, strict=True
                )
            )
            loadings[name] = row, col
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
