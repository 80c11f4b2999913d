"""How each column's published values relate to the model's series: a transform, and an aggregation over time.

A sum is divided by its span before the transform. Sums and means are then both the mean of the model's values over
the span, which under logs is the geometric approximation of Mariano and Murasawa (2003).
"""

from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data import describe_cell
from bayesmf.data.arguments import is_count
from bayesmf.data.labels import find_labels
from bayesmf.data.messages import show, show_some
from bayesmf.models.observations.transforms import Logit, Transform, TransformChoice, transform_of

AggregationChoice = tuple[str, int] | None
Choice = TypeVar("Choice")
# One for all columns, or one for each of some.
ByColumn: TypeAlias = Choice | Mapping[Hashable, Choice]

KINDS = ("sum", "mean", "last")


def checked_aggregation(name: str, value: object) -> AggregationChoice:
    match value:
        case None:
            return None
        case [str(kind), span] if kind in KINDS and is_count(span, 1):
            return kind, int(span)
    raise ValueError(
        f"{name} must be 'sum', 'mean' or 'last' with a whole number of periods, such as ('sum', 3), not {value!r}."
    )


def checked_by_column(
    name: str, value: object, check: Callable[[str, object], Choice]
) -> ByColumn[Choice] | None:
    """One choice for all columns, or a copy of the choices by column."""
    if not isinstance(value, Mapping):
        return check(name, value)
    return {label: check(f"{name} of {show(label)}", own) for label, own in value.items()} or None


def by_position(name: str, value: ByColumn[Choice], panel: xr.DataArray, axis: int = 2) -> ByColumn[Choice]:
    """A choice by column, or along another ``axis``, keyed by positions in place of labels."""
    if not isinstance(value, Mapping):
        return value
    labels, dim = panel.get_index(panel.dims[axis]), panel.dims[axis]
    noun, place = ("column", "last") if axis == 2 else ("row", "second")

    def complaint(absent: list[Hashable]) -> str:
        return (
            f"{name} names {show_some(absent)}, but it goes by {noun}, and {show(dim)} has {show_some(labels)}. "
            f"Correct the name, or make those labels the panel's {place} dimension."
        )

    wanted = pd.Index(list(value), dtype=object, tupleize_cols=False)
    positions = find_labels(labels, wanted, complaint, or_as_text=True).tolist()
    if len(set(positions)) < len(positions):
        raise ValueError(f"{name} names one {noun} twice, among {show_some(wanted)}. Keep one of the two.")
    return dict(zip(positions, value.values(), strict=True))


