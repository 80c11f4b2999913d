"""Stochastic variational inference for the default model, by natural gradients (Hoffman and Blei 2015).

The guide has a factor for each side's covariance, in the family of its conditional, and a normal one for the scales.
A step is a Gibbs sweep in which each factor moves towards the conditional that it would have been drawn from. All else
is drawn given the guide's draw. A draw of the guide needs no pass over the data, so one sweep serves many.
"""

from collections.abc import Iterator
from itertools import islice

import jax
import numpy as np

from bayesmf.inference.innovations.scales import ScaleGuide
from bayesmf.inference.innovations.scheme import InnovationsScheme
from bayesmf.inference.innovations.sweep import Chains, Moves, Sweep, work_of
from bayesmf.inference.settings import Posterior, Settings, check_memory
from bayesmf.inference.svi import WEIGHED_DRAWS, pareto_k
from bayesmf.models.components.correlation import SIDES, Covariances, DenseCovariance, Statistics
from bayesmf.models.components.scales import Scales
from bayesmf.models.plan import Draws
from bayesmf.models.randomness import ClimbingGenerator
from bayesmf.runtime.batches import Own, joined, take
from bayesmf.runtime.progress import Progress
from bayesmf.statespace.correlation import CorrelationMatrix, Correlations

# Steps are whole until a round's mean is within so many of its standard deviations of the mean of the round before.
ROUND, MOST_ROUNDS, DRIFT = 8, 40, 1.5
# The draws come from so many sweeps: as many as this work pays for, within the bounds.
DRAWING_WORK, SWEEPS = 1e7, (25, 100)
# The diagnostic of the spread is this quantile over a side's labels, or over the series.
NARROWEST, SPREAD_DRAWS = 0.1, 200


