"""Working through draws, which are trees of arrays with one leading axis."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import jax
import numpy as np

from bayesmf.runtime.progress import progress_bar
from bayesmf.runtime.threads import in_threads

# One size for all batches, so that any number of draws compiles once.
BATCH = 20
# NumPy's batches have largest arrays of about so many entries.
BATCH_ENTRIES, LARGEST_BATCH = 4_000_000, 250
# More joint draws of cells than this are kept in single precision.
MOST_DOUBLES = 100_000_000

# The same structures hold JAX's arrays in the engines and NumPy's in results. mypy cannot follow which.
if TYPE_CHECKING:
    AnyArray: TypeAlias = Any
else:
    AnyArray = np.ndarray | jax.Array
# Arrays nested in tuples, dicts and dataclasses. JAX has no type for these either.
Tree: TypeAlias = Any
Own = TypeVar("Own")


def take(draws: Own, which: np.ndarray | jax.Array | slice | list[int] | int | None) -> Own:
    return jax.tree.map(lambda leaf: leaf[which], draws)


def joined(parts: Iterable[Own]) -> Own:
    return jax.tree.map(lambda *own: np.concatenate(own), *parts)


def evenly_spaced(count: int, among: int) -> np.ndarray:
    return np.arange(count) * among // count


def some_of(draws: Own, count: int) -> Own:
    """So many draws, evenly spaced, and so from every chain."""
    return take(draws, evenly_spaced(count, len(jax.tree.leaves(draws)[0])))


def in_batches(count: int, entries: int, task: Callable[[slice], Own]) -> Own:
    """On all cores, for NumPy. ``task`` takes an even number of draws, and works on so many ``entries`` for each."""
    size = 2 * int(np.clip(BATCH_ENTRIES / max(entries, 1), 2, LARGEST_BATCH) // 2)
    return joined(in_threads(task, (slice(first, first + size) for first in range(0, count, size))))


def storage_type(entries: int) -> type:
    return float if entries <= MOST_DOUBLES else np.float32


def map_draws(
    function: Callable[[Own, np.random.Generator], Tree],
    draws: Own,
    seed: int | np.random.Generator,
    label: str,
    progress: bool,
) -> Tree:
    """Apply a function to batches of one size, each with its own random stream, on all cores."""
    count = len(jax.tree.leaves(draws)[0])
    starts = range(0, count, BATCH)

    def run(item: tuple[int, np.random.Generator]) -> Tree:
        start, rng = item
        result = jax.device_get(function(take(draws, np.arange(start, start + BATCH) % count), rng))
        bar.advance(min(BATCH, count - start))
        return result

    items = list(zip(starts, np.random.default_rng(seed).spawn(len(starts)), strict=True))
    with progress_bar(label, count, progress) as bar:
        results = in_threads(run, items, bar)
    return take(joined(results), slice(count))
