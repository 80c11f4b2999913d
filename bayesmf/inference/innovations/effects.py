"""Drawing the sizes of jumps. Like the own dynamics, they are learnt as if the series were independent."""

import numpy as np

from bayesmf.models.observations.events import draw_widths
from bayesmf.models.plan import Draws, Plan
from bayesmf.statespace.system import Table


def redraw_effects(
    rng: np.random.Generator, plan: Plan, table: np.ndarray, draws: Draws, errors: Table
) -> np.ndarray:
    """One effect of each series at a time. ``errors`` are the standardised ones, and are moved along.

    Given the others, an effect's likelihood is normal. ``table`` has the errors of `Plan.without_gaps`.
    """
    effects = draws.effects.copy()
    if not effects.size:
        return effects
    weights = draws.multipliers(plan.volatility[0]) ** 2
    for own in plan.effects.rounds():
        series, lines = plan.effects.series[own], plan.of_effects(table, draws.setting, own)
        weighted = lines * weights[:, series]
        precision, slope = np.vecdot(weighted, lines), np.vecdot(weighted, errors[:, series])
        step = jump_steps(rng, plan.jumps[own] + effects[:, own], precision, slope)
        effects[:, own] += step
        errors[:, series] += step[..., None] * lines
    return effects


def jump_steps(
    rng: np.random.Generator, sizes: np.ndarray, precision: np.ndarray, slope: np.ndarray
) -> np.ndarray:
    """The width given the size, and then the size. ``slope`` is that of minus the log likelihood."""
    prior = draw_widths(rng, 1.0, sizes, 0 * sizes) ** -2
    return rng.normal(-(slope + prior * sizes) / (precision + prior), (precision + prior) ** -0.5)
