"""Each series' fixed seasonal pattern."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import scipy

from bayesmf.data.cycles import (
    MONTHS,
    Cycle,
    cycles_of,
    first_on_the_wall,
    local_count,
    most_days,
    share_of_cycle,
)
from bayesmf.models.component import Description, Labels, MeanTerm, Regressors, Variables
from bayesmf.models.components.exog import standardised
from bayesmf.models.observations.scaling import Scaling
from bayesmf.models.priors import Priors, shown
from bayesmf.models.specification import Specification, season_lengths
from bayesmf.statespace.linalg import by_series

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

MOST_PEAKS, MOST_PROFILES = 12, 8
# A peak must explain this many times what the median candidate does. Smaller features are left to the profiles.
PROMINENCE = 20.0
# The chance of a peak where there is none, if the series were all one.
CHANCE = 0.01
# No single period counts for more standard deviations than this, so that one outlier makes no shape.
CLIP, HUBER_STEPS = 3.0, 5
# Profiles are judged on cycles that they have not seen, in so many folds, and must remove this share of the variance.
FOLDS, USEFUL_GAIN = 4, 0.005
# This only keeps a series that is hardly seen solvable.
RIDGE = 1e-6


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
    start: pd.Timestamp | None = None  # the local time from which a LOCAL clock counts
    most_harmonics: int = MOST_HARMONICS

    name = "season"
    result_names = ("seasonal", "season_period")

    @classmethod
    def describe(cls, model: Specification) -> Description | None:
        if not model.season:
            return None
        prior = f"Normal(0, {shown(model.priors, 'season_sd')})"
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
    def arguments(cls, regressors: Regressors) -> dict[str, object]:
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

    def labels(self, times: pd.Index, brief: bool) -> Labels:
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


class Whitened(NamedTuple):
    """A panel without its empty periods, less ``memory`` times its value in the period before."""

    periods: np.ndarray
    memory: float
    values: np.ndarray  # what the regressors leave
    regressors: np.ndarray
    coefficients: np.ndarray

    def filter(self, columns: np.ndarray) -> np.ndarray:
        return columns[self.periods[1:]] - self.memory * columns[self.periods[:-1]]


def whitened(values: np.ndarray, columns: np.ndarray) -> Whitened:
    """Each series' regression on a line and the ``columns`` (Cochrane and Orcutt 1949)."""
    periods = np.flatnonzero(~np.isnan(values).all(1))
    columns = np.column_stack([np.ones(len(values)), np.linspace(-1, 1, len(values)), columns])
    levels = values[periods] - np.fmin.reduce(values)
    # A series that is seldom seen twice in a row, such as a quarterly one, has its gaps bridged.
    sparse = (~np.isnan(np.diff(levels, axis=0))).sum(0) < (~np.isnan(levels)).sum(0) / 4
    levels[:, sparse] = pd.DataFrame(levels[:, sparse]).interpolate(limit_area="inside")

    def at(memory: float) -> Whitened:
        own, target = columns[periods[1:]] - memory * columns[periods[:-1]], levels[1:] - memory * levels[:-1]
        seen = ~np.isnan(target)
        target, ridge = np.where(seen, target, 0.0), RIDGE * np.eye(own.shape[1])
        coefficients = np.linalg.solve(own.T @ own + ridge, own.T @ target)
        for series in np.flatnonzero(~seen.all(0)):
            part = own[seen[:, series]]
            coefficients[:, series] = np.linalg.solve(part.T @ part + ridge, own.T @ target[:, series])
        return Whitened(periods, memory, seen * (target - own @ coefficients), own, coefficients[2:])

    # Changes come first, as no trend disturbs them. What they leave of the levels shows the memory.
    rest = pd.DataFrame(levels - columns[periods, 2:] @ at(1.0).coefficients)
    memory = rest.loc[:, rest.std() > 0].corrwith(rest.shift()).median()
    return at(float(np.clip(np.nan_to_num(memory), 0, 1)))


