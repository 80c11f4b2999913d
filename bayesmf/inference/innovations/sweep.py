"""One pass through the stages, for several chains at once."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from bayesmf.inference.innovations.bounds import add_latent_offsets, bounded_sizes
from bayesmf.inference.innovations.effects import redraw_effects
from bayesmf.inference.innovations.gaps import MOST_MISSING, GapSampler, with_sparse_periods
from bayesmf.inference.innovations.other_blocks import OtherBlocks
from bayesmf.inference.innovations.scales import ScaleSampler
from bayesmf.inference.innovations.settings import tabulate
from bayesmf.inference.innovations.start import second_moments
from bayesmf.models.components.correlation import Covariances, period_powers
from bayesmf.models.components.factors import FactorDynamics
from bayesmf.models.components.scales import Scales
from bayesmf.models.plan import Draws, Plan
from bayesmf.runtime.batches import take
from bayesmf.statespace.correlation import Correlations

Axes = tuple[np.ndarray, np.ndarray]
# The correlations see this much independent noise, without which copies of one series would make them singular.
NUGGET = 0.01
# The prior sample size, in cells, of a variance of one outside the factors' corner.
PRIOR_CELLS = 20
# A chain's start keeps at least this share of the correlations of α-PCA, or of an earlier fit's draw.
ROUGH_TRUST, FIT_TRUST = 0.1, 0.7
# The warmup of the pilot run, which a panel of mixed frequencies has.
PILOT_SWEEPS = 20
# A chain draws about so many gaps in all, but all of them at least so often. The sweeps between keep the settings.
GAP_DRAWS, FEWEST_REFRESHES = 3e5, 400
# A gap, and a linked cell, take about as long as so many plain cells.
GAP_WORK, LINK_WORK = 100, 3


class Chains(NamedTuple):
    draws: Draws
    covariances: Covariances
    raw_precisions: np.ndarray  # those that go with the covariances
    mean: np.ndarray  # the path of M
    innovations: np.ndarray  # Z
    outside_sd: np.ndarray  # by which the draws' scales differ from those of the series by themselves
    offsets: np.ndarray  # (linked series, time): their latent values less the plan's

    @property
    def own_scales(self) -> Scales:
        """Those of the series by themselves, which the scales' step draws."""
        return self.draws.scales.times(1 / self.outside_sd)


