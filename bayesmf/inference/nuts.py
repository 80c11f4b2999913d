"""NumPyro's NUTS (Hoffman and Gelman 2014) on a model's smooth unknowns, between exact draws of the others."""

import threading
from collections.abc import Callable
from functools import lru_cache, partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from bayesmf.inference.scheme import NutsOptions, Scheme, Stage, Target, collect
from bayesmf.inference.settings import Posterior, Settings
from bayesmf.runtime.batches import Tree, joined, take
from bayesmf.runtime.compiling import compiled
from bayesmf.runtime.parallel import Client, ordered_map
from bayesmf.runtime.progress import Progress

# Under data that never change, a compiled call makes so many transitions.
AHEAD = 10
# By ArviZ's name: how to read it from a state, and how to combine the stages' values.
STATISTICS: dict[str, tuple[Callable, Callable]] = {
    "lp": (lambda state: -state.potential_energy, np.sum),
    "energy": (lambda state: state.energy, np.sum),
    "diverging": (lambda state: state.diverging, np.any),
    "n_steps": (lambda state: state.num_steps, np.sum),
    "tree_depth": (lambda state: int(state.num_steps).bit_length(), np.max),
    "acceptance_rate": (lambda state: state.accept_prob, np.mean),
    "step_size": (lambda state: state.adapt_state.step_size, np.min),
}


def run_nuts(scheme: Scheme, settings: Settings, bar: Progress, client: Client | None) -> Posterior:
    scheme.prepare(client is None)
    bar.restart("Sampling")
    parts = ordered_map(
        [partial(_run_chain, scheme, settings, k) for k in range(settings.chains)], bar, client, "chain"
    )
    draws, stats = joined([(part.draws, part.sample_stats) for part in parts])
    draws = scheme.completed(draws, settings.seed, bar)
    return Posterior(draws, settings.chains, parts[0].directions, stats, {})


def _run_chain(scheme: Scheme, settings: Settings, chain: int, bar: Progress) -> Posterior:
    rng = np.random.default_rng([settings.seed, chain])
    stages: list[NutsStage] = []
    stats: dict[str, list] = {name: [] for name in STATISTICS}

    def new_stage(target: Target) -> Stage:
        stages.append(NutsStage(target, settings.warmup))
        return stages[-1]

    def record() -> None:
        for name, (read, _) in STATISTICS.items():
            stats[name].append([read(stage.state) for stage in stages])

    draws = collect(scheme.chain(rng, new_stage), settings, bar, record)
    combined = {name: combine(stats[name], axis=1)[None] for name, (_, combine) in STATISTICS.items()}
    return Posterior(draws, 1, scheme.directions, combined, {})


class NutsStage(Stage):
    is_exact = True

    def __init__(self, target: Target, warmup: int) -> None:
        with _KERNELS:
            begin, self.transitions = _kernel(target.potential, warmup, target.options)
            self.differentiated = target.differentiated()
        self.state: HMCState = begin(target.start, target.variances + 0 * target.start, *target.data)
        self.ahead: list[HMCState] = []
        self._given(target.data)

    def move(self, rng: np.random.Generator, *data: Tree) -> np.ndarray:
        if data:
            self._given(data)
        if not self.ahead:
            keys = rng.integers(2**32, size=(1 if data else AHEAD, 2), dtype=np.uint32)
            states = self.transitions(self.state, keys, *self.data)
            self.ahead = [take(states, index) for index in range(len(keys))]
        self.state = self.ahead.pop(0)
        return self.state.z

    def _given(self, data: tuple[Tree, ...]) -> None:
        energy, gradient = self.differentiated(self.state.z, *data)
        self.data, self.state = data, self.state._replace(potential_energy=energy, z_grad=gradient)

    def place(self, vector: np.ndarray) -> None:
        self.state = self.state._replace(z=vector)


_KERNELS = threading.Lock()  # or each chain's thread would compile its own


@lru_cache(4)
def _kernel(potential: Callable[..., Array], warmup: int, options: NutsOptions) -> tuple[Callable, Callable]:
    """Compiled functions that take the data as arguments, so that all chains and a second fit share them."""
    begin, advance = hmc(potential_fn_gen=lambda *data: lambda vector: potential(vector, *data))

    def first_state(start: Array, variances: Array, *data: Tree) -> HMCState:
        # The stage fills in the energy and its gradient, so they need no compiling here.
        point, key = ParamInfo(start, 0 * start[0], 0 * start), jnp.zeros(2, np.uint32)
        fixed = {
            "inverse_mass_matrix": variances,
            "trajectory_length": None,
            "model_args": data,
            "rng_key": key,
        }
        return begin(point, warmup, **fixed, **options._asdict())

    def transitions(state: HMCState, keys: Array, *data: Tree) -> HMCState:
        def step(state: HMCState, key: Array) -> tuple[HMCState, HMCState]:
            state = advance(state._replace(rng_key=key), data)
            return state, state

        return lax.scan(step, state, keys)[1]

    return compiled(first_state), compiled(transitions)