def peaks(panel: Whitened, slots: np.ndarray, count: int, width: int) -> np.ndarray:
    """(slot, peak): boxes of ``width`` slots, one period wide, chosen one at a time by what they explain."""
    boxes = ((np.arange(count)[:, None] - np.arange(count)) % count < width).astype(float)
    basis, candidates = _basis(panel.regressors), panel.filter(boxes[slots])
    candidates -= basis @ (basis.T @ candidates)
    recurs, values = boxes[slots[panel.periods]].sum(0) >= 2, _standardised(panel.values)
    limit = scipy.special.chdtri(1, CHANCE / count)
    chosen: list[int] = []
    while len(chosen) < MOST_PEAKS and recurs.any() and values.size:
        sizes = (candidates**2).sum(0)
        sizes = np.where(recurs & (sizes > 1e-6), sizes, np.inf)
        gains = ((candidates.T @ values) ** 2).mean(1) / sizes
        best = int(gains.argmax())
        if gains[best] <= PROMINENCE * np.median(gains[recurs]):
            break
        own = candidates[:, best] / np.sqrt(sizes[best])
        # One series may have the peak alone, but then it is one of many that had the chance.
        scores = (own @ _clipped(values, basis)) ** 2
        if scores.mean() > limit or scores.max() > limit + 2 * np.log(len(scores)):
            chosen.append(best)
            basis = np.column_stack([basis, own])
            values = values - np.outer(own, own @ values)
            candidates -= np.outer(own, own @ candidates)
        recurs[best] = False
    return boxes[:, chosen]


def profiles(panel: Whitened, slots: np.ndarray, count: int, width: int) -> np.ndarray:
    """(slot, profile): the principal components of the series' means at each point of the season."""
    points = count // width
    point, own = (np.arange(count) * points // count), slots[panel.periods[1:]]
    fold = np.r_[0, np.cumsum(np.diff(own) < -count / 2)] % FOLDS
    frame = pd.DataFrame(_clipped(panel.values, _basis(panel.regressors)), point[own])

    def components(known: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        means = known.groupby(level=0).mean().reindex(range(points), fill_value=0.0).to_numpy()
        axes = np.linalg.eigh(means @ means.T)[1][:, ::-1][:, : min(MOST_PROFILES, means.shape[1])]
        return axes, axes.T @ means

    if len(own) < 2 * frame.index.nunique():
        return np.zeros((count, 0))
    gains: np.ndarray | float = 0.0
    for held in np.unique(fold):
        (axes, loadings), test = components(frame[fold != held]), frame[fold == held]
        at = axes[test.index]
        gains += 2 * (at.T @ test.to_numpy() * loadings).sum(1) - (at**2).sum(0) * (loadings**2).sum(1)
    useful = np.cumsum(np.r_[0, gains / (frame.to_numpy() ** 2).sum().clip(1e-300) - USEFUL_GAIN]).argmax()
    # Undo the whitening, around the circle.
    response = 1 - panel.memory * np.exp(-2j * np.pi * np.fft.rfftfreq(points)[1:, None])
    spectrum = np.fft.rfft(components(frame)[0][:, :useful], axis=0)[1:] / response
    return np.fft.irfft(np.pad(spectrum, ((1, 0), (0, 0))), points, axis=0)[point]


def _basis(columns: np.ndarray) -> np.ndarray:
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, sizes > 1e-8 * sizes[0]]


def _clipped(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Huber's residuals. Least squares would leave an outlier's echo in every other cycle."""
    for _ in range(HUBER_STEPS):
        values = _standardised(values)
        values = values - basis @ (basis.T @ values.clip(-CLIP, CLIP))
    return values.clip(-CLIP, CLIP)


def _standardised(values: np.ndarray) -> np.ndarray:
    """By the mean absolute value, which a few peaks hardly raise. Series that never vary are dropped."""
    sizes = np.abs(values).mean(0) * np.sqrt(np.pi / 2)
    return values[:, sizes > 1e-9] / sizes[sizes > 1e-9]
