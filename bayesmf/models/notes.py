"""What a fit says of its panel: which series get special treatment, and which options the data seem to call for.

A fit has one note of each kind, with a line for each finding. The summary prints the first few, so the urgent lead.
"""

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data import describe_cell
from bayesmf.data.messages import show, show_some, warn
from bayesmf.models.anchor import Anchor
from bayesmf.models.components.exog import Exog
from bayesmf.models.observations.events import Events
from bayesmf.models.observations.measurement import Measurement
from bayesmf.models.observations.scaling import Scaling
from bayesmf.models.observations.transforms import Log, Transform
from bayesmf.models.specification import Specification

# Fewer evenly spaced values than this may be chance.
FEWEST_SPACED = 4
# Whole numbers with at least this share of zeros are so near zero that a band would cross it.
ZERO_SHARE = 0.02
# A mean of so many standard deviations is more than a walk from zero or a straight line would have.
FAR_FROM_ZERO = 4.0
MOST_NAMED = 5
EVENT_NOTES = {
    "Set aside as outliers or closures": 'They count as missing, unless you pass errors="normal".',
    "Jumps in level": "Each such series goes on from its new level.",
    "Too recent to tell an outlier from a jump": "The forecasts mix both, so correct any value that is wrong.",
}


def panel_notes(panel: xr.DataArray, scaling: Scaling, events: Events) -> list[str]:
    """At most three: on the events, on options that seem to be missing, and on series that are treated apart."""
    special = special_series(panel, scaling.unobserved, scaling.constants)
    return [
        *event_notes(panel, events),
        *missing_options(panel, scaling),
        *as_one([*special, *_on_aggregates(panel, scaling.measurement)]),
    ]


def missing_options(panel: xr.DataArray, scaling: Scaling) -> list[str]:
    return as_one([*_on_spacing(panel, scaling.measurement), *_on_counts(panel, scaling)])


def as_one(findings: list[str]) -> list[str]:
    """One note, or none if nothing was found."""
    return ["\n".join(findings)] if findings else []


def event_notes(panel: xr.DataArray, events: Events) -> list[str]:
    """One note with each kind's largest few, by name. It begins with a key of `EVENT_NOTES`."""
    in_doubt, notes = (events.lasting > 0) & (events.lasting < 1), []
    kinds = ~events.is_jump & ~in_doubt, events.is_jump & ~in_doubt, in_doubt
    for flags, (heading, treatment) in zip(kinds, EVENT_NOTES.items(), strict=True):
        if flags.any():
            cells = events.cells[flags][np.argsort(-np.abs(events.sizes[flags]), kind="stable")]
            named = "; ".join(describe_cell(panel, cell) for cell in cells[:MOST_NAMED])
            more = f"; and {len(cells) - MOST_NAMED} more" if len(cells) > MOST_NAMED else ""
            count = f" ({len(cells):,} cells)" if len(cells) > 1 else ""
            notes.append(f"{heading}{count}: {named}{more}. {treatment}")
    return as_one(notes)


def exog_notes(model: Specification, anchor: Anchor) -> list[str]:
    exog, own = Exog.of(anchor.regressors), anchor.series_exog
    scales = dict(zip(exog.names, exog.scale, strict=True)) | dict(
        zip(own.names, own.spreads, strict=True) if own else ()
    )
    notes = [
        f"exog {name!r} is constant but for rounding, so the data cannot show its effect, and predictions ignore it."
        for name, scale in scales.items()
        if np.isinf(scale)
    ]
    if own and model.factors_in == "levels":
        notes.append(
            f"With factors in the levels, the coefficients of {show_some(own.names)} are estimated before the fit, "
            "and the bands leave their uncertainty out."
        )
    return as_one(notes)


def warn_of_means(scaled: np.ndarray) -> None:
    """For a model without an intercept."""
    series = pd.DataFrame(scaled.reshape(len(scaled), -1))
    if (series.mean().abs() / series.std()).median() > FAR_FROM_ZERO:
        warn("intercept=False, but most series stay far from zero. Centre them, or keep intercept=True.")


