"""What NUTS, SVI and EM need of a model, so that each is written once.

A model's unknowns are of two kinds. Smooth ones are moved by a `Stage`, which is the engine's own. The others are
paths, gaps, weights and discrete settings, whose conditionals are known, and every engine draws those as Gibbs does.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from bayesmf.inference.settings import Settings, check_memory
from bayesmf.models.anchor import Directions
from bayesmf.runtime.batches import Tree
from bayesmf.runtime.compiling import compiled
from bayesmf.runtime.progress import Progress

Kept = TypeVar("Kept")
# From a vector and the data to a potential and its gradient.
ValueAndGradient = Callable[..., tuple[np.ndarray, np.ndarray]]


class NutsOptions(NamedTuple):
    """NumPyro's."""

    step_size: float
    max_tree_depth: int
    target_accept_prob: float = 0.8
    adapt_mass_matrix: bool = True


class Target(NamedTuple):
    """The density ``exp(-potential(vector, *data))`` of an unconstrained vector. Its data may change at every move."""

    potential: Callable[..., Array]
    start: np.ndarray
    data: tuple[Tree, ...]
    options: NutsOptions
    variances: np.ndarray | float = 1.0  # a first mass matrix
    centre: np.ndarray | None = None  # where SVI's guide starts, if not at the start
    # If the model has compiled it already. Compiling a gradient is much of an engine's wait.
    value_and_gradient: ValueAndGradient | None = None

    def differentiated(self) -> ValueAndGradient:
        return self.value_and_gradient or _differentiated(self.potential)


@lru_cache(4)
def _differentiated(potential: Callable[..., Array]) -> Callable:
    def value_and_gradient(vector: Array, *data: Tree) -> tuple[Array, Array]:
        return jax.value_and_grad(potential)(vector, *data)

    return compiled(value_and_gradient)


class Stage(ABC):
    # Whether it keeps the posterior, so that other moves may change its vector in between.
    is_exact = False
    # Whether it is still fitting a guide, so that its draws are not kept.
    is_learning = False

    @abstractmethod
    def move(self, rng: np.random.Generator, *data: Tree) -> np.ndarray:
        """The next vector. A target whose data never change gives none."""

    def place(self, vector: np.ndarray) -> None:
        raise NotImplementedError


class Scheme(ABC, Generic[Kept]):
    """It is sent to a cluster's workers, so it must pickle. ``Kept`` holds draws, on a leading axis."""

    @property
    @abstractmethod
    def directions(self) -> dict[str, Directions]: ...

    @abstractmethod
    def prepare(self, here: bool) -> None:
        """Work out what the chains share. ``here`` says that they run in this process."""

    @abstractmethod
    def chain(self, rng: np.random.Generator, new_stage: Callable[[Target], Stage]) -> Iterator[Tree]:
        """One draw at a time, without end."""

    def completed(self, draws: Tree, seed: int, bar: Progress) -> Kept:
        """The chains' draws, with whatever they left out because no move depends on it."""
        return draws

    @abstractmethod
    def mode(self, settings: Settings, bar: Progress) -> tuple[Kept, np.ndarray, bool]:
        """Draws of the states at the parameters' mode, the objective by iteration, and whether that settled."""


def collect(
    draws: Iterator[Kept], settings: Settings, bar: Progress, on_draw: Callable[[], None] = lambda: None
) -> Kept:
    """After the warmup, chain after chain. Each item has one draw for each of some chains."""
    kept: list[np.ndarray] = []
    for index in range(-settings.warmup, settings.draws):
        for _ in range(settings.thin or 1):
            leaves, structure = jax.tree.flatten(next(draws))
        if not kept:
            check_memory(sum(leaf[0].nbytes for leaf in leaves), settings)
            kept = [np.empty((len(leaf), settings.draws, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
        if index >= 0:
            on_draw()
            for store, leaf in zip(kept, leaves, strict=True):
                store[:, index] = leaf
        bar.advance(len(leaves[0]))
    return jax.tree.unflatten(
        structure, [own.reshape(len(own) * settings.draws, *own.shape[2:]) for own in kept]
    )


def gains(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether a noisy objective has risen by more than its standard error."""
    before, after = before[np.isfinite(before)], after[np.isfinite(after)]
    if min(len(before), len(after)) < 2:
        return True
    return bool(after.mean() - before.mean() > np.sqrt(after.var() / len(after) + before.var() / len(before)))
