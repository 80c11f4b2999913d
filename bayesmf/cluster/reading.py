"""From a lazy panel to the inputs of each block, in three passes on the workers.

The first reads the panel, for the only time, and surveys it. The second makes the choices that all blocks must share,
on labels from all over the panel. The third makes each series' own, and gives the sums that put the scales together.
"""

import pickle
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client

from bayesmf.auto.resolve import resolve
from bayesmf.cluster.blocks import FEWEST_LABELS, model_for
from bayesmf.cluster.pooling import Findings
from bayesmf.cluster.store import template_of
from bayesmf.cluster.tasks import results_of, task
from bayesmf.data import as_panel
from bayesmf.data.exog import ExogLike
from bayesmf.data.messages import collected_warnings
from bayesmf.data.series_exog import shared, variables_for
from bayesmf.estimators.gaps import check_observed
from bayesmf.models.checks import SPARE_PERIODS
from bayesmf.models.component import Regressors
from bayesmf.models.components.registry import mean_terms
from bayesmf.models.inputs import Inputs, Part
from bayesmf.models.observations.scaling import CONSTANT_AFTER, learn_scaling
from bayesmf.models.specification import Specification, season_lengths
from bayesmf.runtime.batches import evenly_spaced
from bayesmf.runtime.progress import Progress

# The shared choices are made on about so many cells.
SAMPLE_CELLS = 250_000


class Survey(NamedTuple):
    times: pd.Index
    moving: np.ndarray  # (time,): whether a series that is not constant is seen
    seen: tuple[np.ndarray, np.ndarray]  # for each row, and each column
    usable: np.ndarray  # the labels of the split side that have such a series
    missing: int
    gaps: np.ndarray  # (time,): how many of those series are missing


@dataclass(frozen=True, eq=False)
class Reading:
    """What is known of a panel whose chunks lie in the ``folder``. It is small, and is sent with every task."""

    folder: Path
    labels: dict[Any, pd.Index]
    side: int
    chunks: Sequence[slice]
    spans: Sequence[slice]  # of the blocks, each of whole chunks
    periods: int  # up to the last with data
    usable: np.ndarray

    def part(self, first: int = 0) -> Part:
        return Part(self.side, first, self.spans[-1].stop, self.periods)

    def inputs(self, number: int) -> Inputs:
        """A block's own, before they are pooled."""
        return _loaded(self.folder / f"inputs-{number}")

    def cells_at(self, labels: np.ndarray) -> tuple[xr.DataArray, ExogLike | None]:
        dim, parts = list(self.labels)[1 + self.side], []
        for chunk in self.chunks:
            if len(own := labels[(chunk.start <= labels) & (labels < chunk.stop)] - chunk.start):
                y, exog = _loaded(self.folder / f"cells-{chunk.start}")
                variables = exog if isinstance(exog, dict) else {}
                parts.append(
                    {
                        name: each.isel({dim: own}, missing_dims="ignore")
                        for name, each in {None: y, **variables}.items()
                    }
                )
        joined = {
            name: xr.concat([own[name] for own in parts], dim) if dim in first.dims else first
            for name, first in parts[0].items()
        }
        return joined.pop(None), joined or exog


def surveyed(
    cells: xr.DataArray,
    side: int,
    chunks: Sequence[slice],
    model: Specification,
    exog: ExogLike | None,
    folder: Path,
    client: Client,
    bar: Progress,
) -> tuple[Reading, list[Survey]]:
    tasks = []
    for chunk in chunks:
        own, variables = model_for(model, cells, side, chunk), variables_for(exog, cells, side, chunk)
        read = partial(
            _read, folder / f"cells-{chunk.start}", own, side, None if variables else exog, list(variables)
        )
        tasks.append(task("read", read, cells.isel({cells.dims[1 + side]: chunk}), *variables.values()))
    bar.restart("Reading", len(tasks))
    surveys: list[Survey] = results_of(tasks, client, bar)
    labels = {dim: cells.get_index(dim) for dim in cells.dims} | {cells.dims[0]: surveys[0].times}
    seen = [
        np.concatenate(own) if axis == side else np.any(own, 0)
        for axis, own in enumerate(zip(*(own.seen for own in surveys), strict=True))
    ]
    check_observed(template_of(labels), *seen)
    if not len(periods := np.flatnonzero(np.any([own.moving for own in surveys], 0))):
        raise ValueError("Every series of y is constant or missing, so there is nothing to fit.")
    season = round(max(season_lengths(model.season), default=0))
    needed = min(len(periods), season + SPARE_PERIODS + CONSTANT_AFTER)
    spans, usable = _spans_with_data(chunks, surveys, needed), np.concatenate([own.usable for own in surveys])
    return Reading(folder, labels, side, chunks, spans, int(periods[-1]) + 1, usable), surveys


