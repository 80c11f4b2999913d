"""Choosing among the readings of time labels by how regular an axis each gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from bayesmf.data.grid import Grid
from bayesmf.data.messages import show

# An axis with no more than this share of its periods given is mostly empty.
SPARSE = 0.5
# A reading displaces an earlier one only if it fills this much more of its axis.
MARGIN = 0.2
# If a reading fits more than the first share of the labels, the rest are mistakes, and no reason to try another.
# The second share is enough where the other would leave its axis mostly empty.
NEARLY_ALL, MOST = 0.9, 0.7
# Fewer labels may suit an unusual reading by chance.
FEWEST = 4


@dataclass(frozen=True, eq=False)
class Reading:
    """One meaning of some labels: `times` are those of the labels that it `fits`.

    `unit` is what a label then is, and `form` how it is written. `trust` says when the reading is accepted: always,
    only if its axis is regular, or only if something else names its unit. `steps` are its usual ones, if not all are.
    Weeks have `in_calendar`, which gives their times in the calendar of that name, or in their own for "".
    """

    unit: str
    form: str
    times: pd.Index
    fits: np.ndarray
    trust: Literal["always", "regular", "named"] = "always"
    steps: Sequence[int] = ()
    in_calendar: Callable[[str], pd.Index] | None = None

    @cached_property
    def grid(self) -> Grid | None:
        known = self.times.unique().sort_values()
        return Grid.of(known) if len(known) > 1 else None

    @cached_property
    def regularity(self) -> float:
        """The share of its axis that the labels fill, halved if the step is an odd one."""
        if (grid := self.grid) is None:
            return 1.0
        if not grid.holds(grid.known).all():
            return 0.0
        share = len(grid.known) / (int(grid.positions(grid.known[-1:])[0]) + 1)
        return share / 2 if self.steps and grid.step not in self.steps else share

    def beats(self, other: "Reading") -> bool:
        return self.regularity > max(SPARSE, other.regularity + MARGIN)


def choose(readings: Sequence[Reading], labels: Sequence[object], expected: str, remedy: str) -> pd.Index:
    """The times under the first of `readings` that no other beats, or the one whose unit is `expected`."""
    calendar, _, expected = expected.rpartition(":")  # as in "CDC:week"
    whole = [own for own in readings if own.fits.all()]
    if named := next((own for own in whole if own.unit == expected), None):
        # A few labels may be sparse by chance, but many that are regular in another way contradict the name.
        rivals = (own for own in whole[: whole.index(named)] if len(labels) > 12 and own.beats(named))
        if rival := next(rivals, None):
            raise _ambiguous(labels, named, rival, remedy)
        return named.in_calendar(calendar) if named.in_calendar else named.times
    whole = [own for own in whole if own.trust != "named" or len(labels) >= FEWEST]
    unbeaten = [own for own in whole if not any(other.beats(own) for other in whole if other is not own)]
    best = next((own for own in unbeaten if own.trust == "always" or own.regularity > SPARSE), None)
    closest = max(readings, key=lambda own: own.fits.sum() * (own.trust != "named"))
    if best is None:
        raise refusal(closest, labels, remedy)
    # Week 52 before weeks 1 to 12 is no mistyped month.
    is_sound = best.trust == "regular" and best.regularity > NEARLY_ALL
    for earlier in [] if is_sound else readings[: readings.index(best)]:
        share = earlier.fits.mean() if earlier.trust != "named" else 0.0
        if NEARLY_ALL < share < 1 or (share > MOST and best.regularity <= SPARSE):
            raise refusal(earlier, labels, remedy)
    if best.trust == "named":
        if other := next((own for own in whole if own is not best), None):
            raise _ambiguous(labels, best, other, remedy)
        raise refusal(closest, labels, remedy)
    return best.in_calendar(calendar) if best.in_calendar else best.times


def only_regular(readings: Sequence[Reading]) -> Reading | None:
    """Of readings among which no custom decides, the one that leaves no doubt."""
    first, *others = readings
    if all(own.times.equals(first.times) for own in others):
        return first if first.trust == "always" or first.regularity > SPARSE else None
    best, second, *_ = sorted(readings, key=lambda own: -own.regularity)
    return best if second.regularity <= SPARSE and best.beats(second) else None


def refusal(reading: Reading, labels: Sequence[object], remedy: str) -> ValueError:
    """Why the reading that comes closest will not do."""
    if not reading.fits.all():
        return ValueError(
            f"The times look like {reading.form}, but {show(labels[int(reading.fits.argmin())])} is not a "
            f"{reading.unit}. Correct or drop it. {remedy}"
        )
    return ValueError(
        f"Times such as {show(labels[0])} look like {reading.form}, but as {reading.unit}s they are oddly spaced or "
        f"leave the axis mostly empty. Correct a mistyped time. {remedy}"
    )


def _ambiguous(labels: Sequence[object], one: Reading, other: Reading, remedy: str) -> ValueError:
    return ValueError(
        f"Times such as {show(labels[0])} are ambiguous: they may be {one.unit}s ({one.form}) or "
        f"{other.unit}s ({other.form}). {remedy}"
    )
