"""Drawing the latent values of linked series, of which the data give only bounds.

Each stage of the cut draws them under its own law, and none sees the factors' dynamics. Zeros say little of where their
latent values lie, so a lower slow mean and a larger scale would otherwise feed each other.
"""

import numpy as np

from bayesmf.inference.innovations.other_blocks import OtherBlocks
from bayesmf.models.components.scales import Scales
from bayesmf.models.plan import Draws, Plan
from bayesmf.statespace.correlation import Correlations
from bayesmf.statespace.system import Table
from bayesmf.statespace.truncated import cut_student, redraw_within

# So many series share one gradient and one matrix of their precision.
BLOCK = 128


def bounded_sizes(rng: np.random.Generator, plan: Plan, scales: Scales, errors: Table, sds: Table) -> Table:
    """For the scales: the sizes of the linked series' latent errors, as independent Student variates."""
    units = np.exp(scales.log_sizes(plan.volatility[0][..., 1:])[:, plan.linked])
    lower, upper = (errors + plan.bounds[:, None, :, 1:] / sds) / units
    drawn = [cut_student(rng, *own) for own in zip(1 / scales.inverse_df, lower, upper, strict=True)]
    return np.abs(drawn) * units * plan.scored[plan.linked, 1:]


def add_latent_offsets(
    rng: np.random.Generator,
    plan: Plan,
    draws: Draws,
    errors: Table,
    sds: Table,
    offsets: Table,
    unseen: Table | float = 0.0,
    first: int = 0,
    others: OtherBlocks | None = None,
) -> Table:
    """The ``offsets``, drawn again from innovation ``first`` on. They are added to the standardised ``errors``.

    ``sds`` are the linked series' filters', and ``unseen`` has the innovations of the series without data.
    """
    multipliers, offsets = draws.multipliers(plan.volatility[0]), offsets.copy()
    plain = errors * multipliers
    plain[:, plan.absent] = unseen
    plain -= others.common if others else 0.0
    tables = (own[..., first:] for own in (plain, multipliers[:, plan.linked] / sds, offsets))
    if first < offsets.shape[2]:
        offsets[..., first:] = redraw_offsets(rng, plan, (others or draws).correlations, *tables)
    errors[:, plan.linked] += offsets / sds
    return offsets


def redraw_offsets(
    rng: np.random.Generator,
    plan: Plan,
    correlations: Correlations,
    innovations: Table,
    slopes: Table,
    offsets: Table,
) -> Table:
    """For the correlations: the linked series' latent values less the plan's, in the periods that the tables end with.

    The ``innovations`` are those without offsets, and ``slopes`` are their derivatives in those.
    """
    series, plain, current = plan.linked, innovations[:, plan.linked], innovations.copy()
    bounds = plain + slopes * plan.bounds[:, None, :, -plain.shape[2] :]
    current[:, series] += slopes * offsets
    for block in np.array_split(np.arange(len(series)), -(-len(series) // BLOCK)):
        own = series[block]
        gradient, precision = correlations.solve_at(own, current), correlations.entries(own, inverse=True)
        current[:, own] = redraw_within(rng, current[:, own], gradient, precision, bounds[:, :, block])
    return (current[:, series] - plain) / slopes
