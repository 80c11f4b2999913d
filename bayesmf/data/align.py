"""Putting new observations on the axes of an existing panel."""

import warnings
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data.cells import Cells, cells_from_array, cells_from_dataarray, order_dims, select_variable
from bayesmf.data.common_axis import Bounds, covered, own_grid
from bayesmf.data.dates import as_times
from bayesmf.data.exog import has_data
from bayesmf.data.foreign_frames import to_pandas
from bayesmf.data.frames import cells_from_frame, key_names
from bayesmf.data.grid import Grid
from bayesmf.data.joining import Placed, filled
from bayesmf.data.labels import find_labels
from bayesmf.data.lists import is_list_of_sources
from bayesmf.data.messages import citing, show, show_some
from bayesmf.data.missing_codes import warn_about_codes
from bayesmf.data.parts import split_frequencies
from bayesmf.data.spans import COARSER, Spans, on_calendar, periods_within, spacing, stamped_spans
from bayesmf.data.suspicions import check_not_repeated, warn_about_mondays, warn_about_phase
from bayesmf.data.time import align_time, check_positions, check_span, coarser_spans, extend_time
from bayesmf.data.types import PanelLike


def align_panel(new: PanelLike, like: xr.DataArray, *, name: str = "y_new") -> xr.DataArray:
    """Put `new` on the labels of the panel `like`, whose time axis is extended as far as `new` reaches.

    `new` may give any of the cells, in any order; all others are NaN, as `like`'s values are not copied.
    Data without time labels are the periods after `like`'s end. Errors call the data `name`.
    Under the default name they are observations, which should neither repeat `like`'s nor come after a gap.

    As in `as_panel`, `new` may mix frequencies or be a list of sources, and a coarser time means its last period.
    """
    times, rows, cols = (like.get_index(dim) for dim in like.dims)
    sources = _sources(new, like, name)
    several, are_observed = name not in sources, name == "y_new"
    placed = []
    for source, data in sources.items():
        with citing(source if several else ""):
            cells, labelled = _collect(data, like)
            parts = split_frequencies(replace(cells, source=source))
            i = _positions(cells.labels[1], labelled[1], rows, like.dims[1], name)
            j = _positions(cells.labels[2], labelled[2], cols, like.dims[2], name)
            for part in parts:
                if labelled[0]:
                    bounds = _place(part, like, i, j, name, several or len(parts) > 1)
                else:
                    if are_observed:
                        check_not_repeated(part.values, like[:, i, j], name)
                    bounds = (len(times) + np.arange(len(part.values)),) * 2
                placed.append(Placed(part, bounds, i, j))
    panel = filled(like.dims, (_extended(like, placed, are_observed), rows, cols), placed, like)
    warn_about_codes(panel)
    return panel


def with_new_labels(new: PanelLike, like: xr.DataArray) -> xr.DataArray:
    """`like` with an empty row or column, after its own, for each label that only `new` has.

    A label that differs from a known one only in case or spacing is taken for a slip, and so is a table in which no
    label is known. `align_panel` then refuses those.
    """
    for data in _sources(new, like, "y_new").values():
        with warnings.catch_warnings(action="ignore"):  # `align_panel` gives them
            cells, labelled = _collect(data, like)
        added = {}
        for dim, labels, is_labelled in zip(like.dims[1:], cells.labels[1:], labelled[1:], strict=True):
            known = like.get_index(dim)
            unknown = ~labels.isin(known) & ~_plainly(labels).isin(_plainly(known))
            if is_labelled and unknown.any():
                added[dim] = known.append(labels[unknown]), unknown.all()
        if sum(every for _, every in added.values()) < 2:
            like = like.reindex({dim: labels.rename(dim) for dim, (labels, _) in added.items()})
    return like


def _plainly(labels: pd.Index) -> pd.Index:
    return pd.Index(["".join(str(own).casefold().split()) for own in labels])


def _sources(new: PanelLike, like: xr.DataArray, name: str) -> dict[str, PanelLike]:
    new = to_pandas(new)
    # Arrays that run over time, such as y.sel(col="gdp"), are not the matrices of successive periods.
    are_slices = isinstance(new, list) and {like.dims[0] in getattr(own, "dims", ()) for own in new} == {True}
    several = is_list_of_sources(new, like.dims) or are_slices
    return {f"source {k} of {name}": own for k, own in enumerate(new, 1)} if several else {name: new}


def _place(
    part: Cells, like: xr.DataArray, rows: np.ndarray, cols: np.ndarray, name: str, own_frequency: bool
) -> Bounds:
    """With `own_frequency`, timestamps are read by their spacing; otherwise each is one period of `like`."""
    given, times = part.labels[0], as_times(like.get_index(like.dims[0]))
    stamped, spans = isinstance(given, pd.DatetimeIndex), None
    if not given.equals(times) and on_calendar(times):
        grid = Grid.of(times)
        if stamped and own_frequency:
            i, j = np.nonzero(part.observed)
            history = times[~np.isnan(like.to_numpy()[:, rows[i], cols[j]]).all(axis=1)]
            spans = _stamped_spans(given, history, grid)
        elif not stamped:
            spans = coarser_spans(given, grid)
    if spans:
        first, last = periods_within(spans, grid, name)
        check_positions(given, last, grid, name, earlier=False)
    else:
        first = last = align_time(given, times, name=name)
    if stamped:
        t, i, j = np.nonzero(~np.isnan(part.values))
        warn_about_phase(like, np.column_stack([last[t], rows[i], cols[j]]), given[t])
    return first, last


