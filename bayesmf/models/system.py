"""The components of a model in the levels, put together as the system that predictions condition. In NumPy.

`Draws.system` in `plan` does the same for factors in the innovations.
"""

from collections.abc import Collection

import numpy as np

from bayesmf.models.components.autoregression import Noise
from bayesmf.models.components.blocks import common_of, loadings_of
from bayesmf.models.components.noise_correlation import sides_of
from bayesmf.models.components.residual_correlation import MOST_PERIODS, residual_correlation
from bayesmf.models.likelihood import log_period_scale
from bayesmf.models.observations.gaps import bridged
from bayesmf.models.parameters import Parameters, State, Window, pacf_of, state_slices
from bayesmf.models.problem import Problem
from bayesmf.models.specification import BLOCK_NAMES
from bayesmf.runtime.batches import some_of, take
from bayesmf.statespace.autoregressions import Autoregressions
from bayesmf.statespace.correlation import Blended, Correlations
from bayesmf.statespace.linalg import by_series
from bayesmf.statespace.pattern import known_cells
from bayesmf.statespace.system import Innovations, System, Table

# So many draws give the past innovations closely enough.
AVERAGED_DRAWS = 20
# Beyond so many labels on a side, a residual correlation would get no weight.
MOST_LABELS = 1000


def whole_window(problem: Problem, periods: int | None = None) -> Window:
    return Window(problem, np.arange(len(problem.y))[:periods], np.arange(problem.y.shape[1]))


def system_of(
    draws: Parameters, window: Window, blocks: bool = False, residual: np.ndarray | None = None
) -> System:
    """Of what `signal_of` leaves. With ``blocks``, their innovations are shocks too. ``residual`` is `residual_of`."""
    system = Noise.system(draws, window)
    if blocks and draws.blocks:
        system = system._replace(blocks=common_of(draws.blocks, window.periods, window.series))
    for scale in draws.scales:
        system = scale.add_to(system, window)
    product = system.innovations.correlation
    if residual is not None and len(residual) and isinstance(product, Correlations):
        return system._replace(innovations=Innovations(Blended(product, residual)))
    return system


def signal_of(
    draws: State,
    window: Window,
    columns: np.ndarray | slice = slice(None),
    blocks: Collection[str] = BLOCK_NAMES,
) -> Table:
    """The part of these ``columns`` of the regressors, and of these blocks' paths."""
    (problem, periods, series), parameters = window, draws.parameters
    rows, cols = np.divmod(series, parameters.coefficients.shape[3])
    signal = np.tensordot(
        parameters.coefficients[..., rows, cols][:, columns], problem.regressors[periods][:, columns], (1, 1)
    )
    if chosen := [name for name in parameters.blocks if name in blocks]:
        loadings = loadings_of(parameters.blocks, series)
        for name, own in state_slices(parameters.blocks).items():
            loadings[..., own] *= name in chosen
        unbroken = periods[-1] - periods[0] < len(periods)
        signal += loadings @ draws.path[:, slice(periods[0], periods[-1] + 1) if unbroken else periods].mT
    return signal


def extend(draws: State, horizon: int, rng: np.random.Generator | None) -> State:
    """Carry the scales and the path into the future. Without ``rng``, by their conditional means."""
    if not horizon:
        return draws
    (count, periods, states), normal = draws.path.shape, np.zeros if rng is None else rng.standard_normal
    parameters, future = (
        draws.parameters.map_scales(lambda scale: scale.extended(horizon, normal)),
        np.zeros((count, 0, horizon)),
    )
    if states:
        common, logs = (
            common_of(parameters.blocks, periods + np.arange(horizon), np.zeros(0, int)),
            log_period_scale(parameters),
        )
        shocks = normal((count, states, horizon)) * (1.0 if logs is None else np.exp(logs[:, None, periods:]))
        future = common.path(shocks, draws.path[:, periods - common.transitions.shape[1] :].mT)
    return State(parameters, np.hstack([draws.path, future.mT]))


def rough_innovations(draws: State, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """(time, series): the standardised innovations at the posterior mean, with gaps bridged; and each series' scale."""
    some, window = some_of(draws, AVERAGED_DRAWS), whole_window(problem, draws.path.shape[1])
    parameters, pattern = some.parameters.before_the_cut(), problem.pattern
    scale, fitted, sizes = by_series(parameters.noise_scale())[..., None], np.zeros(problem.y.shape), 0.0
    for one in np.arange(AVERAGED_DRAWS)[:, None]:
        fitted[window.periods] += signal_of(take(some, one), window)[0].T / AVERAGED_DRAWS
        sizes += system_of(take(parameters, one), window).sizes / scale[one] / AVERAGED_DRAWS
    fitted = fitted if pattern.aggregates is None else pattern.aggregates.means(fitted)
    noise = bridged(np.where(pattern.observed, problem.y - fitted, np.nan)[window.periods].T)
    filters = Autoregressions.of(np.moveaxis(by_series(pacf_of(parameters.atanh_pacf)), 1, 0))
    mean = System(Autoregressions(filters.coefficients.mean(0, keepdims=True)), sizes * scale.mean(0))
    return mean.standardised(noise[None])[0].T, scale.mean(0)[:, 0]


def residual_of(draws: State, problem: Problem, periods: int) -> np.ndarray | None:
    """The `residual_correlation` of the first ``periods``. There is one only if both sides are correlated."""
    if len(sides_of(draws.parameters)) < 2 or max(problem.shape[1:]) > MOST_LABELS:
        return None
    known, lags = known_cells(problem.pattern), problem.noise_lags
    # Only the first lag is too important to be bridged.
    usable = (known & np.roll(known, min(lags, 1), 0) & (problem.pattern.order == lags))[:periods]
    innovations = np.where(usable, rough_innovations(draws, problem)[0][:periods], np.nan)[-MOST_PERIODS:]
    return residual_correlation(
        innovations, *(side.mean_matrix() for side in sides_of(some_of(draws.parameters, AVERAGED_DRAWS)))
    )
