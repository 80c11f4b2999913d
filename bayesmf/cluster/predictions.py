"""Forecasts and imputations of a split fit. Each block makes its own, and only statistics and sums travel."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, lru_cache, partial, reduce
from operator import methodcaller
from pathlib import Path
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed
from distributed import Client

from bayesmf.cluster.store import Store, read_block, template_of
from bayesmf.cluster.tasks import as_array, results_of, task
from bayesmf.data.checks import describe_bytes
from bayesmf.data.exog import ExogLike
from bayesmf.data.messages import show
from bayesmf.data.series_exog import variables_for
from bayesmf.data.time import extend_time
from bayesmf.estimators.cluster.memory import Budget
from bayesmf.results.block_noise import corners_of
from bayesmf.results.cells import missing_cells
from bayesmf.results.over_time import Growth, LongerPeriods
from bayesmf.results.prediction import GROWTH, Call, Prediction, SeriesSampler, stored_sampler
from bayesmf.results.totals import Groups, axis_of
from bayesmf.runtime.lockstep import added

# A larger statistic is given as a Dask array, and larger draws of totals are refused.
MOST_BYTES = 250_000_000

Action = Callable[[Prediction], Any]


class Piece(NamedTuple):
    number: int  # of the block
    calls: tuple[Call, ...]  # which turn the block's prediction into this one
    places: np.ndarray  # of its labels, along the split side


class Source:
    """The cells from period ``start`` on, with so many future ones."""

    def __init__(
        self, store: Store, client: Client, name: str, start: int, horizon: int, exog: ExogLike | None
    ) -> None:
        self.store, self.client, self.request, self.exog = store, client, (name, start, horizon), exog
        settings, self.y = store.contents.outline.settings, store.contents.outline.y
        self.count, self.ahead = settings.chains * settings.draws, len(self.y) + horizon - store.part.periods
        self._corners: dict[bytes, np.ndarray] = {}

    def task(self, piece: Piece, action: Action, which: np.ndarray | None) -> Delayed:
        """``which`` are the positions of the draws that the action takes, if it takes any."""
        variables = variables_for(self.exog, self.y, self.store.part.side, self.store.spans[piece.number])
        given = (
            self.store.files[piece.number],
            self.request,
            None if variables else self.exog,
            list(variables),
        )
        call = partial(_on_block, *given, self.corners(which), piece.calls, action, self.store.lease)
        return task(self.request[0], call, *variables.values())

    def total(self, tasks: list[Delayed]) -> Any:
        """Added up on the workers, a few at a time."""
        while len(tasks) > 1:
            tasks = [task("add", _sum_of, *tasks[first : first + 4]) for first in range(0, len(tasks), 4)]
        return results_of(tasks, self.client)[0]

    def corners(self, which: np.ndarray | None) -> np.ndarray | None:
        if which is None or len(self.store.files) == 1:
            return None
        if (key := which.tobytes()) not in self._corners:
            self._check_memory(len(which))
            files = self.store.files[: None if self.ahead else 1]
            self._corners[key] = self.total(
                [task("corners", partial(_corners, own, which, self.ahead)) for own in files]
            )
        return self._corners[key]

    def _check_memory(self, count: int) -> None:
        labels, side = max(own.stop - own.start for own in self.store.spans), self.store.part.side
        need = 16 * count * labels * self.y.shape[2 - side] * self.ahead
        if (
            self.client.status == "running"
            and (budget := Budget.of(self.client)).binding
            and need > budget.room
        ):
            raise MemoryError(
                f"{count:,} draws of a block's next {self.ahead:,} periods take about {describe_bytes(need)}, but a "
                f"thread of these workers has room for {describe_bytes(budget.room)}. Shorten the horizon, or fit "
                "with fewer draws or smaller chunks."
            )


def _corners(path: Path, which: np.ndarray, ahead: int) -> np.ndarray:
    return corners_of(read_block(path), which, ahead)


def _sum_of(*parts: tuple[Any, list[str]]) -> Any:
    return reduce(added, (own[0] for own in parts))


def _on_block(
    path: Path,
    request: tuple[str, int, int],
    exog: ExogLike | None,
    names: list[str],
    corners: np.ndarray | None,
    calls: Sequence[Call],
    action: Action,
    lease: object,
    *variables: xr.DataArray,
) -> Any:
    record, exog = read_block(path), dict(zip(names, variables, strict=True)) or exog  # type: ignore[assignment]
    prediction = missing_cells(record, record, *request, exog, corners)
    return action(reduce(lambda made, call: call(made), calls, prediction))


class SplitPrediction(Prediction):
    """It has only labels, and asks the blocks for all else. A total along the split side is an ordinary one."""

    def __init__(
        self, source: Source, name: str, labels: dict[Any, pd.Index], first: int, pieces: list[Piece]
    ) -> None:
        """The times among the ``labels`` begin with the panel's, and the prediction at position ``first``."""
        time, times = next(iter(labels.items()))
        self.name, self._source, self._labels, self._pieces = name, source, labels, pieces
        self._known, self._earlier = template_of(labels | {time: times[first:]}), times[:first]
        self._count, self._axis, self._aggregated, self._overlaps = (
            source.count,
            1 + source.store.part.side,
            None,
            False,
        )

    @classmethod
    def of(cls, source: Source) -> "SplitPrediction":
        (name, start, horizon), y = source.request, source.y
        labels = {dim: y.get_index(dim) for dim in y.dims}
        if horizon:
            labels[y.dims[0]] = labels[y.dims[0]].append(extend_time(labels[y.dims[0]], horizon))
        pieces = [
            Piece(number, (), np.arange(own.start, own.stop)) for number, own in enumerate(source.store.spans)
        ]
        if (
            source.exog is not None
            or source.store.contents.outline.exog.size
            or source.store.contents.outline.anchor.series_exog
        ):
            results_of([source.task(pieces[0], repr, None)], source.client)  # a mistake in exog shows at once
        return cls(source, name, labels, start, pieces)

    @cached_property
    def history(self) -> xr.DataArray | None:  # type: ignore[override]
        """Lazy, if it is large."""
        first = results_of(
            [self._source.task(self._pieces[0], _times_of_history, None)], self._source.client
        )[0]
        if first is None:
            return None
        template = template_of(self._labels | {self._known.dims[0]: first})
        return xr.DataArray(
            self._joined(_history, (1, *template.shape), None)[0], template.coords, template.dims
        )

    def sum(self, dim: Hashable | Sequence[Hashable] = ("row", "col")) -> Prediction:
        # The split side comes last, so that less travels.
        dims = dim if isinstance(dim, list | tuple) else [dim]
        return super().sum(sorted(dims, key=lambda own: axis_of(own, self._known, "sum", 0) == self._axis))

    def to_frame(self, quantiles: Sequence[float] = (0.05, 0.5, 0.95)) -> pd.DataFrame:
        """A large statistic is computed on the fit's cluster, which need not be Dask's default."""
        client = self._source.client
        with dask.config.set(scheduler=client.get if client.status == "running" else "synchronous"):
            return super().to_frame(quantiles)

    def _reduce(
        self,
        statistic: Callable[[np.ndarray], np.ndarray],
        size: int,
        which: np.ndarray | slice = slice(None),
        spread: int | None = None,
    ) -> np.ndarray:
        action = methodcaller("_reduce", statistic, size, which, spread)
        return self._joined(action, (size, *self._known.shape), np.arange(self._count)[which])

    def _joined(self, action: Action, shape: tuple[int, ...], which: np.ndarray | None) -> Any:
        axis, tasks = 1 + self._axis, [self._source.task(own, action, which) for own in self._pieces]
        if 8 * np.prod(shape) <= MOST_BYTES:
            whole: Any = np.concatenate(results_of(tasks, self._source.client), axis)
        else:
            shapes = ((*shape[:axis], len(own.places), *shape[axis + 1 :]) for own in self._pieces)
            whole = da.concatenate(list(map(as_array, tasks, shapes)), axis)
        order = np.argsort(np.concatenate([own.places for own in self._pieces]))
        return whole if (np.diff(order) == 1).all() else whole[(slice(None),) * axis + (order,)]

    def _with(
        self, call: Call, labels: dict[Any, pd.Index], first: int, name: str | None = None
    ) -> "SplitPrediction":
        pieces = [own._replace(calls=(*own.calls, call)) for own in self._pieces]
        return SplitPrediction(self._source, name or self.name, self._labels | labels, first, pieces)

    def _take(self, rows: np.ndarray, cols: np.ndarray) -> Prediction:
        chosen, pieces = (rows, cols)[self._axis - 1], []
        for piece in self._pieces:
            inside = pd.Index(piece.places).get_indexer(chosen)
            if len(places := np.flatnonzero(inside >= 0)):
                own = (inside[places], cols) if self._axis == 1 else (rows, inside[places])
                pieces.append(Piece(piece.number, (*piece.calls, methodcaller("_take", *own)), places))
        labels = {
            dim: self._labels[dim][own] for dim, own in zip(self._known.dims[1:], (rows, cols), strict=True)
        }
        return SplitPrediction(self._source, self.name, self._labels | labels, len(self._earlier), pieces)

    def _over_time(self, step: Growth | LongerPeriods, start: int) -> Prediction:
        name = GROWTH if isinstance(step, Growth) else None
        return self._with(
            methodcaller("_over_time", step, start), {self._known.dims[0]: step.times}, start, name
        )

    def _since(self, start: int) -> "SplitPrediction":
        return self if start >= len(self._earlier) else self._with(methodcaller("_since", start), {}, start)

    def _grouped(self, groups: Groups) -> Prediction:
        dim = self._known.dims[groups.axis]
        if groups.axis != self._axis:
            return self._with(
                methodcaller("_grouped", groups), {dim: groups.labels.rename(dim)}, len(self._earlier)
            )
        source, shape = self._source, np.ones(3, int)
        shape[self._axis] = len(groups.members)
        divisors = np.reshape([len(own) if groups.average else 1 for own in groups.members], shape)
        of_label = np.zeros(self._known.shape[self._axis], int)
        for group, members in enumerate(groups.members):
            of_label[members] = group

        def total(action: Callable[..., Any], which: np.ndarray | None) -> Any:
            sums = (
                partial(action, self._axis, of_label[own.places], len(groups.members)) for own in self._pieces
            )
            return source.total(
                [source.task(piece, own, which) for piece, own in zip(self._pieces, sums, strict=True)]
            )

        def labelled(values: np.ndarray, times: pd.Index) -> xr.DataArray:
            labels = self._labels | {self._known.dims[0]: times, dim: groups.labels.rename(dim)}
            return xr.DataArray(values / divisors, labels, self._known.dims)

        known, history, extremes = total(_summed_panels, None)
        times = self._times()

        @lru_cache(1)
        def sampler(positions: tuple[int, ...]) -> SeriesSampler:
            if (size := 8 * len(positions) * known.size) > MOST_BYTES:
                raise MemoryError(
                    f"The draws of these totals over {show(dim)} would take {describe_bytes(size)}, past the limit of "
                    f"{describe_bytes(MOST_BYTES)}. First sum or select the other side, or ask for fewer periods."
                )
            draws = total(partial(_summed_draws, np.array(positions)), np.array(positions))
            return stored_sampler(draws / divisors, np.isnan(known), slice(None))

        made = Prediction(
            self.name,
            labelled(known, times[len(self._earlier) :]),
            self._count,
            lambda which: sampler(tuple(np.arange(self._count)[which].tolist())),
            labelled(history, times[: len(history)]) if len(history) else None,
        )
        made._earlier, made._from = self._earlier, lambda start: self._since(start)._grouped(groups)
        made._extremes = labelled(extremes, pd.RangeIndex(2)) if len(extremes) else None
        return made

    def _coverage(self) -> xr.DataArray:
        return self._known[:1].copy(data=np.zeros((1, *self._known.shape[1:])))

    def _in_memory(self) -> Prediction:
        """With each label as a group of its own."""
        labels = self._known.get_index(self._known.dims[self._axis])
        return self._grouped(Groups(self._axis, list(np.arange(len(labels))[:, None]), labels))

    def __reduce__(self) -> tuple[object, ...]:
        return self._in_memory().__reduce__()