def _stamped_spans(stamps: pd.DatetimeIndex, history: pd.Index, grid: Grid) -> Spans | None:
    """The spans of `stamps`, unless they are spaced as `grid` is. `history` dates their series' values."""
    own, usual = Grid.of(stamps.sort_values()) if len(stamps) > 1 else None, _usual_grid(history, stamps[:1])
    # A release may have too few dates to show its frequency: one, or two quarters half a year apart.
    is_coarse = usual and spacing(usual) > COARSER * spacing(grid)
    if usual and is_coarse and (own is None or spacing(own) > COARSER * spacing(usual)):
        own = usual
    if own is None:
        return None
    if spacing(grid) / COARSER <= spacing(own) <= COARSER * spacing(grid):
        # Month ends may join an axis of month starts, as they do in `as_panel`.
        same_months = (own.clock.unit, own.step) == (grid.clock.unit, grid.step) and own.clock.unit == "month"
        return stamped_spans(stamps, own) if same_months else None
    own_grid(stamps)
    warn_about_mondays(own)
    return stamped_spans(stamps, own)


def _usual_grid(history: pd.Index, stamp: pd.DatetimeIndex) -> Grid | None:
    """The months or weeks at which a series has had values. Its weeks are dated as `stamp` is."""
    dates = history.start_time if isinstance(history, pd.PeriodIndex) else history
    if len(dates) < 2 or not isinstance(dates, pd.DatetimeIndex):
        return None
    grid = Grid.of(dates)
    if grid.clock.unit == "week":
        day = stamp.tz_localize(None)
        return Grid.of(day.append(day + pd.Timedelta(weeks=grid.step)))
    return grid if grid.clock.unit == "month" else None


def _extended(like: xr.DataArray, placed: list[Placed], are_observed: bool) -> pd.Index:
    """The panel's times, continued to the last period that is given."""
    times, bounds = like.get_index(like.dims[0]), [own.bounds for own in placed]
    if (length := max(int(last.max()) for _, last in bounds) + 1) <= len(times):
        return times
    labels = dict(enumerate(times))
    for own in placed:
        for positions in own.bounds:
            labels = dict(zip(positions, own.cells.labels[0], strict=True)) | labels
    reached = np.union1d(np.arange(len(times)), covered(bounds).clip(0))
    # A gap is usual if the panel has one as long. A release or two may always be skipped.
    usual = int(np.diff(np.flatnonzero(has_data(like))).max(initial=3)) - 1 if are_observed else None
    # Only the periods on either side of a gap are named.
    check_span(pd.Index([labels.get(k) for k in reached], dtype=object), reached, like.shape[1:], usual)
    return times.append(extend_time(times, length - len(times)))


def _collect(new: object, like: xr.DataArray) -> tuple[Cells, list[bool]]:
    """The cells of `new`, and for each axis whether it came with labels."""
    times = as_times(like.get_index(like.dims[0]))
    if isinstance(new, xr.Dataset):
        new = select_variable(new, None, like.dims[2])
    if isinstance(new, xr.DataArray):
        # Selecting one period, row or column leaves its label behind as a scalar.
        new = new.expand_dims([dim for dim in like.dims if dim in new.coords and new[dim].ndim == 0])
        new = order_dims(new, [dim if dim in new.dims else None for dim in like.dims])
        return cells_from_dataarray(new, None, times), [dim in new.indexes for dim in new.dims]
    if isinstance(new, pd.DataFrame | pd.Series):
        names = [dim if dim in key_names(new) else None for dim in like.dims]
        return cells_from_frame(new, names, None, None, times), [True] * 3
    return cells_from_array(new, like.dims, None), [False] * 3


def _positions(labels: pd.Index, labelled: bool, like: pd.Index, dim: Hashable, name: str) -> np.ndarray:
    if not labelled:
        if len(labels) != len(like):
            raise ValueError(
                f"{name} has {len(labels)} unlabelled entries along {show(dim)}, where the panel has "
                f"{len(like)}. Give them all, with NaN for the missing, or label them."
            )
        return np.arange(len(like))
    positions = find_labels(
        like,
        labels,
        lambda absent: (
            f"{name} has labels of {show(dim)} that the panel lacks: {show_some(absent)}. "
            f"Correct or drop them; the panel has {show_some(like)}."
        ),
        or_as_text=True,  # a file gives as text the labels that a frame gave as numbers
    )
    if (repeated := pd.Index(positions).duplicated()).any():
        raise ValueError(f"{name} spells the label {show(labels[repeated][0])} of {show(dim)} in two ways.")
    return positions
