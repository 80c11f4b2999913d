"""Blocks without gaps, reduced a run of periods at a time, so that no worker ever holds one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from distributed import Client, Future, wait

from bayesmf.estimators.blocks import Function, Part
from bayesmf.estimators.cluster.memory import Budget
from bayesmf.estimators.cluster.opening import regroup


@dataclass(frozen=True)
class PerPart:
    """An argument that differs from block to block."""

    items: Sequence[Any]


class StreamedBlocks:
    """Several nodes' blocks as one `Block`, so that they share each reading of the panel."""

    def __init__(self, values: da.Array, parts: Sequence[Part], client: Client, budget: Budget) -> None:
        self.shape = PerPart([part.shape_in(values.shape) for part in parts])
        if len(parts) == 1:  # alone, a node reads no chunk that lies outside its block
            values, parts = parts[0].of(values), [Part(0, np.arange(len(parts[0].members)))]
        lengths = _merge(values.chunks[0], budget.periods_per_piece(values.shape))
        self._pieces = regroup(values, (lengths, -1, -1)).to_delayed().ravel()
        self._shares = np.array(lengths) / len(values)
        self._parts, self._client = parts, client

    def filled(self, fill: Function, *args: Any) -> "StreamedBlocks":
        return self

    def average(self, term: Function, *args: Any) -> PerPart:
        sums = self._terms(term, args, self._shares)
        while len(sums) > 1:
            sums = [dask.delayed(_add)(*sums[k : k + 2]) for k in range(0, len(sums), 2)]
        return PerPart(finished(self._client, [sums[0][k] for k in range(len(self._parts))]))

    def stack(self, term: Function, *args: Any) -> PerPart:
        terms = self._terms(term, args, np.ones(len(self._pieces)))
        stacks = [dask.delayed(np.concatenate)([run[k] for run in terms]) for k in range(len(self._parts))]
        return PerPart(finished(self._client, stacks))

    def then(self, function: Function, *args: Any) -> PerPart:
        return PerPart([self._client.submit(function, *own, pure=False) for own in self._spread(args)])

    def _terms(self, term: Function, args: Sequence[Any], weights: np.ndarray) -> list[Any]:
        task, own = dask.delayed(partial(_weighted_terms, term, self._parts)), self._spread(args)
        return [task(piece, weight, own) for piece, weight in zip(self._pieces, weights, strict=True)]

    def _spread(self, args: Sequence[Any]) -> list[list[Any]]:
        return [
            [arg.items[k] if isinstance(arg, PerPart) else arg for arg in args]
            for k in range(len(self._parts))
        ]


def finished(client: Client, tasks: list[Any]) -> list[Future]:
    """Run `tasks` to their end, and leave the results on the workers.

    Were two passes in flight at once, Dask would keep every chunk from the first for the second.
    """
    futures = client.compute(tasks)
    wait(futures)
    for future in futures:
        if future.status == "error":
            future.result()
    return futures


def _weighted_terms(
    term: Function, parts: Sequence[Part], piece: np.ndarray, weight: float, args: Sequence[Sequence[Any]]
) -> list[np.ndarray]:
    return [weight * term(part.of(piece), *own) for part, own in zip(parts, args, strict=True)]


def _add(*terms: list[np.ndarray]) -> list[Any]:
    return [sum(own) for own in zip(*terms, strict=True)]


def _merge(lengths: Sequence[int], longest: int) -> tuple[int, ...]:
    """Neighbouring chunks joined into runs of at most `longest` periods."""
    runs = [0]
    for length in lengths:
        if runs[-1] and runs[-1] + length > longest:
            runs.append(0)
        runs[-1] += length
    return tuple(runs)