def _read(
    path: Path,
    model: Specification,
    side: int,
    exog: ExogLike | None,
    names: list[str],
    y: xr.DataArray,
    *variables: xr.DataArray,
) -> Survey:
    panel = as_panel(y)
    _dump(path, (panel, dict(zip(names, variables, strict=True)) or exog))
    seen = ~np.isnan(panel.to_numpy())
    moving = seen & np.isnan(learn_scaling(panel, model.transform).constants) if seen.any() else seen
    return Survey(
        panel.get_index(panel.dims[0]),
        moving.any((1, 2)),
        (seen.any((0, 2)), seen.any((0, 1))),
        moving.any((0, 2 - side)),
        int((~seen).sum()),
        (~seen & moving.any(0)).sum((1, 2)),
    )


def _spans_with_data(chunks: Sequence[slice], surveys: list[Survey], needed: int) -> list[slice]:
    """A chunk with data in too few periods joins the next one, or at the end the last."""
    edges, moving = [0], np.zeros_like(surveys[0].moving)
    for chunk, survey in zip(chunks, surveys, strict=True):
        if (moving := moving | survey.moving).sum() >= needed:
            edges, moving = [*edges, chunk.stop], np.zeros_like(moving)
    return list(map(slice, edges[:-1], [*edges[1:-1], chunks[-1].stop]))


def shared_choices(reading: Reading, model: Specification, client: Client) -> Inputs:
    """The inputs of a sample of the labels, which does not depend on the chunks, with a template of the whole panel."""
    inputs = results_of([task("choose", partial(_chosen, reading, model))], client)[0]
    # A template is made where it is used: to send it would be to copy it.
    return replace(inputs, y=template_of(reading.labels))


def _chosen(reading: Reading, model: Specification) -> Inputs:
    whole, usable = template_of(reading.labels), np.flatnonzero(reading.usable)
    count = max(SAMPLE_CELLS * whole.shape[1 + reading.side] // whole.size, FEWEST_LABELS)
    sample = (
        np.arange(len(reading.usable))
        if count >= len(reading.usable)
        else usable[evenly_spaced(min(count, len(usable)), len(usable))]
    )
    if len(sample) < min(FEWEST_LABELS, len(reading.usable)):  # the ranks need some labels
        sample = np.union1d(sample, np.arange(FEWEST_LABELS))
    asked = replace(model_for(model, whole, reading.side, sample), factors_in="innovations")
    inputs = resolve(asked, *reading.cells_at(sample), None, None, reading.part())
    return replace(
        inputs,
        model=replace(inputs.model, transform=model.transform),
        exog=shared(inputs.exog, inputs.y),
        anchor=replace(inputs.anchor, labels=tuple(reading.labels.values())[1:]),  # type: ignore[arg-type]
    )


def own_choices(reading: Reading, number: int, model: Specification, regressors: Regressors) -> Findings:
    span = reading.spans[number]
    learnt = dict.fromkeys(mean_terms()) | {part.name: part for part in regressors.parts}
    model = model_for(model, template_of(reading.labels), reading.side, span)
    with collected_warnings():  # the survey and the sample have given them
        inputs = resolve(
            model, *reading.cells_at(np.arange(span.start, span.stop)), None, learnt, reading.part(span.start)
        )
    _dump(reading.folder / f"inputs-{number}", inputs)
    return Findings.of(inputs, reading.side, span.start)


def _dump(path: Path, value: object) -> None:
    with path.open("wb") as file:
        pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)


def _loaded(path: Path) -> Any:
    with path.open("rb") as file:
        return pickle.load(file)