def run_svi(scheme: InnovationsScheme, settings: Settings, bar: Progress) -> Posterior:
    sweep, rng, count = scheme.sweep, np.random.default_rng(settings.seed), settings.chains * settings.draws
    guide, start = Guide(sweep), sweep.start(rng, 1)
    check_memory(sum(leaf.nbytes for leaf in jax.tree.leaves(start.draws.compact())), settings)
    steps = sweep.run(rng, start, guide)
    bar.restart("Optimising")
    converged = _climb(steps, bar)
    guide.averaged = 1
    for _ in islice(steps, ROUND):
        bar.advance(1)
    bar.restart("Drawing", count)
    parts, sweeps = [], min(int(np.clip(DRAWING_WORK / work_of(sweep.plan), *SWEEPS)), count)
    for share in np.array_split(np.arange(count), sweeps):
        guide.copies = len(share)
        parts.append(guide.draws_at(rng, state := next(steps)).compact())
        bar.advance(len(share))
    passes = -(-WEIGHED_DRAWS // len(sweep.series))
    report = {
        "elbo": np.array(guide.elbo),
        "pareto_k": pareto_k(sweep.scales.log_weights(rng, state.own_scales, guide.sizes, passes).ravel()),
        "spread": guide.spread(rng, state),
        "converged": converged,
    }
    return Posterior(joined(parts), 1, scheme.directions, {}, report)


def _climb(steps: Iterator[Chains], bar: Progress) -> bool:
    """Whether the parameters came to rest."""
    before = None
    for _ in range(MOST_ROUNDS):
        trace = np.array([_landmarks(state.draws) for state in islice(steps, ROUND)])
        bar.advance(ROUND)
        if before is not None and (np.abs(trace.mean(0) - before) <= DRIFT * trace.std(0, ddof=1)).all():
            return True
        before = trace.mean(0)
    return False


def _landmarks(draw: Draws) -> np.ndarray:
    volumes = (
        side.log_determinant().round(9) for side in draw.correlations
    )  # a side of one label has only rounding
    return np.concatenate([*volumes, *draw.scales.volatility_exponents, draw.scales.inverse_df.round(9)])


class Guide(Moves):
    """It moves one chain. Its steps are whole until ``averaged`` is set, and then make a running mean."""

    of_scales: ScaleGuide  # with each level less the estimate that goes with its series' setting
    sizes: np.ndarray  # of the latest errors
    drawn_gaps: np.ndarray  # (copy, coordinate)

    def __init__(self, sweep: Sweep) -> None:
        super().__init__(sweep)
        self.averaged, self.copies, self.elbo = 0, 1, list[float]()
        self.of_sides: dict[str, Statistics] = {}
        # Where each averaged step would have led by itself: some correlations of each side, and the levels.
        self.targets: dict[str, list[np.ndarray]] = {name: [] for name in (*SIDES, "levels")}

    def scales(
        self, rng: np.random.Generator, scales: Scales, sizes: np.ndarray, estimates: np.ndarray
    ) -> Scales:
        sampler, self.sizes = self.sweep.scales, sizes
        target, density = sampler.guide_from(scales, sizes)
        target = target._replace(level=target.level - estimates)
        if self.averaged:
            self.averaged += 1
            self.targets["levels"].append(target.level[0])
        self.of_scales = self._blended(self.of_scales, target) if self.averaged else target
        self.elbo.append(float((density + sampler.entropy(self.of_scales))[0]))
        return self._draw_scales(rng, scales, estimates)

    def covariances(
        self, rng: np.random.Generator, chains: Chains, innovations: np.ndarray
    ) -> tuple[Covariances, np.ndarray]:
        def blend(side: str, statistics: Statistics) -> Statistics:
            # A long side's steps stay whole. A running mean would hold its weak axes wherever they happened to be.
            if self.averaged and isinstance(own := getattr(chains.covariances, side), DenseCovariance):
                mode = own.redraw(ClimbingGenerator(rng.bit_generator), statistics, self._count(side))
                self.targets[side].append(_neighbours(mode.correlation())[0])
                statistics = self._blended(self.of_sides[side], statistics)
            self.of_sides[side] = statistics
            return statistics

        given = chains.raw_precisions, chains.draws.scales.inverse_df, self.sweep.powers
        return chains.covariances.redraw(rng, innovations, *given, blend)

    def gaps(
        self, rng: np.random.Generator, draws: Draws, mean: np.ndarray, errors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        copies, innovations = self.sweep.gaps.redraw(rng, draws, mean, errors, copies=self.copies)
        self.drawn_gaps = copies[:, 0]
        return copies[0], innovations

    def draws_at(self, rng: np.random.Generator, state: Chains) -> Draws:
        """They share the sweep's innovations, precisions and effects, and the settings that gaps or effects need."""
        sweep, plan, shared = self.sweep, self.sweep.plan, take(state.draws, [0] * self.copies)
        held = np.isin(sweep.series, np.r_[plan.gaps.series, plan.effects.series])
        setting = np.where(held, shared.setting, sweep.table.draw(rng, sweep.cumulative, self.copies))
        scales = self._draw_scales(rng, shared.scales, sweep.table.log_scales[setting, sweep.series])
        correlations = self._draw_correlations(rng, state, self.copies)
        path = correlations.projection(plan.ranks).mT @ state.innovations
        dynamics = shared.dynamics.redraw(rng, path)
        return Draws(
            setting,
            scales.times(state.outside_sd),
            correlations,
            dynamics,
            path,
            dynamics.draw_mean(rng, path)[..., -1],
            shared.precisions,
            self.drawn_gaps,
            shared.effects,
        )

    def spread(self, rng: np.random.Generator, state: Chains) -> float:
        """The guide's standard deviations over those of the posterior, by Rubin's (1987) rule.

        The posterior's variance is the guide's, plus that of the steps' targets, which move with what is not observed.
        """
        within = [_neighbours(side).var(0) for side in self._draw_correlations(rng, state, SPREAD_DRAWS)]
        within.append(1 / self.of_scales.level_precision[0])
        ratios = [
            np.sqrt((own + 1e-9) / (own + 1e-9 + np.var(targets, 0)))
            for own, targets in zip(within, self.targets.values(), strict=True)
            if targets
        ]
        return float(min(np.quantile(own, NARROWEST) for own in ratios))

    def _draw_correlations(self, rng: np.random.Generator, state: Chains, count: int) -> Correlations:
        sides = zip(SIDES, take(state.covariances, [0] * count), strict=True)
        drawn = (own.redraw(rng, self.of_sides[side], self._count(side)) for side, own in sides)
        return Covariances(*drawn).correlations(self.sweep.directions)

    def _draw_scales(self, rng: np.random.Generator, pool: Scales, estimates: np.ndarray) -> Scales:
        return self.sweep.scales.draw(
            rng, self.of_scales._replace(level=self.of_scales.level + estimates), pool
        )

    def _blended(self, old: Own, new: Own) -> Own:
        return jax.tree.map(lambda before, target: before + (target - before) / self.averaged, old, new)

    def _count(self, side: str) -> float:
        """Of a side's samples."""
        return self.sweep.plan.shape[1 - SIDES.index(side)] * float(self.sweep.powers.sum())


def _neighbours(side: CorrelationMatrix) -> np.ndarray:
    """Each label's correlation with the one before it."""
    return np.vecdot(side.root, np.roll(side.root, 1, -2))
