"""The way from a panel to a fit: scaled arrays, a start, draws, labelled results."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from bayesmf.inference import engines, start
from bayesmf.inference.engines import Engine, Posterior, Settings
from bayesmf.inference.gibbs import State
from bayesmf.inference.nuts import run_nuts
from bayesmf.inference.runtime import one_blas_thread
from bayesmf.inference.sampling import run_gibbs
from bayesmf.inference.setup import Setup
from bayesmf.inference.svi import run_svi
from bayesmf.models.parameters import by_series, kron, state_slices
from bayesmf.results import Fit
from bayesmf.results.variables import is_reserved
from bayesmf.warm_start import guesses_from

ENGINES: dict[str, Engine] = {"gibbs": run_gibbs, "nuts": run_nuts, "svi": run_svi, "em": engines.run_em}


def run(setup: Setup, settings: Settings, init: Any, progress: bool, **options: Any) -> Fit:
    """``options`` go to the engine."""
    for dim in filter(is_reserved, setup.y.dims):
        raise ValueError(
            f"Results use the name {dim!r} themselves. Rename that dimension: y.rename({dim}=...)."
        )
    # One BLAS thread makes a seed give the same draws on any number of cores.
    with jax.enable_x64(True), one_blas_thread():
        guesses = first_guesses(setup, init)
        engines.check_memory(guesses[0], setup.problem, settings)
        posterior = ENGINES[settings.method](guesses, setup.problem, settings, progress, **options)
    return label(setup, settings, posterior)


def first_guesses(setup: Setup, init: Any) -> list[State]:
    return start.first_guesses(setup.model, setup.problem, guesses_from(init, setup))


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
    unseen = (setup.anchor.scaling.unobserved & np.isnan(setup.y.to_numpy()).all(0)).reshape(-1)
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
