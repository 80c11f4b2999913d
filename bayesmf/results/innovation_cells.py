"""Draws of the unknown cells for factors in the innovations. Scaled units.

Each draw holds its gaps, so only the future is left to draw, and the ragged edge if a scenario bears on that.
"""

import math
from functools import partial

import numpy as np
from scipy.special import gammaincinv

from bayesmf.models.components.own_dynamics import LEVEL
from bayesmf.models.components.scales import LEAST_PRECISION
from bayesmf.models.plan import Draws, effects_over
from bayesmf.results.block_noise import (
    UNOBSERVED,
    BlockInnovations,
    generator_for,
    noise_of,
    opposite_normals,
)
from bayesmf.results.record import InnovationsRecord
from bayesmf.runtime.batches import storage_type
from bayesmf.statespace.conditioning import MOST_MOVED, Conditional
from bayesmf.statespace.linalg import by_series
from bayesmf.statespace.system import Start, System, Table
from bayesmf.statespace.unknowns import Gaps, Given, split_cells

# A scenario also bears on the missing cells at the end of a series, in so many periods at most.
EDGE = 24


class FutureCells:
    """Joint draws from period ``begin`` on.

    ``scaled`` is the panel with any given cells. Its `Scaling.bounds` and ``exog`` are as long. A block of a split
    panel needs the sum of all blocks' ``corners``.
    """

    def __init__(
        self,
        record: InnovationsRecord,
        which: np.ndarray,
        scaled: np.ndarray,
        bounds: np.ndarray,
        exog: np.ndarray,
        begin: int,
        corners: np.ndarray | None = None,
    ) -> None:
        plan, measurement = record.plan, record.anchor.scaling.measurement
        values, paired = (by_series(own).T for own in measurement.spread(scaled))
        observed, self.unobserved = ~np.isnan(values), np.flatnonzero(record.anchor.scaling.unobserved)
        self.record, self.which, self.begin = record, which, begin
        self.drawn = (~observed | (plan.widths > 1)[:, None])[:, begin:]
        ended = ~np.logical_or.accumulate(plan.published[:, ::-1], 1)[:, ::-1]
        open_periods = np.flatnonzero(ended[observed[:, plan.periods :].any(1)].any(0))
        start = max(min([plan.periods, *open_periods[:1]]), plan.periods - max(EDGE, plan.widths.max()), 1)
        gaps, given = split_cells(
            observed[:, start:], paired[:, start:], plan.periods - start, plan.absent[:, None], MOST_MOVED
        )
        targets, system_of = (
            given and given.read(np.nan_to_num(values[:, start:])),
            record.systems(exog, start),
        )
        limits = None
        if given is not None and np.isin(given.series, plan.linked).any():
            table = np.zeros((2, *values[:, start:].shape))
            table[:, plan.linked] = bounds[..., start:]
            limits = given.read(table)
        effects = effects_over(record, exog)
        self.first, self.pasts = max(start, begin), dict[int, np.ndarray]()
        precision = storage_type(len(which) * values[:, self.first :].size)

        def batch(draws: Draws, first: int) -> np.ndarray:
            rng, states = (
                np.random.default_rng([record.settings.seed, plan.periods, first]),
                record.start(draws),
            )
            if len(self.unobserved):
                own_rng = rng if corners is None else generator_for(record, first, UNOBSERVED)
                history, states.own[:, self.unobserved] = never_observed(record, draws, own_rng)
                self.pasts[first] = history[..., begin:]
            # The filters see what the draw's own effects leave, and the caller knows only their estimates.
            moves = effects.moves(draws.effects, len(values), start) + np.zeros((1, *values[:, start:].shape))
            past, system = plan.completed(draws, start), system_of(draws)
            if corners is not None:
                noise, own_corners = (
                    noise_of(record, draws, first, corners.shape[2]),
                    corners[first : first + len(past)],
                )
                system = system._replace(
                    innovations=BlockInnovations(**vars(system.innovations), noise=noise, corners=own_corners)
                )
            own = given and targets - given.read(moves)
            if given is not None and limits is not None:
                usual = system.scaled(draws.scales.period_sd()[:, None, None])
                own = Conditional(usual, gaps, given).draw_within(rng, past, limits[:, None] + own, states)
            drawn = moves + draw_future(
                rng, system, draws.scales.inverse_df, gaps, given, past, own, states, plan.linked
            )
            return drawn[..., self.first - start :].astype(precision)

        cells = 0 if given is None else len(given.times)
        entries = (
            len(values) * plan.periods * bool(len(self.unobserved)) + values[:, start:].size + len(gaps) ** 2
        )
        self.values = record.in_batches(
            which, entries + cells * (cells + 4 * math.prod(plan.ranks) * values[0, start:].size), batch
        )

    def missing_cells(self, series: int) -> np.ndarray:
        """(draw, period), where the series' own value is not known."""
        values = np.zeros((len(self.which), self.drawn.shape[1]))
        values[:, self.first - self.begin :] = self.values[:, series]
        if series in self.unobserved:
            place = int(np.searchsorted(self.unobserved, series))
            past = np.concatenate([self.pasts[first][:, place] for first in sorted(self.pasts)])
            values[:, : past.shape[1]] = past
        elif self.begin < self.first:
            values[:, : self.first - self.begin] = self.record.completed(series, self.which)[
                self.begin : self.first
            ].T
        return values[:, self.drawn[series]]


