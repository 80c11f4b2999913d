"""The scales, the volatility's exponents and the tails, given the series' standardised errors.

It takes the errors (chain, series, time) as independent Student variates. Nothing in it is conjugate but the pooling of
the scales, so both engines use Fisher scoring: Gibbs for its proposals (Gamerman 1997), and SVI for its normal guide,
whose natural gradient that is (Khan and Rue 2023).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma, gammaln, stdtr, stdtrit, zeta

from bayesmf.models.components.scales import (
    EXPONENT_MEANS,
    EXPONENT_SD,
    HEAVIEST_TAIL,
    NORMAL_TAIL,
    SPREAD_RATE,
    SPREAD_SHAPE,
    ScalePrior,
    Scales,
)
from bayesmf.models.laws import Law
from bayesmf.models.randomness import ClimbingGenerator, accepts, move_locally
from bayesmf.runtime.split import WHOLE, Split
from bayesmf.statespace.truncated import cut_normal

# The likelihood's ridge: heavier tails go with scales that are lower by so much for each unit of 1 / df.
RIDGE = 0.85
# A guide's 1 / df stays above this, below which rounding spoils its derivative.
LIGHTEST_TAIL = 1e-3
# The longest scoring steps: of a level, an exponent and 1 / df.
LEVEL_STEP, EXPONENT_STEP, TAIL_STEP = 1.0, 0.3, 0.1
# In its standard deviations, a normal of 1 / df lies no further beyond the bounds, so that it has mass within them.
FAR = 5.0
LEAST_INFORMATION = 0.25
# Proposals are Student. Under normal ones a chain that is far from the mode would stick there.
PROPOSAL_DF = 10
CLIMBING_STEPS = 8


class ScaleGuide(NamedTuple):
    """Independent normal distributions, of which that of the tails is cut at its bounds."""

    level: np.ndarray  # (series,): where the ridge has normal tails
    level_precision: np.ndarray
    exponents: np.ndarray
    exponent_precision: np.ndarray  # (2, 2)
    tail: np.ndarray
    tail_precision: np.ndarray


class _Point(NamedTuple):
    """A place in the sampler's coordinates, and what it has worked out there. The chains are on the first axis."""

    level: np.ndarray  # (series,): the mean over time of the log size
    exponents: np.ndarray
    tail: np.ndarray  # 1 / df
    squares: np.ndarray  # (series, time): of the errors, divided by those of the volatility about the level
    shares: np.ndarray  # (series, time): z² / (df + z²), for the standardised errors z
    logs: np.ndarray  # (series,): the sum of log(1 + z² / df)
    density: np.ndarray  # (series,): the log likelihood, and the log prior of the scale
    slope: np.ndarray  # (series,): its derivative in the level
    curvature: np.ndarray  # (series,): minus its second derivative


