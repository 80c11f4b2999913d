"""Drawing the gaps, given everything else. The innovations are linear in them, so they are jointly normal."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bayesmf.inference.innovations.other_blocks import OtherBlocks
from bayesmf.models.observations.events import OUTLIER_SHARE, draw_widths
from bayesmf.models.plan import Draws, Plan
from bayesmf.statespace.conditioning import cholesky_roots
from bayesmf.statespace.correlation import Correlations
from bayesmf.statespace.filters import filters_of

# With a larger share of gaps, a period is sparse.
MOST_MISSING = 0.2
# More gaps than the first are drawn in bands of rows with about so many series, so that the cost is linear in the rows.
MOST_UNBANDED, BAND_SERIES = 2500, 64
# A gap moves all later innovations of its series. With more gaps times periods than the first, each block is drawn
# from a window that leaves out at most this share of what they say of it, so that the cost is linear in the periods.
MOST_WHOLE, NEGLECTED = 5e5, 0.01
TRIED_SETTINGS, SHORTEST_WINDOW = 32, 16


class Block(NamedTuple):
    """Gaps that are drawn together."""

    coordinates: np.ndarray
    series: np.ndarray  # the distinct ones
    members: np.ndarray  # (series, coordinate): which one each is in
    times: slice  # the innovations that it is drawn from


class Band(NamedTuple):
    rows: np.ndarray
    blocks: list[Block]


class GapSampler:
    """Arrays have the chains, or the draws, on their first axis. ``errors`` are those of `Plan.without_gaps`."""

    def __init__(self, plan: Plan, errors: np.ndarray) -> None:
        self.plan, self.errors, (rows, cols) = plan, errors[..., 1:], plan.shape
        # Running the filters again costs less than adding up the lines of very many gaps.
        is_windowed = len(plan.gaps) * plan.periods > MOST_WHOLE
        self.filters = filters_of(plan.systems, plan.design)[0] if is_windowed else None
        height = rows if len(plan.gaps) <= MOST_UNBANDED else max(BAND_SERIES // cols, 1)
        edges = [*range(0, rows, height), rows]
        ends = np.searchsorted(plan.gaps.series, cols * np.array(edges))
        self.bands = [
            Band(np.arange(*own), [self._block(each) for each in plan.gaps.blocks_of(slice(*which))])
            for own, which in zip(pairwise(edges), pairwise(ends), strict=True)
        ]

    def standardised_errors(self, draws: Draws) -> np.ndarray:
        """(chain, series, time) of the completed panel. They are zero for a series with no data."""
        setting, effects = draws.setting, self.plan.effects
        errors = self.errors[setting, np.arange(setting.shape[1])].astype(float)
        self._add_gaps(errors, setting, draws.gaps)
        for own in effects.rounds:
            lines = self.plan.of_effects(self.errors, setting, own)
            errors[:, effects.series[own]] += draws.effects[:, own, None] * lines
        return errors

    def redraw(
        self,
        rng: np.random.Generator,
        draws: Draws,
        mean: np.ndarray,
        errors: np.ndarray,
        first: int = 0,
        copies: int = 1,
        others: OtherBlocks | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates and the innovations Z, after a draw of each block that reaches period ``first``.

        The coordinates have the ``copies`` on a further first axis. Z goes with the first copy, and each block of
        another copy is drawn given the first one's other blocks.
        """
        plan, multipliers = self.plan, draws.multipliers(self.plan.volatility[0])
        innovations, coordinates = errors * multipliers, np.repeat(draws.gaps[None], copies, 0)
        fill_unseen(
            rng,
            innovations,
            (others or draws).correlations,
            np.flatnonzero(plan.absent),
            others.common if others else 0.0,
        )
        if not len(plan.gaps):
            return coordinates, innovations
        whole, elsewhere = draws.innovations(plan.ranks, mean), np.broadcast_to(0.0, errors.shape)
        if others:
            whole, elsewhere = others.given(whole)
        for rows, all_blocks in self.bands:
            if not (blocks := [own for own in all_blocks if plan.gaps.ends[own.coordinates].max() >= first]):
                continue
            top, bottom = plan.shape[1] * rows[0], plan.shape[1] * (rows[-1] + 1)
            law, inside = whole, innovations[:, top:bottom]
            outside = elsewhere[:, top:bottom]  # what the other rows and the slow mean add to the gradient
            if len(self.bands) > 1 or self.filters:
                law = whole.of_rows(rows)
                outside = (
                    outside + whole.gradient_at(np.arange(top, bottom), innovations) - law.gradient(inside)
                )
            for block, series, members, times in blocks:
                own, before = plan.gaps.series[block], 0 if law is whole else max(times.start - 1, 0)
                columns = plan.of_gaps(self.errors[..., times], draws.setting, block)
                columns *= multipliers[:, own, times]
                slopes = law.gradient_at(series - top, inside[..., before : times.stop], times.start - before)
                slopes += outside[:, series - top, times]
                gradient, precision = (
                    np.vecdot(columns, slopes[:, members.argmax(0)]),
                    law.curvature(own - top, columns),
                )
                steps = self._steps(rng, block, draws.gaps, precision, gradient, copies)
                coordinates[..., block] += np.moveaxis(steps, 2, 0)
                innovations[:, series, times] += (members * steps[:, None, :, 0]) @ columns
        if self.filters:  # the steps also move the innovations beyond their windows
            moved = errors.copy()
            self._add_gaps(moved, draws.setting, coordinates[0] - draws.gaps)
            np.copyto(innovations, moved * multipliers, where=~plan.absent[:, None])
        return coordinates, innovations

    def _add_gaps(self, errors: np.ndarray, setting: np.ndarray, coordinates: np.ndarray) -> None:
        if self.filters:
            series = np.unique(self.plan.gaps.series)
            moves = self.plan.gaps.moves(coordinates)[:, series]
            errors[:, series] += self.filters.whiten(setting[:, series], moves)[..., 1:]
            return
        for block, series, members, times in (own for band in self.bands for own in band.blocks):
            columns = self.plan.of_gaps(self.errors[..., times], setting, block)
            errors[:, series, times] += (members * coordinates[:, None, block]) @ columns

    def _steps(
        self,
        rng: np.random.Generator,
        block: np.ndarray,
        coordinates: np.ndarray,
        precision: np.ndarray,
        gradient: np.ndarray,
        copies: int,
    ) -> np.ndarray:
        """(chain, gap, copy), once the priors of first values and of outliers are added."""
        plan, (opening,) = self.plan, np.nonzero(self.plan.gaps.times[block] == 0)
        series = plan.gaps.series[block[opening]]
        precision[:, opening, opening] += (weight := plan.first_sd[series] ** -2)
        gradient[:, opening] += weight * (plan.values[series, 0] + coordinates[:, block[opening]])
        inside = (plan.outlier_gaps[0][:, None] == block).any(1)
        which, published = (part[inside] for part in plan.outlier_gaps)
        sizes = published - coordinates[:, which]
        return draw_with_outliers(rng, precision, gradient, np.searchsorted(block, which), sizes, copies)

    def _block(self, block: np.ndarray) -> Block:
        gaps, stop = self.plan.gaps, self.errors.shape[2]
        series = np.unique(gaps.series[block])
        if self.filters:
            # A move of the latest gap, and one of all the longest run, show how far the block's effects reach.
            runs = max(gaps.runs(block), key=len), block[[gaps.times[block].argmax()]]
            stop = max(map(self._reach, runs))
        times = slice(max(int(gaps.times[block].min()) - 1, 0), stop)
        return Block(block, series, series[:, None] == gaps.series[block], times)

    def _reach(self, run: np.ndarray) -> int:
        """After so many innovations, no setting has more than `NEGLECTED` left of the precision of the run's move."""
        plan = self.plan
        settings = np.arange(min(plan.count, TRIED_SETTINGS))[:, None].repeat(len(plan.values), 1)
        left = (plan.of_gaps(self.errors, settings, run).sum(1) ** 2)[:, ::-1].cumsum(1)[:, ::-1]
        needed = (left > NEGLECTED * left[:, :1]).any(0).sum()
        return int(min(max(needed, plan.gaps.ends[run].max() + SHORTEST_WINDOW), left.shape[1]))