def warn_of_early_dates(panel: xr.DataArray, measurement: Measurement) -> None:
    """Many publishers date a quarter or a year by its first day, which would shift it by all but one period."""
    times = panel.get_index(panel.dims[0])
    if not measurement.is_mixed or not isinstance(times, pd.DatetimeIndex | pd.PeriodIndex):
        return
    starts = times.start_time if isinstance(times, pd.PeriodIndex) else times
    months = np.asarray(12 * starts.year + starts.month - 1)
    if np.ptp(steps := np.diff(months)) or not steps[0]:
        return
    for col in np.flatnonzero((measurement.spans > 1) & np.isin(measurement.spans * steps[0], (3, 6, 12))):
        cells = np.argwhere(~np.isnan(panel.to_numpy()[..., col]))
        if len(cells) and (months[cells[:, 0]] % (measurement.spans[col] * steps[0]) < steps[0]).all():
            first = describe_cell(panel, np.append(cells[0], col))
            warn(
                f"aggregation takes {first} to cover the {measurement.spans[col]} "
                "periods that end at that date, but on the calendar such a span begins at that date. If the values "
                "are dated by their first period, move them to the last. as_panel([monthly, quarterly]) does that "
                "when it is given each frequency as a frame of its own."
            )


def special_series(panel: xr.DataArray, unobserved: np.ndarray, constants: np.ndarray) -> list[str]:
    notes = []
    for flags, what, treatment in (
        (
            unobserved,
            "Never observed",
            "Such a series is predicted from the others in its row and column, with wide intervals.",
        ),
        (
            ~np.isnan(constants),
            "Constant",
            "Such a series is left out of the model, and is predicted to keep its value.",
        ),
    ):
        if flags.any():
            first = describe_cell(panel, (0, *np.argwhere(flags)[0]))
            first = first.removeprefix(f"{panel.dims[0]}={show(panel.get_index(panel.dims[0])[0])}, ")
            more = f" and {flags.sum() - 1} more series" if flags.sum() > 1 else ""
            notes.append(f"{what}: {first}{more}. {treatment}")
    return notes


def _on_aggregates(panel: xr.DataArray, measurement: Measurement) -> list[str]:
    notes, labels = [], panel.get_index(panel.dims[2])
    if len(early := np.argwhere(measurement.too_early(len(panel)) & ~np.isnan(panel.to_numpy()))):
        notes.append(
            "A sum or mean is left out if the periods that it covers begin before the panel does: "
            + describe_cell(panel, early[0])
            + (f" and {len(early) - 1} more" if len(early) > 1 else "")
            + ". To use such values, add empty periods at the start of the panel."
        )
    transforms = np.array(measurement.transforms)
    logged = np.array([isinstance(own, Log) for own in transforms])
    for flags, how in (
        (logged, "Under logs the model uses the geometric mean of its periods"),
        (~logged & (transforms != Transform()), "The model averages its periods after the transform"),
    ):
        if (averaged := flags & (measurement.widths > 1)).any():
            notes.append(
                f"Each sum or mean of {show_some(labels[averaged])} is matched approximately. {how}, which is "
                "close to their plain mean unless they differ widely."
            )
    return notes


def _on_spacing(panel: xr.DataArray, measurement: Measurement) -> list[str]:
    seen, labels = ~np.isnan(panel.to_numpy()), panel.get_index(panel.dims[2])
    times = np.arange(len(panel), dtype=np.int32)[:, None, None]
    spacings = np.gcd.reduce(np.gcd.reduce(seen * (times - seen.argmax(0).astype(np.int32))))
    spacings[(measurement.spans > 1) | (seen.sum(0).max(0) < FEWEST_SPACED)] = 1
    return [
        f"Seen only once in {spacing} periods: {show_some(labels[spacings == spacing])}. Each value is taken to "
        f"describe that one period alone. If it is the total of {spacing} periods, pass "
        f"aggregation={{{show(labels[spacings == spacing][0])}: ('sum', {spacing})}}; for an average, use 'mean'."
        for spacing in np.unique(spacings[spacings > 1])
    ]


def _on_counts(panel: xr.DataArray, scaling: Scaling) -> list[str]:
    values, labels = np.where(np.isnan(scaling.constants), panel, np.nan), panel.get_index(panel.dims[2])
    counts = ~((values < 0) | (values % 1 > 0)).any((0, 1))
    counts &= (values == 0).sum((0, 1)) > ZERO_SHARE * (~np.isnan(values)).sum((0, 1))
    counts &= np.array(scaling.measurement.transforms) == Transform()
    if not counts.any():
        return []
    return [
        f"These columns hold small counts, so their predictions can fall below zero: {show_some(labels[counts])}. "
        'transform="count" keeps them whole, and at zero or above.'
    ]