class ScaleSampler:
    """A series' *level* is the mean of its log size over time, of which the exponents are nearly independent."""

    def __init__(
        self, prior: ScalePrior, covariates: np.ndarray, scored: np.ndarray, split: Split = WHOLE
    ) -> None:
        self.prior, self.counts, self.split = prior, scored.sum(1), split
        self.means = (covariates * scored).sum(2) / np.maximum(self.counts, 1)
        self.centred = split.kept(((covariates - self.means[..., None]) * scored).astype(np.float32))
        cross = np.einsum("ant,bnt->ab", self.centred, self.centred, dtype=float)
        # These are of all series.
        self.cross, self.cross_of_means, self.count = split.total(
            (cross, self.means @ self.means.T, self.counts.sum())
        )
        self.series = split.whole(len(self.counts))

    def start(self, rng: np.random.Generator, errors: np.ndarray) -> Scales:
        """Each chain climbs from a draw of the prior."""
        chains, prior = len(errors), self.prior
        exponents = prior.volatile * rng.normal(EXPONENT_MEANS, EXPONENT_SD / 2, (chains, 2))
        tail = rng.uniform(0.05, 0.3, chains) if prior.heavy_tails else np.full(chains, NORMAL_TAIL)
        sizes = (np.abs(errors).sum(2) + 1e-6 + (self.counts == 0)) / np.maximum(self.counts, 1)
        log_scale = np.log(sizes) - exponents @ self.means
        mean = self.split.mean(log_scale.mean(1))
        if prior.law is not None:  # a chain must start where its prior allows
            mean = mean.clip(*np.log(prior.law.quantiles[::2]))
        scales = Scales(log_scale, mean, np.ones(chains), exponents, tail)
        for _ in range(CLIMBING_STEPS):
            scales = self.draw(rng, self.guide_from(scales, errors)[0], scales)
        return scales

    def step(self, rng: np.random.Generator, scales: Scales, errors: np.ndarray) -> Scales:
        """By Metropolis. A move of the tails takes the levels along the ridge."""
        point = self._move_levels(self.split.own(rng), scales, self._point_of(scales, errors))
        if self.prior.volatile:
            point = self._move_exponents(rng, scales, point, errors)
        level, tail = point.level, point.tail
        if self.prior.heavy_tails:
            level, tail = self._move_tail(rng, scales, point)
        return self._pooled(rng, scales, level, point.exponents, tail)

    def guide_from(self, scales: Scales, errors: np.ndarray) -> tuple[ScaleGuide, np.ndarray]:
        """The guide after a whole natural-gradient step from these ``scales``; and their log density."""
        point = self._point_of(scales, errors)
        level, level_precision = self._level_scoring(point)
        guide = ScaleGuide(
            level + RIDGE * point.tail[:, None],
            level_precision,
            *self._exponent_scoring(scales, point),
            *self._tail_scoring(scales, point),
        )
        constants = np.log(np.pi) * self.count + self.series * np.log(scales.log_scale_variance)
        return guide, self._log_density(point) - constants / 2

    def draw(self, rng: np.random.Generator, guide: ScaleGuide, pool: Scales) -> Scales:
        """One for each draw of the ``pool``, whose mean and variance are then drawn from their conditionals."""
        count, tail = len(pool.inverse_df), pool.inverse_df
        root = np.linalg.cholesky(np.linalg.inv(guide.exponent_precision))
        exponents = self.prior.volatile * (
            guide.exponents + (root @ rng.standard_normal((count, 2, 1)))[..., 0]
        )
        if self.prior.heavy_tails:
            sd = guide.tail_precision**-0.5
            lower, upper = ((bound - guide.tail) / sd for bound in (LIGHTEST_TAIL, HEAVIEST_TAIL))
            tail = guide.tail + sd * cut_normal(rng.random(count), lower, upper)
        level = self.split.own(rng).standard_normal((count, len(self.counts))) / np.sqrt(
            guide.level_precision
        )
        level = self.split.kept(guide.level + level - RIDGE * tail[:, None])
        return self._pooled(rng, pool, level, exponents, tail)

    def entropy(self, guide: ScaleGuide) -> np.ndarray:
        """Up to a constant."""
        exponents = self.prior.volatile * np.linalg.slogdet(guide.exponent_precision)[1]
        tail = self.prior.heavy_tails * np.log(guide.tail_precision)
        return -(self.split.total(np.log(guide.level_precision).sum(1)) + exponents + tail) / 2

    def log_weights(
        self, rng: np.random.Generator, scales: Scales, errors: np.ndarray, count: int
    ) -> np.ndarray:
        """(draw, series): the importance weights of each level's guide, given the rest of one draw.

        Each is relative to the weight of its guide's mean, so that the series can be pooled.
        """
        start = self._point_of(scales, errors)
        level, precision = self._level_scoring(start)

        def density(normal: np.ndarray | float) -> np.ndarray:
            moved = level + normal / np.sqrt(precision)
            return (
                self._point(scales, moved, start.exponents, start.tail, start.squares).density[0]
                + normal**2 / 2
            )

        return np.array([density(own) for own in rng.standard_normal((count, len(self.counts)))]) - density(
            0.0
        )

    def _point_of(self, scales: Scales, errors: np.ndarray) -> _Point:
        exponents = scales.volatility_exponents.copy()
        level, squares = (
            scales.log_noise_scale + exponents @ self.means,
            errors**2 * self._divisors(exponents),
        )
        return self._point(scales, level, exponents, scales.inverse_df, squares)

    def _point(
        self, pool: Scales, level: np.ndarray, exponents: np.ndarray, tail: np.ndarray, squares: np.ndarray
    ) -> _Point:
        """Of ``pool`` it takes only the mean and the variance of the log scales, as do the moves."""
        shares = squares * (tail[:, None] * np.exp(-2 * level)).astype(np.float32)[..., None]
        df, variance = 1 / tail[:, None], pool.log_scale_variance[:, None]
        away = level - exponents @ self.means - pool.log_scale_mean[:, None]
        constant, logs = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(df) / 2, np.log1p(shares).sum(2)
        density = self.counts * (constant - level) - (df + 1) / 2 * logs - away**2 / (2 * variance)
        shares /= 1 + shares
        total = shares.sum(2)
        slope = (df + 1) * total - self.counts - away / variance
        curvature = 2 * (df + 1) * (total - np.vecdot(shares, shares)) + 1 / variance
        return _Point(
            level, exponents, tail, *self.split.kept((squares, shares)), logs, density, slope, curvature
        )

    def _log_density(self, point: _Point) -> np.ndarray:
        away = self.prior.volatile * (point.exponents - EXPONENT_MEANS) / EXPONENT_SD
        return self.split.total(point.density.sum(1)) - (away**2).sum(1) / 2

    def _level_scoring(self, point: _Point) -> tuple[np.ndarray, np.ndarray]:
        """Where Newton's step leads, and the precision. The next two give the same for a scoring step.

        Far from the mode the density is nearly straight, so the precision is at least a share of Fisher's.
        """
        precision = np.maximum(
            point.curvature, LEAST_INFORMATION * self.counts * _information(point.tail)[:, None]
        )
        return point.level + np.clip(point.slope / precision, -LEVEL_STEP, LEVEL_STEP), precision

    def _exponent_scoring(self, pool: Scales, point: _Point) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = pool.log_scale_mean[:, None], pool.log_scale_variance[:, None]
        precision = _information(point.tail)[:, None, None] * self.cross + np.eye(2) / EXPONENT_SD**2
        precision += self.cross_of_means / variance[..., None]
        slope = point.shares.reshape(len(mean), -1) @ self.centred.reshape(2, -1).T
        slope = slope * (1 / point.tail + 1)[:, None]
        slope += (point.level - point.exponents @ self.means - mean) / variance @ self.means.T
        slope = self.split.total(slope) - (point.exponents - EXPONENT_MEANS) / EXPONENT_SD**2
        step = np.linalg.solve(precision, slope[..., None])[..., 0]
        return point.exponents + step.clip(-EXPONENT_STEP, EXPONENT_STEP), precision

    def _tail_scoring(self, pool: Scales, point: _Point) -> tuple[np.ndarray, np.ndarray]:
        """Along the ridge, by the information matrix of Lange, Little and Taylor (1989)."""
        if not self.prior.heavy_tails:
            return point.tail, np.ones(len(point.tail))
        df, count = 1 / point.tail, self.count
        shares, logs, slope = self.split.total(
            tuple(own.sum(1, dtype=float) for own in (point.shares.sum(2), point.logs, point.slope))
        )
        constant = digamma((df + 1) / 2) - digamma(df / 2) - 1 / df
        by_df = (count * constant - logs + (df + 1) / df * shares) / 2
        df = df.clip(max=1 / LIGHTEST_TAIL)
        own = (zeta(2, df / 2) - zeta(2, (df + 1) / 2)) / 4 - (df + 5) / (2 * df * (df + 1) * (df + 3))
        each = df**4 * own - 4 * RIDGE * df**2 / ((df + 1) * (df + 3)) + RIDGE**2 * _information(point.tail)
        precision = count * each + RIDGE**2 * self.series / pool.log_scale_variance
        step = (-by_df / point.tail**2 - RIDGE * slope) / precision
        sd = precision**-0.5
        step = step.clip(-(reach := np.maximum(TAIL_STEP, FAR * sd)), reach)
        return (point.tail + step).clip(-FAR * sd, HEAVIEST_TAIL + FAR * sd), precision

    def _move_levels(self, rng: np.random.Generator, pool: Scales, old: _Point) -> _Point:
        """Each series by itself."""
        centre, precision = self._level_scoring(old)
        level = centre + rng.standard_t(PROPOSAL_DF, centre.shape) / np.sqrt(precision)
        new = self._point(pool, level, old.exponents, old.tail, old.squares)
        back = _proposal_density(old.level, *self._level_scoring(new)) - _proposal_density(
            level, centre, precision
        )
        return _merged(old, new, _accepts(rng, new.density - old.density, back))

    def _move_exponents(
        self, rng: np.random.Generator, pool: Scales, old: _Point, errors: np.ndarray
    ) -> _Point:
        centre, precision = self._exponent_scoring(pool, old)
        root, widths = (
            np.linalg.cholesky(precision).mT,
            rng.chisquare(PROPOSAL_DF, (len(centre), 1)) / PROPOSAL_DF,
        )
        forth = rng.standard_normal(centre.shape) / np.sqrt(widths)
        proposal = centre + np.linalg.solve(root, forth[..., None])[..., 0]
        new = self._point(pool, old.level, proposal, old.tail, errors**2 * self._divisors(proposal))
        back = (root @ (old.exponents - self._exponent_scoring(pool, new)[0])[..., None])[..., 0]
        ratio = (PROPOSAL_DF + np.vecdot(forth, forth)) / (PROPOSAL_DF + np.vecdot(back, back))
        gain = self._log_density(new) - self._log_density(old)
        return _merged(old, new, _accepts(rng, gain, (PROPOSAL_DF + 2) / 2 * np.log(ratio)))

    def _move_tail(
        self, rng: np.random.Generator, pool: Scales, old: _Point
    ) -> tuple[np.ndarray, np.ndarray]:
        """The new levels and 1 / df. The proposal is cut at the prior's bounds."""

        def bounds(centre: np.ndarray, precision: np.ndarray) -> np.ndarray:
            return stdtr(PROPOSAL_DF, (np.c_[[NORMAL_TAIL, HEAVIEST_TAIL]] - centre) * np.sqrt(precision))

        def density(tail: np.ndarray, *proposal: np.ndarray) -> np.ndarray:
            return _proposal_density(tail, *proposal) - np.log(np.ptp(bounds(*proposal), axis=0))

        centre, precision = self._tail_scoring(pool, old)
        tail = centre + stdtrit(PROPOSAL_DF, rng.uniform(*bounds(centre, precision))) / np.sqrt(precision)
        tail = tail.clip(NORMAL_TAIL, HEAVIEST_TAIL)  # against rounding
        new = self._point(
            pool, old.level - RIDGE * (tail - old.tail)[:, None], old.exponents, tail, old.squares
        )
        back = density(old.tail, *self._tail_scoring(pool, new)) - density(tail, centre, precision)
        moves = _accepts(rng, self.split.total((new.density - old.density).sum(1)), back)
        return np.where(moves[:, None], new.level, old.level), np.where(moves, new.tail, old.tail)

    def _divisors(self, exponents: np.ndarray) -> np.ndarray:
        flat = (-2 * exponents).astype(np.float32) @ self.centred.reshape(2, -1)
        return np.exp(flat, out=flat).reshape(len(exponents), *self.centred.shape[1:])

    def _pooled(
        self,
        rng: np.random.Generator,
        old: Scales,
        level: np.ndarray,
        exponents: np.ndarray,
        tail: np.ndarray,
    ) -> Scales:
        """The log scales' mean is normal, unless its prior is the user's. Their variance is inverse gamma."""
        log_scale = self.split.kept(level - exponents @ self.means)
        chains, series, prior, variance = len(level), self.series, self.prior, old.log_scale_variance
        total, squares = self.split.total((log_scale.sum(1), np.vecdot(log_scale, log_scale)))
        if prior.law is None:
            precision = series / variance + prior.log_sd**-2
            centre = (total / variance + prior.log_mean / prior.log_sd**2) / precision
            mean = centre + rng.standard_normal(chains) / np.sqrt(precision)
        else:
            mean = _move_mean(rng, old.log_scale_mean, total / series, variance / series, prior.law)
        rate = SPREAD_RATE + (squares - mean * (2 * total - series * mean)) / 2
        variance = rate / rng.standard_gamma(SPREAD_SHAPE + series / 2, chains)
        return Scales(log_scale, mean, variance, exponents, tail)