def draw_with_outliers(
    rng: np.random.Generator,
    precision: np.ndarray,
    gradient: np.ndarray,
    places: np.ndarray,
    sizes: np.ndarray,
    copies: int = 1,
) -> np.ndarray:
    """Steps (chain, gap, copy) of some gaps. Those at ``places`` stand for outliers of these ``sizes`` so far.

    Each outlier's width is drawn with its own gap integrated out, or a cell that is set aside would never come back.
    All the gaps are then drawn together, given the widths. ``precision`` and ``gradient`` are overwritten.
    """
    step, weights = np.zeros(gradient.shape), np.zeros(sizes.shape)
    for own, place in enumerate(places):
        slope, curvature = (
            gradient[:, place] + np.vecdot(precision[:, place], step),
            precision[:, place, place],
        )
        weights[:, own] = (
            draw_widths(rng, OUTLIER_SHARE, sizes[:, own] + slope / curvature, 1 / curvature) ** -2
        )
        total = curvature + weights[:, own]
        step[:, place] = (weights[:, own] * sizes[:, own] - slope) / total + rng.normal(0, total**-0.5)
    precision[:, places, places] += weights
    gradient[:, places] -= weights * sizes
    return _draw_normal(rng, precision, np.repeat(-gradient[..., None], copies, 2))


