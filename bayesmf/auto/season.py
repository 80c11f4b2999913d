"""Reading ``season`` on a dated axis, keeping it out of the other choices, and noticing one that is missing."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from bayesmf.auto.ranks import without_exog
from bayesmf.data.cycles import Cycle, cycles_of, is_dated
from bayesmf.data.messages import warn
from bayesmf.models.anchor import Anchor
from bayesmf.models.components.season import Season, is_length_of
from bayesmf.models.specification import Specification, season_lengths, shortest_season

# Holidays can take this share of a working year's days.
HOLIDAYS = 0.05
# A cycle is judged in so many parts at most. The week's are its days, so that the day's cycle is no evidence for it.
PARTS = {"day": 24, "week": 7, "year": 12}
# A season is clear once it has come round so often, and explains this share of the typical series' changes.
FEWEST_CYCLES, CLEAR_SHARE = 3, 0.3
# The series may all be one, so that share must also be beyond chance for a single series, at this level.
CHANCE = 0.001


class LearntSeason(NamedTuple):
    """A model's season, which the other choices must not mistake for a factor or for wild periods.

    They allow for a plain season themselves, given its ``plain_length``. Any other is taken out of what they see.
    """

    term: Season | None
    plain_length: int | None
    exog: pd.DataFrame

    def part_to_remove(self, values: np.ndarray) -> np.ndarray | float:
        return 0.0 if self.term is None or self.plain_length else self.term.rough_fit(values, self.exog)


def learn_season(
    model: Specification, scaled: np.ndarray, exog: pd.DataFrame, learnt: Mapping[str, Any]
) -> LearntSeason:
    """From the panel, unless it is among the mean terms that are ``learnt`` already."""
    term = learnt[Season.name] if Season.name in learnt else Season.learn(model, scaled, exog)
    is_plain = term is not None and term.is_plain(exog.index)
    return LearntSeason(term, shortest_season(model) if is_plain else None, exog)


def on_the_calendar(
    model: Specification, times: pd.Index, seen: np.ndarray, anchor: Anchor | None
) -> tuple[Specification, list[str]]:
    """The model with its seasons in periods of the axis. ``seen`` marks the periods with data."""
    if anchor is not None and Season.arguments(anchor.regressors)["season"] == model.season:
        return model, []  # the anchor's fit has read them already
    cycles, lengths, notes = cycles_of(times), [], []
    for asked in season_lengths(model.season) if is_dated(times) else ():
        if any(is_length_of(cycle, asked) for cycle in cycles):
            lengths.append(asked)
        elif meant := next((cycle for cycle in cycles if _means(asked, cycle, seen)), None):
            lengths.append(_rounded(meant))
            notes.append(
                f"season={asked:g} follows the {meant.name}, "
                f"which takes {lengths[-1]:g} periods on this time axis."
            )
        else:
            lengths.append(asked)
            usual = [f"{_rounded(own):g} for the {own.name}" for own in cycles if own.name in PARTS]
            warn(
                f"season={asked:g} is no cycle of the calendar on this time axis, so it only counts periods. "
                f"Check it: the usual seasons here are {', '.join(usual) or 'none'}."
            )
    return (replace(model, season=tuple(set(lengths))) if notes else model), notes


def missed_seasons(model: Specification, times: pd.Index, scaled: np.ndarray, exog: np.ndarray) -> list[str]:
    """A note, if the panel has a clear season and the model has none."""
    cycles = [] if model.season else [cycle for cycle in cycles_of(times) if cycle.name in PARTS]
    if not cycles:
        return []
    values = without_exog(scaled, exog)
    clear = sorted((cycle for cycle in cycles if _is_clear(cycle, values)), key=lambda cycle: cycle.periods)
    if not clear:
        return []
    lengths = tuple(map(_rounded, clear))
    return [
        f"The series show a pattern that repeats each {' and each '.join(cycle.name for cycle in clear)}, but the "
        f"model has no season. Pass season={lengths if len(lengths) > 1 else lengths[0]}."
    ]


def _rounded(cycle: Cycle) -> float:
    return round(cycle.periods, 2) if cycle.periods % 1 else int(cycle.periods)


def _means(length: float, cycle: Cycle, seen: np.ndarray) -> bool:
    """Whether ``length`` is the cycle, counted otherwise than in periods of the axis.

    It may count days that the axis leaves out, as 7 does for a working week; or only the periods that have data.
    """
    if is_length_of(cycle._replace(periods=cycle.days / cycle.step), length):
        return True
    if cycle.is_counted:
        return len(seen) >= 2 * cycle.periods and length == _points_with_data(seen, int(cycle.periods))
    # Either the axis leaves out the closed days, or they are empty.
    worked = cycle.periods * (_points_with_data(seen, 7) / 7 if cycle.periods > cycle.days - 1 else 1)
    return cycle.step == 1 and worked < cycle.days - 1 and (1 - HOLIDAYS) * worked <= length < worked + 1


def _points_with_data(seen: np.ndarray, periods: int) -> int:
    """How many positions in a cycle of so many periods usually have data."""
    counts = np.bincount(np.flatnonzero(seen) % periods)
    return int((counts > counts.max(initial=0) / 2).sum())


def _is_clear(cycle: Cycle, scaled: np.ndarray) -> bool:
    """By an analysis of variance of the changes between the means of the cycle's parts."""
    parts, cycles = min(PARTS[cycle.name], int(cycle.periods)), len(scaled) / cycle.periods
    if cycles < FEWEST_CYCLES:
        return False
    part = (np.arange(len(scaled)) * parts / cycle.periods + 1e-9).astype(int)
    changes = pd.DataFrame(scaled.reshape(len(scaled), -1)).groupby(part).mean().iloc[:-1].diff()
    changes = changes.loc[:, changes.count() >= FEWEST_CYCLES * parts - 2]
    if changes.empty:
        return False
    left = ((changes - changes.groupby(changes.index % parts).transform("mean")) ** 2).sum()
    spare = changes.count() - parts
    unexplained, spare = (left / spare / changes.var()).median(), spare.median()
    ratio = ((spare + parts - 1) / max(unexplained, 1e-12) - spare) / (parts - 1)
    return bool(1 - unexplained > CLEAR_SHARE and scipy.special.fdtrc(parts - 1, spare, ratio) < CHANCE)
