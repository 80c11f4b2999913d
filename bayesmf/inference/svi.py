"""NumPyro's SVI (Kucukelbir et al. 2017).

The guide is normal, with the Laplace metric's correlations and its own means and scales.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy
from jax import Array, lax
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.svi import SVIState

from bayesmf.core.parameters import State
from bayesmf.core.problem import Problem
from bayesmf.inference import laplace
from bayesmf.inference.laplace import Metric
from bayesmf.inference.mode import find_mode
from bayesmf.inference.settings import Posterior, Settings
from bayesmf.runtime.compiling import compiled
from bayesmf.runtime.progress import progress_bar
from bayesmf.runtime.threads import in_threads

# The step size falls to the next of these whenever a round of steps gains less than its standard error.
STEP_SIZES = (0.05, 0.02, 0.008)
ROUND = 200
MOST_ROUNDS = 50


def run_svi(guesses: list[State], problem: Problem, settings: Settings, progress: bool) -> Posterior:
    rng = np.random.default_rng(settings.seed)
    with progress_bar("Optimising", None, progress) as bar:
        begin, _ = find_mode(guesses, problem)
        metric, problem = laplace.laplace_metric(begin), begin.problem
        guide: dict[str, Any] = {name: np.zeros(laplace.dimension(metric)) for name in ("loc", "log_scale")}
        sizes = list(STEP_SIZES)
        trace: list[Any] = []
        while sizes and len(trace) < MOST_ROUNDS:
            key = rng.integers(2**32, size=2, dtype=np.uint32)
            guide, elbo = _optimise(guide, np.float64(sizes[0]), key, metric, problem)
            trace.append(elbo)
            bar.advance(ROUND)
            if len(trace) > 1 and not gains(*trace[-2:]):
                sizes.pop(0)
    z, log_weights = _draw(guide, metric, problem, settings.chains * settings.draws, rng)
    report = {"elbo": np.concatenate(trace), "pareto_k": pareto_k(log_weights), "converged": not sizes}
    draws = laplace.complete_draws(z, metric, problem, settings.seed, progress)
    return Posterior(draws, 1, problem.prior.directions, {}, report)


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of a generalised Pareto law fitted to the largest importance weights; NaN if they are too few.

    It is the diagnostic of Yao, Vehtari, Simpson and Gelman (2018).
    """
    size = int(min(len(log_weights) / 5, 3 * np.sqrt(len(log_weights))))
    if size < 10:
        return float("nan")
    largest = np.sort(log_weights)[-size - 1 :]
    excess = np.expm1(np.minimum(largest[1:] - largest[0], 300))
    return float(scipy.stats.genpareto.fit(excess / np.median(excess), 0.5, floc=0, scale=1)[0])


def gains(before: np.ndarray, after: np.ndarray) -> bool:
    before, after = before[np.isfinite(before)], after[np.isfinite(after)]
    if min(len(before), len(after)) < 2:
        return True
    return bool(after.mean() - before.mean() > np.sqrt(after.var() / len(after) + before.var() / len(before)))


def _draw(
    guide: dict[str, np.ndarray], metric: Metric, problem: Problem, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """From the guide cut to the stable region, with the log importance weights."""
    metric, problem = jax.device_put((metric, problem))

    def one(rng: np.random.Generator) -> tuple[np.ndarray, float]:
        z, value, _ = laplace.finite_point(metric, problem, rng, guide["loc"], np.exp(guide["log_scale"]))
        return z, -value + (((z - guide["loc"]) * np.exp(-guide["log_scale"])) ** 2).sum() / 2

    z, log_weights = zip(*in_threads(one, rng.spawn(count)), strict=True)
    return np.array(z), np.array(log_weights)


@compiled
def _optimise(
    start: dict[str, Array], step_size: Array, key: Array, metric: Metric, problem: Problem
) -> tuple[dict[str, Array], Array]:
    """A round of steps. Returns the guide averaged over it, which removes most of the gradients' noise."""

    def model() -> None:
        z = numpyro.sample("z", dist.ImproperUniform(dist.constraints.real_vector, (), start["loc"].shape))
        numpyro.factor("log_posterior", -laplace.potential(z, metric, problem))

    def guide() -> None:
        loc, log_scale = (numpyro.param(name, start[name]) for name in ("loc", "log_scale"))
        numpyro.sample("z", dist.Normal(loc, jnp.exp(log_scale)).to_event(1))

    svi = SVI(model, guide, numpyro.optim.ClippedAdam(step_size), Trace_ELBO())

    def step(state: SVIState, _: None) -> tuple[SVIState, tuple[dict[str, Array], Array]]:
        state, loss = svi.stable_update(state)  # skips a draw outside the stable region
        return state, (svi.get_params(state), -loss)

    _, (guides, elbo) = lax.scan(step, svi.init(key), length=ROUND)
    return jax.tree.map(lambda values: values[ROUND // 4 :].mean(0), guides), elbo
