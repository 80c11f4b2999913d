"""Each series' fixed seasonal pattern."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesmf.core.multipliers import Variables
from bayesmf.core.parameters import by_series
from bayesmf.core.priors import Priors
from bayesmf.core.regressors import Regressors
from bayesmf.core.scaling import Scaling
from bayesmf.core.specification import Specification, season_lengths
from bayesmf.data.cycles import (
    MONTHS,
    Cycle,
    cycles_of,
    first_on_the_wall,
    local_count,
    most_days,
    share_of_cycle,
)
from bayesmf.terms.base import Description, MeanTerm
from bayesmf.terms.exog import standardised
from bayesmf.terms.season.shapes import peaks, profiles, whitened

# 12 harmonics span any season of up to 25 periods. A longer one learns what they miss as shapes.
MOST_HARMONICS, LONGEST_WAVES = 12, 25
# With factors in the innovations, a season as long as a year of weeks has all its harmonics, and no shapes.
LONGEST_COMPLETE = 53
# A shape has a value for each period of the season, but no more than a year has days.
MOST_SLOTS = 365
# Results show so many periods of a season at most, and the diagnostics so many.
MOST_SHOWN, MOST_DIAGNOSED = 366, 25
# A length stands for a month or a year if it is within a period or a day of that, and within this share of it.
ROUNDING = 0.02
# A season finds its place in its cycle by counting periods, by the local clock, or by the date (a name in MONTHS).
COUNT, LOCAL = "count", "local"


def is_length_of(cycle: Cycle, length: float) -> bool:
    slack = 1e-6 if cycle.is_counted else min(max(1.0, 1 / cycle.step), ROUNDING * cycle.periods)
    return abs(length - cycle.periods) < slack


@dataclass(frozen=True, eq=False)
class Season(MeanTerm):
    """Cosines and sines in turn, and then the shapes. A short season's waves span the same space as dummies."""

    length: float | tuple[float, ...]
    # The rest have an entry for each length, or none for one season that counts periods and has no shapes.
    clocks: tuple[str, ...] = ()
    first_phases: tuple[np.ndarray, ...] = ()  # of the periods in the longest season's first cycle
    shapes: tuple[np.ndarray, ...] = ()  # (slot, shape)
    start: Any = None  # the local time from which a LOCAL clock counts
    most_harmonics: int = MOST_HARMONICS

    name = "season"
    result_names = ("seasonal", "season_period")

    @classmethod
    def describe(cls, model: Specification) -> Description | None:
        if not model.season:
            return None
        prior = f"Normal(0, {model.priors.season_sd:g})"
        lengths = " and ".join(f"{own:g}" for own in season_lengths(model.season))
        return Description("D", f", season of {lengths} periods", {"season *": prior})

    @classmethod
    def learn(cls, model: Specification, scaled: np.ndarray, exog: pd.DataFrame) -> Self | None:
        if not model.season:
            return None
        times, values, lengths = exog.index, by_series(scaled), season_lengths(model.season)
        cycles = [next((own for own in cycles_of(times) if is_length_of(own, n)), None) for n in lengths]
        clocks = tuple(COUNT if own is None else LOCAL if own.is_counted else own.name for own in cycles)
        season = cls(model.season, clocks, start=first_on_the_wall(times))
        phases = season._phases(times, len(values))
        season = replace(season, first_phases=tuple(season._phases(times, round(lengths[-1]))))
        if model.factors_in == "innovations" and lengths[-1] <= LONGEST_COMPLETE:
            return replace(season, most_harmonics=LONGEST_COMPLETE // 2)
        grids = list(map(_grid, lengths, cycles))
        tables = [np.zeros((count, 0)) for count, _ in grids]
        for k in np.flatnonzero((np.array(lengths) > LONGEST_WAVES) | np.isin(clocks, list(MONTHS))):
            for find in (peaks, profiles):
                rest = whitened(values, _with_exog(replace(season, shapes=tuple(tables))._at(phases), exog))
                new = find(rest, _slots(phases[k], len(tables[k])), *grids[k])
                # As large as a wave, so that one prior suits both.
                tables[k] = np.hstack([tables[k], (new - new.mean(0)) / (np.sqrt(2) * new.std(0))])
        return replace(season, shapes=tuple(tables))

    @classmethod
    def arguments(cls, regressors: Regressors) -> dict[str, Any]:
        own = regressors.part(cls)
        return {"season": None if own is None else own.length}

    @property
    def lengths(self) -> tuple[float, ...]:
        return season_lengths(self.length)

    @property
    def kinds(self) -> list[str]:
        return ["season"] * (sum(map(len, self._waves)) + sum(table.shape[1] for table in self.shapes))

    @property
    def harmonics(self) -> tuple[np.ndarray, np.ndarray]:
        """For each column, its harmonic and the length of its season. A shape counts as a first harmonic."""
        numbers = [wave // 2 + 1.0 for wave in self._waves] + [np.ones(own.shape[1]) for own in self.shapes]
        lengths = [np.full(len(own), n) for own, n in zip(numbers, self.lengths * 2, strict=False)]
        return np.concatenate(numbers), np.concatenate(lengths)

    def values(self, exog: np.ndarray, times: pd.Index) -> np.ndarray:
        return self._at(self._phases(times, len(exog)))

    def rough_fit(self, values: np.ndarray, exog: pd.DataFrame) -> np.ndarray:
        """The seasonal part of a panel, by least squares beside the user's regressors."""
        columns = self.values(values, exog.index)
        found = whitened(by_series(values), _with_exog(columns, exog))
        return (columns @ found.coefficients[: columns.shape[1]]).reshape(values.shape)

    def is_plain(self, times: pd.Index) -> bool:
        """Whether it equals a dummy for each position in one short cycle, with no regard to the calendar."""
        length, counted = self.lengths[0], (np.diff(local_count(times, len(times))) == 1).all()
        short = len(self.lengths) == 1 and length % 1 == 0 and length <= LONGEST_WAVES
        return short and counted and not set(self.clocks) & set(MONTHS)

    def prior_sds(self, priors: Priors) -> list[float]:
        return [priors.season_sd] * len(self.kinds)

    def variables(
        self, coefficients: np.ndarray, scaling: Scaling, cells: tuple[Hashable, ...], brief: bool
    ) -> Variables:
        columns = self._in_first_cycle(self._shown_periods(brief))
        seasonal = np.einsum("sq,dqij->dsij", columns, coefficients * scaling.scale, optimize=True)
        return {"seasonal": (("season_period", *cells), seasonal)}

    def labels(self, times: pd.Index, brief: bool) -> dict[Hashable, Any]:
        return {"season_period": self._shown_periods(brief)}

    def _shown_periods(self, brief: bool) -> np.ndarray:
        """Those of the longest season's first cycle, or evenly spaced ones among them."""
        length = round(max(self.lengths))
        return np.arange(0, length, -(-length // (MOST_DIAGNOSED if brief else MOST_SHOWN)))

    def _in_first_cycle(self, periods: np.ndarray) -> np.ndarray:
        return self._at([own[periods] for own in self.first_phases] or [periods / self.lengths[0]])

    def _phases(self, times: pd.Index, count: int) -> list[np.ndarray]:
        """For each length, how far into its cycle each period is, from 0 to 1."""
        return [
            share_of_cycle(times, count, clock)
            if clock in MONTHS
            else (local_count(times, count, self.start) if clock == LOCAL else np.arange(count))
            % length
            / length
            for length, clock in zip(self.lengths, self.clocks or (COUNT,) * len(self.lengths), strict=True)
        ]

    @cached_property
    def _waves(self) -> list[np.ndarray]:
        """For each length, its waves: 2k is the cosine of harmonic k + 1, and 2k + 1 its sine."""
        waves, frequencies = [], np.zeros(0)
        for length in self.lengths:
            wave = np.arange(min(2 * int(length // 2) - (length % 2 == 0), 2 * self.most_harmonics))
            # A shorter season may have the wave already: the seventh of the week is the first of the day.
            wave = wave[~np.isclose((wave[:, None] // 2 + 1) / length, frequencies, rtol=1e-3, atol=0).any(1)]
            frequencies = np.r_[frequencies, (wave // 2 + 1) / length]
            waves.append(wave)
        return waves

    def _at(self, phases: list[np.ndarray]) -> np.ndarray:
        """The regressors (time, column) at these `_phases`."""
        columns = []
        for wave, phase in zip(self._waves, phases, strict=True):
            angle = 2 * np.pi * phase[:, None] * (wave // 2 + 1)
            columns.append(np.where(wave % 2 == 0, np.cos(angle), np.sin(angle)))
        shapes = [table[_slots(phase, len(table))] for table, phase in zip(self.shapes, phases, strict=False)]
        return np.hstack(columns + shapes)


def _with_exog(columns: np.ndarray, exog: pd.DataFrame) -> np.ndarray:
    """A regressor such as the temperature has a season too, so the two must be fitted together."""
    return np.hstack([columns, standardised(exog.to_numpy()[: len(columns)])])


def _grid(length: float, cycle: Cycle | None) -> tuple[int, int]:
    """The number of a season's slots, and how many of them a period covers. Dates keep their day from year to year."""
    if cycle is not None and not cycle.is_counted and cycle.step >= 1:
        return most_days(cycle.name), round(cycle.step)
    count = MOST_SLOTS if length % 1 else min(int(length), MOST_SLOTS)
    return count, max(round(count / length), 1)


def _slots(phases: np.ndarray, count: int) -> np.ndarray:
    return (phases * count + 1e-6).astype(int) % count
