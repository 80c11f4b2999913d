"""Blocks without gaps, reduced a run of periods at a time, so that no worker ever holds one."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from distributed import Client, Future, as_completed

from bayesmf.estimators.cluster.memory import Budget
from bayesmf.estimators.cluster.opening import copied, regroup, runs_of_periods
from bayesmf.estimators.node_data import Function, Part


@dataclass(frozen=True)
class PerPart:
    """An argument that differs from block to block."""

    items: Sequence[object]


class StreamedNodeData:
    """Several nodes' blocks as one `NodeData`, so that they share each reading of the panel.

    `span` is the most periods in one of the chunks in which the panel is read.
    """

    def __init__(
        self, values: da.Array, span: int, parts: Sequence[Part], client: Client, budget: Budget
    ) -> None:
        self.shape = PerPart([part.shape_in(values.shape) for part in parts])
        if len(parts) == 1:  # alone, a node reads no chunk that lies outside its block
            values, parts = parts[0].of(values), [Part(0, np.arange(len(parts[0].members)))]
        windows, fitting = [values], max(1, budget.wave // values[0].nbytes)
        if span > fitting:
            # No period is whole until more has been read than fits. Reading again for each window
            # of periods is slower than cutting every chunk once, but needs no memory for the cuts.
            windows = [copied(values[start : start + fitting]) for start in range(0, len(values), fitting)]
        self._windows = [regroup(window, (runs_of_periods(window, budget), -1, -1)) for window in windows]
        self._periods, self._parts, self._client = len(values), parts, client

    def filled(self, fill: Function, *args: object) -> "StreamedNodeData":
        return self

    def average(self, term: Function, *args: object) -> PerPart:
        sums: list[Delayed | Future] = []
        for window in self._windows:
            sums += self._terms(window, term, args, np.array(window.chunks[0]) / self._periods)
            while len(sums) > 1:
                sums = [dask.delayed(_add)(*sums[k : k + 2]) for k in range(0, len(sums), 2)]
            sums = [*finished(self._client, sums)]
        return self._for_each_part(sum, sums)

    def stack(self, term: Function, *args: object) -> PerPart:
        runs: list[Future] = []
        for window in self._windows:
            runs += finished(self._client, self._terms(window, term, args, np.ones(window.numblocks[0])))
        return self._for_each_part(np.concatenate, runs)

    def then(self, function: Function, *args: object) -> PerPart:
        return PerPart([self._client.submit(function, *own, pure=False) for own in self._spread(args)])

    def _terms(
        self, window: da.Array, term: Function, args: Sequence[object], weights: np.ndarray
    ) -> list[Delayed]:
        task, own = dask.delayed(partial(_weighted_terms, term, self._parts)), self._spread(args)
        pieces = window.to_delayed().ravel()
        return [task(piece, weight, own) for piece, weight in zip(pieces, weights, strict=True)]

    def _for_each_part(self, join: Function, runs: Sequence[Delayed | Future]) -> PerPart:
        pick = dask.delayed(operator.getitem)
        tasks = [dask.delayed(join)([pick(run, k) for run in runs]) for k in range(len(self._parts))]
        return PerPart(finished(self._client, tasks))

    def _spread(self, args: Sequence[object]) -> list[list[object]]:
        return [
            [arg.items[k] if isinstance(arg, PerPart) else arg for arg in args]
            for k in range(len(self._parts))
        ]


def finished(client: Client, tasks: Sequence[Delayed | Future]) -> list[Future]:
    """Run `tasks` to their end, and leave the results on the workers.

    Were two passes in flight at once, Dask would keep every chunk from the first for the second.
    """
    futures = client.compute(tasks)
    for future in as_completed(futures, loop=client.loop):  # `wait` would need a default client
        if future.status == "error":
            future.result()
    return futures


def _weighted_terms(
    term: Function, parts: Sequence[Part], piece: np.ndarray, weight: float, args: Sequence[Sequence[object]]
) -> list[np.ndarray]:
    return [weight * term(part.of(piece), *own) for part, own in zip(parts, args, strict=True)]


def _add(*terms: list[np.ndarray]) -> list[np.ndarray | int]:
    return [sum(own) for own in zip(*terms, strict=True)]