class Moves:
    """The updates of the parameters, by Gibbs. The other engines replace some of them."""

    def __init__(self, sweep: "Sweep") -> None:
        self.sweep = sweep

    def generator(self, rng: np.random.Generator) -> np.random.Generator:
        return rng

    def scales(
        self, rng: np.random.Generator, scales: Scales, sizes: np.ndarray, estimates: np.ndarray
    ) -> Scales:
        return self.sweep.scales.step(self.generator(rng), scales, sizes)

    def covariances(
        self, rng: np.random.Generator, chains: Chains, innovations: np.ndarray
    ) -> tuple[Covariances, np.ndarray]:
        """With the periods' precisions."""
        given = chains.raw_precisions, chains.draws.scales.inverse_df, self.sweep.powers
        return chains.covariances.redraw(self.generator(rng), innovations, *given, split=self.sweep.split)

    def dynamics(
        self, rng: np.random.Generator, dynamics: FactorDynamics, path: np.ndarray
    ) -> FactorDynamics:
        return dynamics.redraw(self.generator(rng), path)

    def gaps(
        self,
        rng: np.random.Generator,
        draws: Draws,
        mean: np.ndarray,
        errors: np.ndarray,
        others: OtherBlocks | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """With the innovations."""
        (gaps,), innovations = self.sweep.gaps.redraw(rng, draws, mean, errors, others=others)
        return gaps, innovations

    def with_precisions(
        self, rng: np.random.Generator, covariances: Covariances, chains: Chains, innovations: np.ndarray
    ) -> tuple[Covariances, np.ndarray]:
        return covariances, covariances.draw_precisions(
            rng, innovations, chains.draws.scales.inverse_df, self.sweep.powers
        )


class Sweep:
    def __init__(self, plan: Plan, directions: Axes | None, earlier: Correlations | None = None) -> None:
        """The chains start from the ``earlier`` draws, if there are any."""
        split, kept = plan.split, plan.split.kept
        self.plan, self.split, self.earlier = plan, split, earlier
        complete = kept(plan.without_gaps())
        self.gaps = kept(GapSampler(plan, complete.errors))
        self.table, self.sds = tabulate(plan, complete), complete.sds[:, 1:]
        self.scales = ScaleSampler(plan.prior, plan.volatility[0], plan.scored, split)
        self.series, self.cumulative = np.arange(len(plan.values)), self.table.probabilities.cumsum()
        self.likeliest = self.table.probabilities.argmax(1)
        self.covariates = plan.volatility[0][..., 1:].astype(np.float32)
        self.jitter = NUGGET * split.own(np.random.default_rng(0)).standard_normal(self.covariates.shape[1:])
        self.dense = np.flatnonzero(plan.published.mean(1) > 1 - MOST_MISSING)
        self.mean_errors = self._mean_errors()
        self.powers = period_powers(*split.shape(plan.shape), plan.periods - 1)
        kept(self)
        unknowns = len(plan.gaps) + plan.bounds[0].size
        self.unknowns, self.has_unknown_cells = split.total(
            (unknowns + plan.effects.moving.sum(), unknowns + plan.absent.sum())
        )
        self.moments = second_moments(kept(self._rough_innovations()), split)
        row, col = (own.root[:, :rank] for own, rank in zip(self.moments, plan.ranks, strict=True))
        self.directions = directions or (self._unit(row, 0), self._unit(col, 1))
        if (plan.widths[~plan.absent] > 1).any() and (plan.widths[~plan.absent] == 1).any():
            probabilities = tabulate(plan, complete, self._implied_by_finer_series()).probabilities
            self.table, self.cumulative = (
                self.table._replace(probabilities=probabilities),
                probabilities.cumsum(),
            )

    def start(self, rng: np.random.Generator, chains: int) -> Chains:
        plan, split = self.plan, self.split
        setting = self.table.draw(split.own(rng), self.cumulative, chains)
        scales = self.scales.start(rng, split.kept(self.table.sizes[setting, self.series]))
        if self.earlier is None:
            covariances = Covariances.start(
                rng, take(take(self.moments, None), np.zeros(chains, int)), ROUGH_TRUST, split
            )
        else:
            chosen = take(self.earlier, rng.integers(len(self.earlier.row.root), size=chains))
            covariances = Covariances.start(rng, chosen, FIT_TRUST, split)
        dynamics, ones = FactorDynamics.start(rng, chains, plan.ranks), np.ones((chains, plan.periods - 1))
        path, gaps = (
            np.zeros((chains, np.prod(plan.ranks), plan.periods - 1)),
            np.zeros((chains, len(plan.gaps))),
        )
        correlations = covariances.correlations(self.directions, split)
        effects = np.zeros((chains, len(plan.effects.series)))
        draws = Draws(setting, scales, correlations, dynamics, path, path[..., -1], ones, gaps, effects)
        offsets = np.repeat(np.clip(0, *plan.bounds)[None, :, 1:], chains, 0)
        innovations, offsets = split.kept((np.zeros((chains, len(self.series), plan.periods - 1)), offsets))
        first = Chains(draws, covariances, ones, path, innovations, np.ones(chains), offsets)
        return self.refresh(rng, first, Moves(self))

    def run(
        self, rng: np.random.Generator, chains: Chains, moves: Moves | None = None, length: int = 0
    ) -> Iterator[Chains]:
        """Without end. Given the ``length`` that will be used, a panel with many gaps has them drawn less often."""
        moves, refreshes = moves or Moves(self), max(GAP_DRAWS / max(self.unknowns, 1), FEWEST_REFRESHES)
        while True:
            chains = self.refresh(rng, chains, moves)
            for _ in range(max(length // int(refreshes), 1)):
                yield (chains := self.relate(rng, chains, moves))

    def refresh(self, rng: np.random.Generator, chains: Chains, moves: Moves) -> Chains:
        """New settings, scales, effects and gaps, and so new innovations."""
        plan, old, table, linked = self.plan, chains.draws, self.table, self.plan.linked
        own_rng, kept, others = self.split.own(rng), self.split.kept, None
        if self.split.side is not None and self.has_unknown_cells:
            others = OtherBlocks.draw(rng, plan, old, chains.innovations)
        setting = table.draw(own_rng, self.cumulative, len(old.setting))
        # A scale belongs to its setting, so it is carried over relative to that setting's estimate.
        estimates = table.log_scales[setting, self.series]
        scales = chains.own_scales.shifted(estimates - table.log_scales[old.setting, self.series])
        draws = old._replace(setting=setting)
        sizes, errors = table.sizes[setting, self.series], self.gaps.standardised_errors(draws)
        sds = self.sds[setting[:, linked]]
        if len(linked):
            sizes[:, linked, 1:] = bounded_sizes(own_rng, plan, scales, errors[:, linked], sds)
        sizes, errors, sds = kept((sizes, errors, sds))
        draws = draws._replace(scales=moves.scales(rng, scales, sizes, estimates))
        if len(linked):
            # The draws do not have the factor `outside_sd` yet, which the last innovations were divided by.
            unit = chains.outside_sd[:, None, None]
            unseen = kept(chains.innovations[:, plan.absent] * unit)
            around = others and others._replace(common=kept(others.common * unit))
            offsets = kept(
                add_latent_offsets(own_rng, plan, draws, errors, sds, chains.offsets, unseen, 0, around)
            )
            chains = chains._replace(offsets=offsets)
        effects = redraw_effects(rng, plan, self.gaps.errors, draws, errors)
        draws = draws._replace(scales=draws.scales.times(chains.outside_sd), effects=effects)
        gaps, innovations = kept(moves.gaps(own_rng, draws, chains.mean, errors, others))
        return chains._replace(draws=draws._replace(gaps=gaps), innovations=innovations)

    def relate(self, rng: np.random.Generator, chains: Chains, moves: Moves) -> Chains:
        """New correlations and factors, given the innovations."""
        plan, split, old = self.plan, self.split, chains.draws._replace(scales=chains.own_scales)
        unweighted = split.kept(
            chains.innovations * (chains.outside_sd[:, None] / np.sqrt(old.precisions))[:, None]
        )
        table = split.kept(self._averaged(old, unweighted) + self.jitter).reshape(
            len(unweighted), *plan.shape, -1
        )
        covariances, raw = moves.covariances(rng, chains, table)
        correlations, precisions = covariances.correlations(self.directions, split), old.precisions
        if plan.prior.heavy_tails:
            # The covariances have scales of their own, which the typical series' unit variance takes out.
            variances = (unweighted**2 @ raw[..., None])[:, ~plan.absent, 0] / raw.shape[1]
            level = split.mean(np.median(variances, 1, keepdims=True))
            relative = old._replace(correlations=correlations, precisions=raw / level)
            precisions = with_sparse_periods(rng, plan, relative, unweighted)
            raw = precisions * level
        roots = np.sqrt(precisions)[:, None]
        path = split.total(correlations.projection(plan.ranks).mT @ unweighted) * roots
        outside_sd = _outside_sd(
            *split.total(_outside(unweighted * roots, correlations.loadings(plan.ranks), path))
        )
        innovations, path = (
            split.kept(unweighted * (roots / outside_sd[:, None, None])),
            path / outside_sd[:, None, None],
        )
        dynamics, scales = moves.dynamics(rng, old.dynamics, path), old.scales.times(outside_sd)
        mean = dynamics.draw_mean(rng, path)
        draws = Draws(old.setting, scales, correlations, dynamics, path, mean[..., -1], precisions, *old[-2:])
        return Chains(draws, covariances, raw, mean, innovations, outside_sd, chains.offsets)

    def _mean_errors(self) -> np.ndarray:
        weights = (self.table.probabilities * np.exp(-self.table.log_scales.T)).astype(np.float32)
        return np.array([weights[own] @ self.gaps.errors[:, own] for own in self.dense])

    def _averaged(self, draws: Draws, unweighted: np.ndarray) -> np.ndarray:
        """With each series' errors averaged over its settings, unless it has many gaps.

        The series draw their settings independently, and that noise would understate their correlation.
        """
        if not len(self.dense):
            return unweighted
        setting, averaged = draws.setting[:, self.dense], unweighted.copy()
        estimates = np.exp(self.table.log_scales[setting, self.dense]).astype(np.float32)
        change = estimates[..., None] * self.mean_errors - self.gaps.errors[setting, self.dense]
        averaged[:, self.dense] += change * np.exp(-draws.scales.log_sizes(self.covariates)[:, self.dense])
        return averaged

    def _implied_by_finer_series(self) -> np.ndarray:
        """(series, time): the errors of the series of sums and means, regressed on the others' in a short pilot run."""
        plan, rng, expected = self.plan, np.random.default_rng(0), np.zeros(self.plan.values.shape)
        coarse, count = np.flatnonzero(plan.widths > 1), PILOT_SWEEPS // 2
        for chains in islice(self.run(rng, self.start(rng, 2)), PILOT_SWEEPS, PILOT_SWEEPS + count):
            draws, fine = chains.draws, chains.innovations * (plan.widths == 1)[:, None]
            projection = draws.correlations.projection(plan.ranks)
            # The precision of Z, with the factors' covariance as it was along their path.
            moments = draws.path @ draws.path.mT / draws.path.shape[2] + NUGGET * np.eye(projection.shape[2])
            corner = (projection @ np.linalg.inv(moments) - projection)[:, coarse]
            among = draws.correlations.entries(coarse, inverse=True) + corner @ projection[:, coarse].mT
            cross = draws.correlations.solve(fine)[:, coarse] + corner @ (projection.mT @ fine)
            means = -np.linalg.solve(among, cross) / draws.multipliers(plan.volatility[0])[:, coarse]
            expected[coarse, 1:] += means.mean(0) / count
        return expected

    def _rough_innovations(self) -> np.ndarray:
        """(row, col, time): the signs of the errors, which no outlier disturbs, under the likeliest settings."""
        signs = np.sign(self.gaps.errors[self.likeliest, self.series]) * self.plan.scored[:, 1:]
        return signs.reshape(*self.plan.shape, -1).astype(float)

    def _unit(self, axes: np.ndarray, side: int) -> np.ndarray:
        return axes / np.sqrt(self.split.along(side).total((axes**2).sum(0)))


def work_of(plan: Plan) -> int:
    """Of one chain's sweep, in cells without gaps or links."""
    return work_on_tables(plan) + GAP_WORK * plan.split.total(len(plan.gaps))


def work_on_tables(plan: Plan) -> int:
    """The part of it that is done in long calls to NumPy. The gaps take many short ones."""
    return plan.split.total(plan.values.size + LINK_WORK * plan.bounds[0].size)


def _outside(
    innovations: np.ndarray, loadings: np.ndarray, path: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sum of squares that the factors leave, and the one that the correlations imply."""
    left, (series, periods) = innovations - loadings @ path, innovations.shape[1:]
    return np.vecdot(left, left).sum(1), periods * (series - (loadings**2).sum((1, 2)))


def _outside_sd(left: np.ndarray, implied: np.ndarray) -> np.ndarray:
    """A series' own scale covers all of its innovations, but the model's scale is that of the part outside the corner.

    Factors that are stronger than the correlations say would otherwise be counted twice.
    """
    return np.sqrt((left + PRIOR_CELLS) / (implied + PRIOR_CELLS))
