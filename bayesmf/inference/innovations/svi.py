"""Stochastic variational inference for the default model, by natural gradients (Hoffman and Blei 2015).

The guide has a factor for each side's covariance, in the family of its conditional, and a normal one for the scales.
A step is a Gibbs sweep in which each factor moves towards the conditional that it would have been drawn from. All else
is drawn given the guide's draw. A draw of the guide needs no pass over the data, so one sweep serves many.
"""

from dataclasses import dataclass, field

import jax
import numpy as np

from bayesmf.inference.innovations.other_blocks import OtherBlocks
from bayesmf.inference.innovations.scales import ScaleGuide
from bayesmf.inference.innovations.scheme import InnovationsScheme
from bayesmf.inference.innovations.sweep import Chains, Moves, Sweep, work_of
from bayesmf.inference.settings import Posterior, Settings, check_memory
from bayesmf.inference.svi import WEIGHED_DRAWS, pareto_k
from bayesmf.models.components.correlation import SIDES, Covariance, Covariances, DenseCovariance, Statistics
from bayesmf.models.components.scales import Scales
from bayesmf.models.plan import Draws
from bayesmf.models.randomness import ClimbingGenerator
from bayesmf.runtime.batches import Own, joined, take
from bayesmf.runtime.progress import Progress
from bayesmf.runtime.split import Split
from bayesmf.statespace.correlation import CorrelationMatrix

# Steps are whole until a round's mean is within so many of its standard deviations of the mean of the round before.
ROUND, MOST_ROUNDS, DRIFT = 8, 40, 1.5
# The draws come from so many sweeps: as many as this work pays for, within the bounds.
DRAWING_WORK, SWEEPS = 1e7, (25, 100)
# The diagnostic of the spread is this quantile over a side's labels, or over the series.
NARROWEST, SPREAD_DRAWS = 0.1, 200


@dataclass
class Run:
    """All that the optimisation needs to go on."""

    rng: np.random.Generator
    guide: "Guide"
    state: Chains
    means: list[np.ndarray] = field(default_factory=list)  # of each round's landmarks
    converged: bool = False
    parts: list[Draws] = field(default_factory=list)

    def step(self) -> Chains:
        self.state = next(self.guide.sweep.run(self.rng, self.state, self.guide))
        return self.state


