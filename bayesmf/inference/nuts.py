"""NumPyro's NUTS (Hoffman and Gelman 2014) on the marginal model, in the Laplace metric."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer import NUTS
from numpyro.infer.hmc import HMCState
from numpyro.infer.util import ParamInfo

from bayesmf.core.parameters import State
from bayesmf.core.problem import Problem
from bayesmf.inference import laplace
from bayesmf.inference.laplace import Metric
from bayesmf.inference.mode import find_mode
from bayesmf.inference.settings import Posterior, Settings
from bayesmf.runtime.compiling import compiled
from bayesmf.runtime.parallel import ordered_map
from bayesmf.runtime.progress import Progress, progress_bar

BATCH = 10
MOST_TREE_DEPTH = 8
TARGET_ACCEPTANCE = 0.85


def run_nuts(
    guesses: list[State], problem: Problem, settings: Settings, progress: bool, client: Any = None
) -> Posterior:
    total = settings.warmup + settings.draws
    with progress_bar("Starting", settings.chains * total, progress) as bar:
        begin, _ = find_mode(guesses, problem)
        metric, problem = laplace.laplace_metric(begin), begin.problem
        bar.restart("Sampling")
        _kernel(settings.warmup)  # before any threads, or each would make its own
        tasks = [partial(_run_chain, metric, problem, settings, chain) for chain in range(settings.chains)]
        chains = ordered_map(tasks, bar, client, "chain")
    stats = jax.tree.map(lambda *parts: np.stack(parts), *chains)
    stats["tree_depth"] = np.log2(stats["n_steps"]).astype(int) + 1
    draws = laplace.complete_draws(np.concatenate(stats.pop("z")), metric, problem, settings.seed, progress)
    return Posterior(draws, settings.chains, problem.prior.directions, stats, {})


def _run_chain(
    metric: Metric, problem: Problem, settings: Settings, chain: int, bar: Progress
) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(settings.seed).spawn(settings.chains)[chain]
    (begin, advance), total = _kernel(settings.warmup), settings.warmup + settings.draws
    key, on_device = rng.integers(2**32, size=2, dtype=np.uint32), jax.device_put((metric, problem))
    state, batches = begin(*laplace.finite_point(metric, problem, rng), key), []
    for first in range(0, total, BATCH):
        state, batch = advance(state, *on_device)
        batches.append(batch)
        bar.advance(min(BATCH, total - first))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[settings.warmup : total], *batches)


@cache
def _kernel(warmup: int) -> tuple[Callable[..., HMCState], Callable[..., tuple[HMCState, dict[str, Array]]]]:
    """Compiled functions that take the problem as an argument, so that a second fit reuses them."""

    def initialise(
        potential: Callable[[Array], Array], point: ParamInfo, key: Array
    ) -> tuple[NUTS, HMCState]:
        kernel = NUTS(
            potential_fn=potential,
            step_size=0.25,
            adapt_mass_matrix=False,
            target_accept_prob=TARGET_ACCEPTANCE,
            max_tree_depth=MOST_TREE_DEPTH,
        )
        return kernel, kernel.init(key, warmup, point)

    def begin(z: Array, value: Array, gradient: Array, key: Array) -> HMCState:
        state = initialise(jnp.sum, ParamInfo(z, value, gradient), key)[1]
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=jnp.result_type(leaf)), state)

    def advance(state: HMCState, metric: Metric, problem: Problem) -> tuple[HMCState, dict[str, Array]]:
        point = ParamInfo(state.z, state.potential_energy, state.z_grad)
        kernel, _ = initialise(
            partial(laplace.potential, metric=metric, problem=problem), point, state.rng_key
        )

        def step(state: HMCState, _: Any) -> tuple[HMCState, dict[str, Array]]:
            state = kernel.sample(state, (), {})
            return state, {
                "z": state.z,
                "lp": -state.potential_energy,
                "energy": state.energy,
                "diverging": state.diverging,
                "n_steps": state.num_steps,
                "acceptance_rate": state.accept_prob,
                "step_size": state.adapt_state.step_size,
            }

        return lax.scan(step, state, length=BATCH)

    return compiled(begin), compiled(advance)
