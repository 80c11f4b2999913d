"""Working through draws, which are trees of arrays with one leading axis."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from bayesmf.runtime.progress import progress_bar
from bayesmf.runtime.threads import in_threads

# One size for all batches, so that any number of draws compiles once.
BATCH = 20


def take(draws: Any, which: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[which], draws)


def evenly_spaced(count: int, among: int) -> np.ndarray:
    return np.arange(count) * among // count


def some_of(draws: Any, count: int) -> Any:
    """So many draws, evenly spaced, and so from every chain."""
    return take(draws, evenly_spaced(count, len(jax.tree.leaves(draws)[0])))


def map_draws(
    function: Callable[[Any, np.random.Generator], Any], draws: Any, seed: Any, label: str, progress: bool
) -> Any:
    """Apply a function to batches of one size, each with its own random stream, on all cores."""
    count = len(jax.tree.leaves(draws)[0])
    starts = range(0, count, BATCH)

    def run(item: tuple[int, np.random.Generator]) -> Any:
        start, rng = item
        result = jax.device_get(function(take(draws, np.arange(start, start + BATCH) % count), rng))
        bar.advance(min(BATCH, count - start))
        return result

    items = list(zip(starts, np.random.default_rng(seed).spawn(len(starts)), strict=True))
    with progress_bar(label, count, progress) as bar:
        results = in_threads(run, items, bar)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)
