"""Each series' fixed seasonal pattern."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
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
from bayesmf.terms.season.shapes import peaks, profiles, whitened

# So many waves span a season of so many periods. A longer one learns what they miss as shapes.
MOST_HARMONICS, LONGEST_WAVES = 12, 25
# A shape has a value for each period of the season, but no more than a year has days.
MOST_SLOTS = 365
# A length stands for a month or a year if it is off by less than a period or a day, and by less than this share.
ROUNDING = 0.02
# How a season tells the time: by counting periods, or by the clock on the wall, or as a name in MONTHS says.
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
    start: Any = None  # the time from which the clock on the wall counts
    most_shown: int = MOST_SLOTS + 1  # of its periods, in results

    name = "season"
    result_names = ("seasonal", "season_period")

    @classmethod
    def describe(cls, model: Specification) -> Description | None:
        if not model.season:
            return None
        prior, lengths = (
            f"Normal(0, {model.priors.season_sd:g})",
            " and ".join(f"{own:g}" for own in season_lengths(model.season)),
        )
        return Description("D", f", season of {lengths} periods", {"season *": prior})

    @classmethod
    def learn(cls, model: Specification, scaled: np.ndarray, exog: pd.DataFrame) -> Self | None:
        if not model.season:
            return None
        times, values = exog.index, by_series(scaled)
        cycles = [
            next((own for own in cycles_of(times) if is_length_of(own, n)), None)
            for n in season_lengths(model.season)
        ]
        clocks = tuple(COUNT if own is None else LOCAL if own.is_counted else own.name for own in cycles)
        season = cls(model.season, clocks, start=first_on_the_wall(times))
        phases = season._phases(times, len(values))
        season = replace(
            season, first_phases=tuple(season._phases(times, round(season_lengths(model.season)[-1])))
        )
        grids = list(map(_grid, season_lengths(model.season), cycles))
        tables = [np.zeros((count, 0)) for count, _ in grids]
        for k in np.flatnonzero(
            (np.array(season_lengths(model.season)) > LONGEST_WAVES) | np.isin(clocks, list(MONTHS))
        ):
            for find in (peaks, profiles):
                rest = whitened(values, _beside(replace(season, shapes=tuple(tables))._at(phases), exog))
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
        return self.length if isinstance(self.length, tuple) else (self.length,)

    @property
    def kinds(self) -> list[str]:
        return ["season"] * self._in_first_cycle(np.zeros(1, int)).shape[1]

    def values(self, exog: np.ndarray, times: pd.Index) -> np.ndarray:
        return self._at(self._phases(times, len(exog)))

    def rough_fit(self, values: np.ndarray, exog: pd.DataFrame) -> np.ndarray:
        """The seasonal part of a panel, by least squares beside the user's regressors."""
        columns = self.values(values, exog.index)
        found = whitened(by_series(values), _beside(columns, exog))
        return (columns @ found.coefficients[: columns.shape[1]]).reshape(values.shape)

    def is_plain(self, times: pd.Index) -> bool:
        """Whether it is one mean for each period of a count."""
        length, counted = self.lengths[0], (np.diff(local_count(times, len(times))) == 1).all()
        short = len(self.lengths) == 1 and length % 1 == 0 and length <= LONGEST_WAVES
        return short and counted and not set(self.clocks) & set(MONTHS)

    def prior_sds(self, priors: Priors) -> list[float]:
        return [priors.season_sd] * len(self.kinds)

    def variables(self, coefficients: np.ndarray, scaling: Scaling, cells: tuple[Hashable, ...]) -> Variables:
        columns = self._in_first_cycle(self._shown_periods)
        seasonal = np.einsum("sq,dqij->dsij", columns, coefficients * scaling.scale, optimize=True)
        return {"seasonal": (("season_period", *cells), seasonal)}

    def in_brief(self) -> Self:
        return replace(self, most_shown=LONGEST_WAVES)

    def labels(self, times: pd.Index) -> dict[Hashable, Any]:
        return {"season_period": self._shown_periods}

    @property
    def _shown_periods(self) -> np.ndarray:
        """Those of the longest season's first cycle, or some of them."""
        length = round(max(self.lengths))
        return np.arange(0, length, -(-length // self.most_shown))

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

    def _at(self, phases: list[np.ndarray]) -> np.ndarray:
        columns, frequencies = [], np.zeros(0)
        for length, phase in zip(self.lengths, phases, strict=True):
            wave = np.arange(min(2 * int(length // 2) - (length % 2 == 0), 2 * MOST_HARMONICS))
            # The seventh wave of the week is the first of the day.
            wave = wave[~np.isclose((wave[:, None] // 2 + 1) / length, frequencies, rtol=1e-3, atol=0).any(1)]
            frequencies = np.r_[frequencies, (wave // 2 + 1) / length]
            angle = 2 * np.pi * phase[:, None] * (wave // 2 + 1)
            columns.append(np.where(wave % 2 == 0, np.cos(angle), np.sin(angle)))
        shapes = [table[_slots(phase, len(table))] for table, phase in zip(self.shapes, phases, strict=False)]
        return np.hstack(columns + shapes)


def _beside(columns: np.ndarray, exog: pd.DataFrame) -> np.ndarray:
    """A regressor such as the temperature has a season too, so the two must be fitted together."""
    own = exog.to_numpy()[: len(columns)]
    return np.hstack([columns, (own - own.mean(0)) / np.maximum(own.std(0), 1e-300)])


def _grid(length: float, cycle: Cycle | None) -> tuple[int, int]:
    """The number of a season's slots, and how many of them a period covers. Dates keep their day from year to year."""
    if cycle is not None and not cycle.is_counted and cycle.step >= 1:
        return most_days(cycle.name), round(cycle.step)
    count = MOST_SLOTS if length % 1 else min(int(length), MOST_SLOTS)
    return count, max(round(count / length), 1)


def _slots(phases: np.ndarray, count: int) -> np.ndarray:
    return (phases * count + 1e-6).astype(int) % count
