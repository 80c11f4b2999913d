"""Signs that values may lie in the wrong period."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data.checks import describe_cell
from bayesmf.data.grid import Grid
from bayesmf.data.messages import show, warn

# Fewer values may be evenly spaced by chance.
FEWEST_VALUES = 4
_AS_PERIODS = "label them like 2020Q1 or 2020"


def warn_about_first_months(panel: xr.DataArray) -> None:
    """One column of dates cannot show that January 1 is a month for some series and a quarter for others."""
    times = panel.get_index(panel.dims[0])
    if not isinstance(times, pd.DatetimeIndex) or not (times.day == 1).all():
        return
    observed, months = ~np.isnan(panel.to_numpy()), np.asarray(12 * times.year + times.month - 1)
    for count in (3, 12):
        if (inner := months % count > 0).any() and observed[inner].any():
            for row, col in np.argwhere(~observed[inner].any(0) & (observed.sum(0) >= FEWEST_VALUES)):
                if np.median(np.diff(months[observed[:, row, col]])) == count:
                    warn(
                        f"The series {describe_cell(panel[0], (row, col))} has values only on the first day of each "
                        f"{'quarter' if count == 3 else 'year'}, and they stay there. If they stand for the "
                        f"whole of it, they belong in its last period: {_AS_PERIODS}, or give each "
                        "frequency as a source of its own."
                    )
                    return


def warn_about_skipped_periods(times: pd.Index, others: Sequence[pd.Index]) -> None:
    """A label that names a period is believed, though 2020-01, 2020-04, … may be meant as quarters."""
    if len(times) < FEWEST_VALUES or not (count := _opening_step(times)):
        return
    if any(_opening_step(other) != count or other.dtype != times.dtype for other in others):
        warn(
            f"Times such as {show(times[0])} are {count} periods apart, and each is read as the one period "
            f"that it names. If it stands for all {count}, label it by the last, or like 2020Q1 or 2020-S1."
        )


def _opening_step(times: pd.Index) -> int:
    """The step of months or quarters that each open a longer part of the calendar year, or else 0."""
    if not isinstance(times, pd.PeriodIndex) or times.freqstr not in ("M", "Q-DEC"):
        return 0
    step = int(np.gcd.reduce([*times.asi8, 12 if times.freqstr == "M" else 4]))
    return step if step > 1 else 0


def warn_about_mondays(grid: Grid) -> None:
    if grid.clock.unit == "week" and grid.labels(np.arange(1))[0].day_of_week == 0:
        warn(
            f"Mondays such as {show(grid.known[0])} are read as the first days of their weeks. To confirm "
            "that, label the weeks like 2020-W05; if they end on Monday, use to_period('W-MON')."
        )


def warn_about_fine_series(panel: xr.DataArray, rows: np.ndarray, cols: np.ndarray, time: object) -> None:
    """The series at `rows` and `cols` get coarser values such as that for `time`."""
    observed = ~np.isnan(panel.to_numpy()[:, rows, cols])
    for k in np.flatnonzero((observed[1:] & observed[:-1]).any(0))[:1]:
        warn(
            f"The series {describe_cell(panel[0], (rows[k], cols[k]))} has values in successive periods, but also "
            f"for longer ones such as {show(time)}, which are put in their last period. If these are single "
            "periods, label them so; if they are totals or means, give them a column of their own."
        )


def warn_about_phase(like: xr.DataArray, cells: np.ndarray, times: pd.Index) -> None:
    """The `cells`, as lines of (position, row, col), are new to `like` and were dated by `times`."""
    observed = ~np.isnan(like.to_numpy())
    sparse = ~(observed[1:] & observed[:-1]).any(0) & (observed.sum(0) >= FEWEST_VALUES)
    for k in np.flatnonzero(sparse[cells[:, 1], cells[:, 2]]):
        position, row, col = cells[k]
        earlier = np.flatnonzero(observed[:, row, col])
        if (position - earlier[0]) % (step := np.gcd.reduce(np.diff(earlier))):
            warn(
                f"The series {describe_cell(like[0], (row, col))} has a value every {step} periods, but the one for "
                f"{show(times[k])} falls between them. If such dates stand for longer periods, {_AS_PERIODS}."
            )
            return


def check_not_repeated(new: np.ndarray, like: xr.DataArray, name: str) -> None:
    """`new` has no times, so it follows `like`. Refuse it if it holds all of `like` again, and warn of a part."""
    old, times = like.to_numpy(), like.get_index(like.dims[0])
    # A value that stays as it was, such as a run of zeros, is no sign of a copy.
    moves = np.diff(old, axis=0, prepend=np.nan) != 0
    closest = int((np.isclose(old, new[0], 1e-6, 0) & moves).sum((1, 2)).argmax())
    for start in (0, closest) if len(new) > 1 else ():
        own = slice(start, start + len(new))
        ours, theirs = old[own], new[: len(old) - start]
        compared = moves[own] & ~np.isnan(ours + theirs)
        same = ours[compared & np.isclose(ours, theirs, 1e-6, 0)]
        # A few values may have been revised, and a few small counts may agree by chance.
        if len(same) > 0.7 * compared.sum() and (len(same) > 50 or len(np.unique(same)) > FEWEST_VALUES):
            message = (
                f"{name} has no time labels, so it follows the panel's end, but it repeats the panel's values from "
                f"{show(times[start])} on. Give only the new periods, or label the times."
            )
            if len(ours) == len(old):
                raise ValueError(message)
            return warn(message)
