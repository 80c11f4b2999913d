"""Stochastic variational inference by natural gradients (Khan and Rue 2023), for a `Scheme`.

The smooth unknowns get a normal guide that is independent in the scheme's coordinates. All others are drawn from their
conditionals given the guide's draw, as in Loaiza-Maya, Smith, Nott and Danaher (2022).
"""

import numpy as np
import scipy

from bayesmf.inference.scheme import Scheme, Stage, Target, collect, gains
from bayesmf.inference.settings import Posterior, Settings
from bayesmf.runtime.batches import Tree
from bayesmf.runtime.parallel import Client
from bayesmf.runtime.progress import Progress

# The step size falls to the next of these whenever a round of steps gains less than its standard error.
STEP_SIZES = (0.1, 0.03)
ROUND, MOST_ROUNDS = 60, 100
# In the guide's standard deviations. A steeper slope comes from a draw far out, where the density is not near normal.
STEEPEST = 3.0
# So many draws give the importance weights.
WEIGHED_DRAWS = 250


def run_svi(scheme: Scheme, settings: Settings, bar: Progress, client: Client | None) -> Posterior:
    stages: list[SviStage] = []

    def new_stage(target: Target) -> Stage:
        stages.append(SviStage(target))
        return stages[-1]

    scheme.prepare(True)
    bar.restart("Optimising")
    rng, count = np.random.default_rng(settings.seed), settings.chains * settings.draws
    chain = scheme.chain(rng, new_stage)
    while not stages or any(stage.is_learning for stage in stages):
        next(chain)
        bar.advance(1)
    bar.restart("Drawing", count)
    draws = collect(chain, settings._replace(warmup=0, draws=count, chains=1), bar)
    steps = max(len(stage.elbo) for stage in stages)
    report = {
        "elbo": np.sum(
            [np.pad(stage.elbo, (0, steps - len(stage.elbo)), "mean", stat_length=ROUND) for stage in stages],
            0,
        ),
        "pareto_k": pareto_k(
            np.sum([stage.log_weights(rng, min(count, WEIGHED_DRAWS)) for stage in stages], 0)
        ),
        "converged": not any(stage.step_sizes for stage in stages),
    }
    return Posterior(scheme.completed(draws, settings.seed, bar), 1, scheme.directions, {}, report)


class SviStage(Stage):
    """A move takes a step at the last draw, given which the ``data`` were drawn, and then makes a new draw.

    The guide is (mean, log sd). A round ends at its average, which removes most of the noise.
    """

    guide: np.ndarray
    total: np.ndarray  # of the round's later guides

    def __init__(self, target: Target) -> None:
        self.data, self.differentiated = target.data, target.differentiated()
        self.step_sizes, self.is_learning = list(STEP_SIZES), True
        self.elbo: list[float] = []
        centre = target.start if target.centre is None else target.centre
        self.normal = np.zeros(len(centre))
        self._begin_round(np.stack([centre, 0 * centre]))

    def move(self, rng: np.random.Generator, *data: Tree) -> np.ndarray:
        self.data = data or self.data
        if self.is_learning:
            elbo, step = self._elbo_at(self.normal)
            if np.isfinite(elbo) and np.isfinite(step).all():  # not outside the stable region
                self.guide = self.guide + self.step_sizes[0] * step
            self.total += self.guide * (len(self.elbo) % ROUND >= ROUND // 4)
            self.elbo.append(elbo)
            if len(self.elbo) % ROUND == 0:
                if len(self.elbo) > ROUND and not gains(*np.reshape(self.elbo[-2 * ROUND :], (2, ROUND))):
                    self.step_sizes.pop(0)
                self._begin_round(self.total / (ROUND - ROUND // 4))
                self.is_learning = bool(self.step_sizes) and len(self.elbo) < ROUND * MOST_ROUNDS
        self.normal = rng.standard_normal(len(self.normal))
        return self._vector(self.normal)

    def log_weights(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The importance weights of new draws, given the latest data. One outside the stable region has none."""
        return np.array([self._elbo_at(rng.standard_normal(len(self.normal)))[0] for _ in range(count)])

    def _begin_round(self, guide: np.ndarray) -> None:
        self.guide, self.total = guide, 0 * guide

    def _vector(self, normal: np.ndarray) -> np.ndarray:
        return self.guide[0] + np.exp(self.guide[1]) * normal

    def _elbo_at(self, normal: np.ndarray) -> tuple[float, np.ndarray]:
        """One draw's estimate of the ELBO, or NaN; and of its natural gradient.

        The slope is that of the log weight, and so has no noise where the guide is exact (Roeder et al. 2017).
        """
        energy, gradient = self.differentiated(self._vector(normal), *self.data)
        log_guide = -(self.guide[1] + (normal**2 + np.log(2 * np.pi)) / 2).sum()
        if not np.isfinite(energy):
            return np.nan, np.zeros_like(self.guide)
        sd = np.exp(self.guide[1])
        slope = np.clip(normal - sd * gradient, -STEEPEST, STEEPEST)
        return float(-energy - log_guide), np.stack([sd * slope, slope * normal / 2])


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of a generalised Pareto law fitted to the largest importance weights. NaN stands for a weight of zero.

    It is the diagnostic of Yao, Vehtari, Simpson and Gelman (2018), by Zhang and Stephens's (2009) estimator with the
    prior of Vehtari et al. (2024). As in ArviZ, which is slow to import, it is infinite for a tail of under 5 weights.
    """
    count, finite = len(log_weights), np.sort(log_weights[np.isfinite(log_weights)])
    size = int(np.ceil(min(count / 5, 3 * np.sqrt(count))))
    weights = np.pad(np.exp(finite - finite[-1:]), (size + 1, 0))[-size - 1 :]
    excess = weights - max(weights[0], np.finfo(float).tiny)
    if (size := len(excess := excess[excess > 0])) < 5:
        return float("inf")
    # The posterior mean of shape / scale, on a grid of its prior's quantiles, under the profile likelihood.
    points = 30 + int(np.sqrt(size))
    spread = np.sqrt(points / (np.arange(points) + 0.5)) - 1
    ratios = spread / (3 * excess[int(size / 4 + 0.5) - 1]) - 1 / excess[-1]
    shapes = np.log1p(ratios[:, None] * excess).mean(1)
    ratio = scipy.special.softmax(size * (np.log(ratios / shapes) - shapes)) @ ratios
    return float((np.log1p(ratio * excess).sum() + 10 * 0.5) / (size + 10))  # the prior is 10 weights at 0.5