def draw_future(
    rng: np.random.Generator,
    system: System,
    inverse_df: np.ndarray,
    gaps: Gaps,
    given: Given | None,
    past: Table,
    targets: np.ndarray | None,
    start: Start,
    linked: np.ndarray | tuple[()] = (),
) -> Table:
    """The future periods' precisions, which learn from the errors of their given cells; and then all cells."""
    (count, _, periods), split = system.sizes.shape, gaps.shape[1]
    pairs, normal = np.arange(count) // 2, partial(opposite_normals, rng)
    shapes = rates = 0.5 / inverse_df[:, None]
    if given is not None and targets is not None:
        errors, in_period = (
            Conditional(system, gaps, given).errors(past, targets, start)[0],
            given.times[:, None] == np.arange(split, periods),
        )
        in_period &= ~np.isin(given.series, linked)[:, None]  # one lump does not make a turbulent period
        shapes, rates = shapes + in_period.sum(0) / 2, rates + errors**2 @ in_period / 2
    precisions = gammaincinv(shapes, rng.random((pairs[-1] + 1, periods - split))[pairs]) / rates
    sizes = np.pad(np.maximum(precisions, LEAST_PRECISION) ** -0.5, ((0, 0), (split, 0)), constant_values=1.0)
    return Conditional(system.scaled(sizes[:, None]), gaps, given).draw(past, normal, targets, start).values


def never_observed(
    record: InnovationsRecord, draws: Draws, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The past and the final states of such series: the factors' part, and noise of their own, about a guessed mean."""
    plan, scaling = record.plan, record.anchor.scaling
    series = np.flatnonzero(scaling.unobserved)
    loadings = draws.correlations.loadings(plan.ranks)[:, series]
    own_sd = np.sqrt(np.maximum(1 - (loadings**2).sum(2, keepdims=True), 0))
    innovations = loadings @ draws.path + own_sd * rng.standard_normal((*own_sd.shape[:2], plan.periods - 1))
    scales = draws.scales._replace(log_noise_scale=draws.scales.log_noise_scale[:, series])
    errors = innovations / draws._replace(scales=scales).multipliers(plan.volatility[0][:, series])
    values, states = record.past[0].colour(draws.setting[:, series], np.pad(errors, ((0, 0), (0, 0), (1, 0))))
    shift = rng.normal(-values.mean(2), np.maximum(scaling.spread.ravel()[series], 1.0))
    states[..., LEVEL] += shift
    return values + shift[..., None], states