def _move_mean(
    rng: np.random.Generator, mean: np.ndarray, average: np.ndarray, variance: np.ndarray, law: Law
) -> np.ndarray:
    """``p(mean | rest) ∝ N(average; mean, variance) × law(exp(mean)) exp(mean)``."""
    nodes, logs = np.log(law.table[0]), law.table[1]

    def log_density(candidates: np.ndarray) -> np.ndarray:
        own = candidates[..., 0]
        fit = -((own - average[:, None]) ** 2) / (2 * variance[:, None])
        return fit + own + np.interp(own, nodes, logs, -np.inf, -np.inf)

    step = 2 * (1 / variance + law.log_spread**-2) ** -0.5
    return move_locally(rng, mean[:, None], log_density, step[:, None, None])[:, 0]


def _proposal_density(value: np.ndarray, centre: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Its log, up to a constant."""
    return (
        np.log(precision) - (PROPOSAL_DF + 1) * np.log1p(precision * (value - centre) ** 2 / PROPOSAL_DF)
    ) / 2


def _accepts(rng: np.random.Generator, gain: np.ndarray, proposals: np.ndarray) -> np.ndarray:
    """From the log ratios of the densities and of the ``proposals``. EM climbs the density alone."""
    return accepts(rng, gain if isinstance(rng, ClimbingGenerator) else gain + proposals)


def _information(tail: np.ndarray) -> np.ndarray:
    """Fisher's, of one Student variate about its log scale."""
    return 2 / (1 + 3 * tail)


def _merged(old: _Point, new: _Point, moves: np.ndarray) -> _Point:
    """``old`` is overwritten where it ``moves``, since the tables are too large to copy."""
    for kept, proposed in zip(old, new, strict=True):
        if kept is not proposed:
            kept[moves] = proposed[moves]
    return old