class Measurement(NamedTuple):
    """Each field has an entry for each column."""

    transforms: list[Transform]
    spans: np.ndarray  # the periods that a published value stands for
    widths: np.ndarray  # those that it is the mean of: 1 for a last value
    divisors: np.ndarray  # the span for a sum, else 1

    @classmethod
    def from_positions(
        cls, transform: ByColumn[TransformChoice], aggregation: ByColumn[AggregationChoice], columns: int
    ) -> "Measurement":
        def each(value: ByColumn[Choice]) -> list[Choice | None]:
            return [value.get(col) if isinstance(value, Mapping) else value for col in range(columns)]

        kinds, spans = map(np.array, zip(*(own or ("last", 1) for own in each(aggregation)), strict=True))
        transforms = list(map(transform_of, each(transform)))
        return cls(transforms, spans, np.where(kinds == "last", 1, spans), np.where(kinds == "sum", spans, 1))

    @classmethod
    def of(
        cls,
        transform: ByColumn[TransformChoice],
        aggregation: ByColumn[AggregationChoice],
        panel: xr.DataArray,
    ) -> "Measurement":
        """From the model's arguments."""
        positions = by_position("transform", transform, panel), by_position("aggregation", aggregation, panel)
        return cls.from_positions(*positions, panel.shape[2])

    @property
    def is_mixed(self) -> bool:
        return bool(self.spans.max() > 1)

    def equals(self, other: "Measurement") -> bool:
        return self.transforms == other.transforms and np.array_equal(self[1:], other[1:])

    def undivided(self) -> "Measurement":
        """With sums transformed as they were published."""
        return self._replace(divisors=np.ones_like(self.divisors))

    def forward(self, panel: xr.DataArray) -> np.ndarray:
        """The published values on the model's scale, without those that are `too_early`."""
        values = panel.to_numpy()
        if self.is_mixed:
            self._check_spans(panel)
        for transform, columns in self._by_transform().items():
            if (bad := transform.outside(values) & columns).any():
                first, (need, remedy) = tuple(np.argwhere(bad)[0]), transform.complaint()
                if columns.all() and not bad.any((0, 1)).all():
                    remedy += " Some columns have no such values, and transform={column: choice} sets each one's own."
                raise ValueError(
                    f"{need}, but {describe_cell(panel, first)} is {values[first]:g} ({bad.sum():,} such in all). "
                    + remedy
                )
        if self.is_mixed:
            values = np.where(self.too_early(len(values)), np.nan, values)
        return self.transformed(values)

    def transformed(self, published: np.ndarray) -> np.ndarray:
        """`forward` without its checks, for any array whose last axis is the columns."""
        return self._apply("forward", published / self.divisors if self.is_mixed else published)

    def log_slopes(self, published: np.ndarray) -> np.ndarray:
        """The log of the derivative of `transformed`, which converts a density."""
        return self._apply("log_slope", published / self.divisors) - np.log(self.divisors)

    def published(self, values: np.ndarray, col: int) -> np.ndarray:
        """The inverse of `transformed`, for one column."""
        return self.transforms[col].inverse(values) * self.divisors[col]

    def too_early(self, periods: int) -> np.ndarray:
        """(time, 1, col): where an aggregate would begin before the panel does."""
        return np.arange(1, periods + 1)[:, None, None] < self.widths

    def spread(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each mean repeated in all periods of its span; and which cells share their span with the next."""
        spread, paired = values.copy(), np.zeros(values.shape, bool)
        for back in range(1, min(self.widths.max(), len(values))):
            covered = ~np.isnan(values[back:]) & (back < self.widths)
            spread[:-back][covered] = values[back:][covered]
            paired[:-back] |= covered
        return spread, paired

    def averaged(self, values: np.ndarray) -> np.ndarray:
        """A table (time, row, col) of single periods as the means over the spans that end in each."""
        totals = values.copy()
        for back in range(1, min(self.widths.max(), len(values))):
            totals[back:] += values[:-back] * (back < self.widths)
        return totals / self.widths

    def _by_transform(self) -> dict[Transform, np.ndarray]:
        return {
            own: np.array([own == other for other in self.transforms])
            for own in dict.fromkeys(self.transforms)
        }

    def _apply(self, method: str, values: np.ndarray) -> np.ndarray:
        groups = self._by_transform()
        if len(groups) == 1:
            return getattr(self.transforms[0], method)(values)
        result = np.empty_like(values)
        for transform, columns in groups.items():
            result[..., columns] = getattr(transform, method)(values[..., columns])
        return result

    def _check_spans(self, panel: xr.DataArray) -> None:
        seen, times = ~np.isnan(panel.to_numpy()), np.arange(len(panel))[:, None, None]
        labels = panel.get_index(panel.dims[2])
        previous = np.maximum.accumulate(np.where(seen, times, -np.inf))[:-1]
        for time, row, col in np.argwhere(seen[1:] & (times[1:] - previous < self.spans)):
            apart = int(time + 1 - previous[time, row, col])
            raise ValueError(
                f"aggregation gives {show(labels[col])} one value for every {self.spans[col]} periods, but "
                f"{describe_cell(panel, (time + 1, row, col))} comes only {apart} after the one before. Put each "
                "value in the last period of its span, with NaN in the others, or correct the span."
            )
        for col in np.flatnonzero(seen.any((0, 1))):
            first = describe_cell(panel, np.append(np.argwhere(seen[..., col])[0], col))
            if not seen[self.widths[col] - 1 :, :, col].any():
                raise ValueError(
                    f"aggregation gives {show(labels[col])} spans of {self.spans[col]} periods, but all its values, "
                    f"from {first} on, would begin before the panel does. Correct the span."
                )
            if self.divisors[col] > 1 and isinstance(self.transforms[col], Logit):
                raise ValueError(
                    f"{show(labels[col])} has a logit transform, but {first} would be a sum, to which the bounds "
                    f"of one period do not apply. For a rate use the aggregation ('mean', {self.spans[col]})."
                )
