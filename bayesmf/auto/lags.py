"""Choosing the lags of the noise and of the blocks, from the residuals of a rough fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesmf.auto.evidence import FEWEST_VALUES, PERIODS_FOR_EACH_LAG, STANDARD_ERRORS, Finding, as_arguments
from bayesmf.auto.rough_fit import raise_order
from bayesmf.models.specification import Specification, shortest_season

# The long choice: enough for a cycle and for last year's change in quarters, at a modest cost.
LONG_LAGS = 5
# Lags reach across a season only up to this length, since a sweep's cost grows with their square.
LONGEST_SEASON = 12
# The least fall in the one-step variance that is worth the cost of the long lags.
USEFUL_GAIN = 0.03


def choose_lags(
    model: Specification, errors: np.ndarray, periods: int, rich_noise: bool
) -> tuple[Specification, list[str]]:
    if model.noise_lags != "auto":
        return model, []
    season = shortest_season(model)
    lags = long_lags(season, periods)
    memory = longer_memory(errors, lags)
    if not (memory.present or rich_noise):
        return replace(model, noise_lags=1), []
    model = replace(model, noise_lags=lags)
    reason = (
        f"the lags after the first cut the variance of the one-step errors by about {memory.size:.0%}"
        if memory.present
        else "the data show no clear need for more than one lag, but the prior shrinks those that are not needed"
    )
    notes = [f"noise_lags={lags}: {reason}."] if lags > 1 else []
    if season and lags > season:
        # The part of a series that a block explains needs last season's lags as much as the rest does.
        arguments = {"lags": model.factors, "trend_lags": model.trends}
        longer: dict[str, Any] = {
            name: season for name, ranks in arguments.items() if ranks and getattr(model, name) == "auto"
        }
        model = replace(model, **longer)
        if longer:
            notes.append(
                f"{as_arguments(longer)}: the series depend on their values a whole season earlier, so their "
                "common movements may too."
            )
    return model, notes


def long_lags(season: int | None, periods: int) -> int:
    """One more than a season reaches last year's change. Short panels get fewer."""
    wanted = max(LONG_LAGS, season + 1) if season and season <= LONGEST_SEASON else LONG_LAGS
    return max(1, min(wanted, periods // PERIODS_FOR_EACH_LAG))


def longer_memory(errors: np.ndarray, lags: int) -> Finding:
    """The share of the one-step variance that lags 2 to ``lags`` remove."""
    _, forward, backward = raise_order(errors, errors)
    gain, variance = 0.0, 0.0
    for _ in range(1, lags):
        pacf, forward, backward = raise_order(forward, backward)
        count = (~np.isnan(forward)).sum(0)
        if (usable := count >= FEWEST_VALUES).any():
            # By chance a squared partial autocorrelation is 1 / count, with a variance of 2 / count².
            cells = count[usable].sum()
            gain += (count * pacf**2 - 1)[usable].sum() / cells
            variance += 2 * usable.sum() / cells**2
    return Finding(gain > USEFUL_GAIN + STANDARD_ERRORS * variance**0.5, 1 - np.exp(-gain))