def run_svi(scheme: InnovationsScheme, settings: Settings, bar: Progress) -> Posterior:
    sweep, rng, count = scheme.sweep, np.random.default_rng(settings.seed), settings.chains * settings.draws
    split = sweep.split
    run = split.resumed() or Run(rng, Guide(sweep), sweep.start(rng, 1))
    rng, guide, guide.sweep = run.rng, run.guide, sweep
    check_memory(sum(leaf.nbytes for leaf in jax.tree.leaves(run.state.draws.compact())), settings)
    bar.restart("Optimising", 0)
    while not run.converged and len(run.means) < MOST_ROUNDS:
        trace = _round(run, bar)
        run.means.append(trace.mean(0))
        run.converged = len(run.means) > 1 and bool(
            (np.abs(run.means[-1] - run.means[-2]) <= DRIFT * trace.std(0, ddof=1)).all()
        )
        split.checkpoint(run)
    if not guide.averaged:
        guide.averaged = 1
        _round(run, bar)
    sweeps = min(int(np.clip(DRAWING_WORK / work_of(sweep.plan), *SWEEPS)), count)
    shares = [len(own) for own in np.array_split(np.arange(count), sweeps)][len(run.parts) :]
    bar.restart("Drawing", sum(shares))
    for share in shares:
        guide.copies = share
        run.parts.append(split.kept(guide.draws_at(rng, run.step()).compact()))
        bar.advance(share)
        split.checkpoint(run)
    passes = -(-WEIGHED_DRAWS // len(sweep.series))
    weights = sweep.scales.log_weights(split.own(rng), run.state.own_scales, guide.sizes, passes)
    report = {
        "elbo": np.array(guide.elbo),
        "pareto_k": split.mean(pareto_k(weights.ravel())),
        "spread": guide.spread(rng, run.state),
        "converged": run.converged,
    }
    return Posterior(joined(run.parts), 1, scheme.directions, {}, report)


def _round(run: Run, bar: Progress) -> np.ndarray:
    trace = []
    for _ in range(ROUND):
        trace.append(_landmarks(run.step().draws, run.guide.sweep.split))
        bar.advance(1)
    return np.array(trace)


def _landmarks(draw: Draws, split: Split) -> np.ndarray:
    # A side of one label has only rounding.
    volumes = [own.log_determinant(split.along(side)).round(9) for side, own in enumerate(draw.correlations)]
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

    def __getstate__(self) -> dict[str, object]:
        """A checkpoint leaves out the sweep's tables."""
        return {name: value for name, value in vars(self).items() if name != "sweep"}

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
        return chains.covariances.redraw(rng, innovations, *given, blend, self.sweep.split)

    def gaps(
        self,
        rng: np.random.Generator,
        draws: Draws,
        mean: np.ndarray,
        errors: np.ndarray,
        others: OtherBlocks | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        copies, innovations = self.sweep.gaps.redraw(
            rng, draws, mean, errors, copies=self.copies, others=others
        )
        self.drawn_gaps = self.sweep.split.kept(copies[:, 0])
        return copies[0].copy(), innovations

    def draws_at(self, rng: np.random.Generator, state: Chains) -> Draws:
        """They share the sweep's innovations, precisions and effects, and the settings that gaps or effects need."""
        sweep, plan, split = self.sweep, self.sweep.plan, self.sweep.split
        shared, held = (
            split.kept(take(state.draws, [0] * self.copies)),
            np.isin(sweep.series, np.r_[plan.gaps.series, plan.effects.series]),
        )
        setting = split.kept(
            np.where(held, shared.setting, sweep.table.draw(split.own(rng), sweep.cumulative, self.copies))
        )
        scales = self._draw_scales(
            rng, shared.scales, split.kept(sweep.table.log_scales[setting, sweep.series])
        )
        covariances = Covariances(*(self._draw_side(rng, state, side, self.copies) for side in (0, 1)))
        correlations = covariances.correlations(sweep.directions, split)
        path = split.total(correlations.projection(plan.ranks).mT @ state.innovations)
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
        within = {
            name: _neighbours(self._draw_side(rng, state, side, SPREAD_DRAWS).correlation()).var(0)
            for side, name in enumerate(SIDES)
            if self.targets[name]
        }
        within["levels"] = 1 / self.of_scales.level_precision[0]
        ratios = (
            np.sqrt((own + 1e-9) / (own + 1e-9 + np.var(self.targets[name], 0)))
            for name, own in within.items()
        )
        return float(self.sweep.split.mean(np.array([np.quantile(own, NARROWEST) for own in ratios])).min())

    def _draw_side(self, rng: np.random.Generator, state: Chains, side: int, count: int) -> Covariance:
        name, split, own = SIDES[side], self.sweep.split, take(state.covariances[side], [0] * count)
        return split.kept(own.redraw(split.along(side).own(rng), self.of_sides[name], self._count(name)))

    def _draw_scales(self, rng: np.random.Generator, pool: Scales, estimates: np.ndarray) -> Scales:
        level = self.sweep.split.kept(self.of_scales.level + estimates)
        return self.sweep.scales.draw(rng, self.of_scales._replace(level=level), pool)

    def _blended(self, old: Own, new: Own) -> Own:
        return jax.tree.map(lambda before, target: before + (target - before) / self.averaged, old, new)

    def _count(self, side: str) -> float:
        """Of a side's samples."""
        return self.sweep.split.shape(self.sweep.plan.shape)[1 - SIDES.index(side)] * float(
            self.sweep.powers.sum()
        )


def _neighbours(side: CorrelationMatrix) -> np.ndarray:
    """Each label's correlation with the one before it."""
    return np.vecdot(side.root, np.roll(side.root, 1, -2))