def with_sparse_periods(
    rng: np.random.Generator, plan: Plan, draws: Draws, unweighted: np.ndarray
) -> np.ndarray:
    """The draws' precisions, with those of the periods that have many gaps drawn from their other cells alone.

    Drawn gaps would mostly echo the precision that they were drawn with. The other cells are correlated, so they count
    as fewer independent ones (Satterthwaite 1946).
    """
    split, direct = plan.split, plan.split.kept(plan.published[:, 1:] & (plan.widths == 1)[:, None])
    counts, present = split.total((direct.sum(0), (~plan.absent).sum()))
    if not len(sparse := np.flatnonzero(counts < (1 - MOST_MISSING) * present)):
        return draws.precisions
    counts, series = counts[sparse], split.whole(len(plan.values))
    squares = split.total((unweighted[..., sparse] ** 2 * direct[:, sparse]).sum(1))
    row, col = (own.sum_of_squares(split.along(side))[:, None] for side, own in enumerate(draws.correlations))
    inflation = 1 + (counts - 1).clip(0) * (row * col - series) / max(series * (series - 1), 1)
    df, precisions = 1 / draws.scales.inverse_df[:, None], draws.precisions.copy()
    precisions[:, sparse] = rng.chisquare(df + counts / inflation) / (df + squares / inflation)
    return precisions


def fill_unseen(
    rng: np.random.Generator,
    innovations: np.ndarray,
    correlations: Correlations,
    series: np.ndarray,
    mean: np.ndarray | float = 0.0,
) -> None:
    """Draw the innovations of series without data, which must be zero until then, given those of the same period."""
    if len(series):
        innovations[:, series] = np.broadcast_to(mean, innovations.shape)[:, series]
        linear = -correlations.solve(innovations - mean)[:, series]
        innovations[:, series] += _draw_normal(rng, correlations.entries(series, inverse=True), linear)


def _draw_normal(
    rng: np.random.Generator, precision: np.ndarray, precision_times_mean: np.ndarray
) -> np.ndarray:
    result = rng.standard_normal(precision_times_mean.shape)
    for root, target, out in zip(cholesky_roots(precision), precision_times_mean, result, strict=True):
        out += lapack.dtrtrs(root, target, lower=True)[0]
        out[...] = lapack.dtrtrs(root, out, lower=True, trans=1)[0]
    return result
