"""Drawing the jumps' sizes and the coefficients of the series' own regressors.

Like the own dynamics, they are learnt as if the series were independent. Each has a normal likelihood.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from bayesmf.models.observations.events import draw_widths
from bayesmf.models.observations.series_exog import draw_coefficients
from bayesmf.models.plan import Draws, Plan
from bayesmf.statespace.system import Table


def redraw_effects(
    rng: np.random.Generator,
    plan: Plan,
    table: np.ndarray,
    draws: Draws,
    errors: Table,
    jumps_only: bool = False,
) -> np.ndarray:
    """``errors`` are the standardised ones, and are moved along. ``table`` has those of `Plan.without_gaps`."""
    effects, own = draws.effects.copy(), plan.effects
    own_rng, kept = plan.split.own(rng), plan.split.kept
    if not effects.size:
        return effects
    weights, (coefficients, jumps) = (
        kept(draws.multipliers(plan.volatility[0]) ** 2),
        plan.split_effects(effects),
    )

    def move(which: np.ndarray, steps: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> None:
        """Effects of different series, by ``steps`` of their precisions and their slopes."""
        moving, (precision, slope) = own.moving[which], np.zeros((2, len(effects), len(which)))
        series, lines = own.series[which[moving]], kept(plan.of_effects(table, draws.setting, which[moving]))
        weighted = lines * weights[:, series]
        precision[:, moving], slope[:, moving] = (
            np.vecdot(weighted, lines),
            np.vecdot(weighted, errors[:, series]),
        )
        del weighted  # the steps may wait for other blocks
        step = steps(precision, slope)
        effects[:, which] += step
        errors[:, series] += step[:, moving, None] * lines

    for regressor, which in enumerate(
        [] if jumps_only else np.arange(plan.coefficients.size).reshape(plan.coefficients.shape)
    ):
        move(which, partial(_coefficient_steps, rng, plan, coefficients[:, regressor]))
    for which in (each[each >= plan.coefficients.size] for each in own.rounds):
        if len(which):
            move(which, partial(jump_steps, own_rng, jumps[:, which - plan.coefficients.size]))
    return effects


def _coefficient_steps(
    rng: np.random.Generator, plan: Plan, current: np.ndarray, precision: np.ndarray, slope: np.ndarray
) -> np.ndarray:
    precision = precision * plan.units**2
    precision, linear = (
        own.reshape(-1, *plan.shape) for own in (precision, precision * current - slope * plan.units)
    )
    return (
        draw_coefficients(rng, precision, linear, plan.split).reshape(current.shape) - current
    ) * plan.units


def jump_steps(
    rng: np.random.Generator, sizes: np.ndarray, precision: np.ndarray, slope: np.ndarray
) -> np.ndarray:
    """The width given the size, and then the size. ``slope`` is that of minus the log likelihood."""
    prior = draw_widths(rng, 1.0, sizes, 0 * sizes) ** -2
    return rng.normal(-(slope + prior * sizes) / (precision + prior), (precision + prior) ** -0.5)
