"""Which of the nodes' steps run together on a cluster, and whether they stream or hold their blocks."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import TypeVar

import dask
import dask.array as da
import numpy as np
from distributed import Client, Future

from bayesmf.data.types import PanelLike
from bayesmf.estimators.cluster.memory import Budget, summary_bytes
from bayesmf.estimators.cluster.opening import copied, lazy_panel, open_cells, regroup, runs_of_periods
from bayesmf.estimators.cluster.streams import PerPart, StreamedNodeData, finished
from bayesmf.estimators.cluster.survey import survey
from bayesmf.estimators.gaps import check_periods
from bayesmf.estimators.moments import flip
from bayesmf.estimators.node_data import Function, HeldNodeData, Part

T = TypeVar("T")
_LIVE_SUMS = 10  # about the depth of the tree that adds up the pieces' summaries


class OnCluster:
    """The `Runner` of a panel that only the workers read."""

    def __init__(self, y: PanelLike, client: Client) -> None:
        self._client, self._budget = client, Budget.of(client)
        self._cells, self._span = open_cells(y, self._budget)
        self.panel = lazy_panel(self._cells)
        self._values = self.panel.data
        check_periods(self.panel)

    def on_nodes(self, step: Function, parts: Sequence[Part], *per_part: Sequence[object]) -> list[Future]:
        shapes = [part.shape_in(self.panel.shape) for part in parts]
        for shape in shapes:  # what cannot fit even without gaps is refused before anything is read
            self._budget.check_block(shape, gaps=False)
        held = [k for k, part in enumerate(parts) if self._has_gaps(part)]
        for k in held:
            self._budget.check_block(shapes[k], gaps=True)

        jobs = [(partial(_on_held, step, [args[k] for args in per_part]), parts[k]) for k in held]
        results = dict(zip(held, self._on_whole_blocks(jobs), strict=True))
        streamed = {k: summary_bytes(shape) for k, shape in enumerate(shapes) if k not in results}
        for batch in _batches(streamed, self._budget.room // _LIVE_SUMS if self._shares_reads() else 0):
            own = [parts[k] for k in batch]
            blocks = StreamedNodeData(self._values, self._span, own, self._client, self._budget)
            found = step(blocks, *(PerPart([args[k] for k in batch]) for args in per_part))
            results.update(zip(batch, found.items, strict=True))
        return [results[k] for k in range(len(parts))]

    def at_centre(self, function: Callable[..., T], *args: object) -> T:
        return self._client.submit(function, *args, pure=False).result()

    def by_row(self, function: Function, side: int) -> np.ndarray:
        periods, rows, cols = (flip(self._values) if side else self._values).shape
        self._budget.check_row(periods, cols)
        _ = self._gaps  # bad values are reported by the survey, which knows their labels
        count = min(rows, math.ceil(8 * periods * rows * cols / self._budget.piece))
        groups = np.array_split(np.arange(rows), count)
        jobs = [(partial(_on_flipped, function), Part(1 - side, members)) for members in groups]
        return np.concatenate(self._client.gather(self._on_whole_blocks(jobs)))

    def factors(self, step: Function, parts: Sequence[Part], row: np.ndarray, col: np.ndarray) -> da.Array:
        # A lazy graph could not keep whole blocks from piling up, so their small terms are found now.
        held = [part for part in parts if self._has_gaps(part)]
        terms = self.on_nodes(step, held, [(row, col[part.members]) for part in held])
        factors = sum(term.result() for term in terms)
        if complete := [part.members for part in parts if not self._has_gaps(part)]:
            rest = Part(0, np.sort(np.concatenate(complete)))
            factors = factors + da.einsum(
                "tij,ia,jb->tab", rest.of(self._values), row, col[rest.members], optimize=True
            )
        # The signal takes its chunks from the factors.
        return regroup(da.asarray(factors), (runs_of_periods(self._values, self._budget), -1, -1))

    def check_scores(self, parts: Sequence[Part], ranks: Sequence[int]) -> None:
        for side in (0, 1):
            shape = len(self.panel), self.panel.shape[1 + side], max(ranks)
            self._budget.check_scores(sum(part.side == side for part in parts), shape)

    @cached_property
    def _gaps(self) -> list[np.ndarray]:
        """Found at first need, so that a mistake in the arguments costs no pass over the panel."""
        absent_periods = len(self.panel) > len(self._cells)
        return [flags | absent_periods for flags in survey(self._cells, self._client)]

    def _has_gaps(self, part: Part) -> bool:
        return bool(self._gaps[1 - part.side][part.members].any())

    def _shares_reads(self) -> bool:
        """Whether whole periods are small enough, and come soon enough, for all the nodes to work from."""
        period = self._values[0].nbytes
        return period <= self._budget.piece and self._span * period <= self._budget.wave

    def _on_whole_blocks(self, jobs: Sequence[tuple[Function, Part]]) -> list[Future]:
        """Run each function on its block, in waves of as many blocks as can wait in the workers' memory."""
        sizes = {k: 8 * math.prod(part.shape_in(self.panel.shape)) for k, (_, part) in enumerate(jobs)}
        results = []
        for wave in _batches(sizes, self._budget.wave):
            tasks = [dask.delayed(jobs[k][0])(copied(jobs[k][1].of(self._values))) for k in wave]
            results += finished(self._client, tasks)
        return results


def _on_held(step: Callable[..., T], args: Sequence[object], values: np.ndarray) -> T:
    return step(HeldNodeData(values), *args)


def _on_flipped(function: Callable[[np.ndarray], T], values: np.ndarray) -> T:
    return function(flip(values))


def _batches(sizes: dict[int, int], limit: int) -> Iterator[list[int]]:
    """The keys in order, in batches whose sizes add up to at most `limit`, or else alone."""
    batch: list[int] = []
    total = 0
    for key, size in sizes.items():
        if batch and total + size > limit:
            yield batch
            batch, total = [], 0
        batch.append(key)
        total += size
    if batch:
        yield batch
