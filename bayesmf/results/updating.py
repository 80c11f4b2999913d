"""Bringing new and revised cells into a fit, under its draws of the parameters."""

import zlib
from dataclasses import replace
from functools import singledispatch

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.auto.observations import events_under
from bayesmf.data import align_panel, describe_cell
from bayesmf.data.align import with_new_labels
from bayesmf.data.exog import ExogLike, revised_exog
from bayesmf.data.lengthening import lengthen
from bayesmf.data.messages import show, show_some, warn
from bayesmf.data.panel import PanelLike
from bayesmf.data.series_exog import with_new_columns
from bayesmf.inference.levels.refilter import refilter
from bayesmf.models.notes import EVENT_NOTES, event_notes
from bayesmf.models.system import extend
from bayesmf.results.contradictions import contradiction
from bayesmf.results.record import Record


def merge(record: Record, y_new: PanelLike, exog: ExogLike | None) -> tuple[xr.DataArray, pd.DataFrame]:
    """The panel and its regressors, with new periods, rows and columns added, and revised values replaced."""
    old = with_new_labels(y_new, record.y)
    new = align_panel(y_new, old)
    y = lengthen(old, len(new) - len(old))
    y = y.copy(data=np.where(np.isnan(new.to_numpy()), y.to_numpy(), new.to_numpy()))
    for dim in (own for own in y.dims[1:] if y.sizes[own] > record.y.sizes[own]):
        warn(
            f"The panel gains the labels {show_some(y.get_index(dim)[record.y.sizes[dim] :])} of {show(dim)}, so its "
            "parameters are fitted again. A new series borrows from the others until it has a past."
        )
    return y, revised_exog(exog, y, with_new_columns(record.exog, record.y, y))


def refiltered(record: Record, y: xr.DataArray, exog: pd.DataFrame, progress: bool) -> Record:
    events, changed, rng = (
        events_under(record.anchor, record.model, y, exog),
        changed_cells(record, y),
        rng_for(record, y),
    )
    kept = [note for note in record.notes if not note.startswith(tuple(EVENT_NOTES))]
    moved = replace(record, y=y, exog=exog, events=events, notes=(*event_notes(y, events), *kept))
    check_fitted(record, y, changed)
    # A revised regressor changes the noise of every series.
    firsts = np.flatnonzero((exog.to_numpy()[: len(record.y)] != record.exog.to_numpy()).any(1))[:1].tolist()
    firsts += [first_affected(y, changed)] if changed.any() else []
    firsts += _first_reread(record, moved)
    if news := event_notes(y, events.subset(changed[tuple(events.cells.T)])):
        warn(f"Some new values are far from all that the fit expected. Check their units. {' '.join(news)}")
    for cell in np.argwhere(changed & record.anchor.scaling.beyond_links(y, events))[:1]:
        warn(
            f"The new value at {describe_cell(y, cell)} is far above all from which that series' distribution was "
            "learnt, so its forecasts may stay too low. Use update(..., refit=True)."
        )
    moved = with_new_states(record, moved, min(firsts, default=None), rng, progress)
    if not firsts:
        return moved
    if message := contradiction(record, moved, changed):
        warn(message)
    return moved


@singledispatch
def with_new_states(
    record: Record, moved: Record, first: int | None, rng: np.random.Generator, progress: bool
) -> Record:
    """``moved`` has the new data, which bear on the states from period ``first`` on, if on any."""
    draws = extend(record.draws, len(moved.y) - len(record.y), rng)
    return moved.with_draws(
        draws if first is None else refilter(draws, moved.padded_problem, first, rng, progress)
    )


def _first_reread(record: Record, moved: Record) -> list[int]:
    """The first period whose old values the model now sees otherwise, because their events have changed."""
    before = record.scaled()
    return np.flatnonzero(~np.isclose(before, moved.scaled()[: len(before)], equal_nan=True).all((1, 2)))[
        :1
    ].tolist()


def changed_cells(record: Record, y: xr.DataArray) -> np.ndarray:
    """Those of ``y`` that are new or revised."""
    return ~np.isnan(y.to_numpy()) & (y.to_numpy() != lengthen(record.y, len(y) - len(record.y)).to_numpy())


def check_fitted(record: Record, y: xr.DataArray, changed: np.ndarray) -> None:
    scaling = record.anchor.scaling
    unfitted = scaling.unobserved | scaling.departs(y)
    for cell in np.argwhere(changed & unfitted):
        raise ValueError(
            f"There is a new value at {describe_cell(y, cell)}, but that series was constant or never "
            "observed, so the fit knows nothing of how it moves. Use update(..., refit=True)."
        )


def first_affected(y: xr.DataArray, changed: np.ndarray) -> int:
    """A new value bears on the states back to its series' last observation."""
    earlier, times = ~np.isnan(y.to_numpy()) & (changed.cumsum(0) == 0), np.arange(len(y))[:, None, None]
    return int(np.where(earlier.any(0), (times * earlier).max(0), changed.argmax(0))[changed.any(0)].min())


def rng_for(record: Record, y: xr.DataArray) -> np.random.Generator:
    """Successive updates must not reuse the random numbers that made the states they start from."""
    return np.random.default_rng(
        [record.settings.seed, len(y), zlib.crc32(np.nan_to_num(y.to_numpy()).tobytes())]
    )