def _history(prediction: Prediction) -> np.ndarray:
    return np.asarray(prediction.history)[None]


def _times_of_history(prediction: Prediction) -> pd.Index | None:
    history = prediction.history
    return None if history is None else history.get_index(history.dims[0])


def _sums(axis: int, groups: np.ndarray, count: int, values: np.ndarray) -> np.ndarray:
    """Along an ``axis`` of the panel, with which the values end. Groups without a label in this block have zeros."""
    lines = np.moveaxis(values, axis - 3, 0)
    sums = np.zeros((count, *lines.shape[1:]))
    for group, line in zip(groups, lines, strict=True):
        sums[group] += line
    return np.moveaxis(sums, 0, axis - 3)


def _summed_panels(
    axis: int, groups: np.ndarray, count: int, prediction: Prediction
) -> tuple[np.ndarray, ...]:
    panels = prediction._known, prediction.history, prediction._extremes
    return tuple(
        _sums(axis, groups, count, np.asarray(prediction._known[:0] if own is None else own))
        for own in panels
    )


def _summed_draws(
    which: np.ndarray, axis: int, groups: np.ndarray, count: int, prediction: Prediction
) -> np.ndarray:
    known, sample = prediction._known, prediction._whole_series(which)
    shape = [*known.shape[:axis], count, *known.shape[axis + 1 :]]
    sums = np.zeros((*shape[1:], shape[0], len(which)))
    for cell in np.ndindex(known.shape[1:]):
        sums[(groups[cell[0]], cell[1]) if axis == 1 else (cell[0], groups[cell[1]])] += sample(*cell)
    return sums.transpose(3, 2, 0, 1)
