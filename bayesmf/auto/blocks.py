"""Whether to keep the blocks that `bayesmf.select_ranks` found.

It counts every direction in which series move together. Where those are a few factors, the blocks are the right
model. In many real panels they only mimic a correlation between the series' innovations. The part of a series that
they explain then follows their dynamics and not its own, which harms forecasts. And each cluster of series that
they could explain is another mode of the posterior.
"""

from dataclasses import replace

import numpy as np

from bayesmf.auto.evidence import PERIODS_FOR_EACH_STATE, Finding, as_arguments
from bayesmf.auto.lags import long_lags, longer_memory
from bayesmf.auto.rough_fit import RoughNoise
from bayesmf.auto.volatility import changes_in_size
from bayesmf.estimators import RankSelection
from bayesmf.estimators.ranks.dimensions import has_clear_gap
from bayesmf.models.observations.scaling import mean_square
from bayesmf.models.specification import Specification, shortest_season
from bayesmf.statespace.linalg import by_series

# An autoregression with a coefficient of 0.92 has this variance ratio over so many periods.
WANDERING_RATIO, RATIO_SPAN = 0.75, 8
# In standard errors. It is more than two, because a walk that has lost its fitted drift seems to revert a little.
CHANCE_ERRORS = 2.25


def earned_blocks(
    asked: Specification,
    model: Specification,
    selection: RankSelection,
    noise: RoughNoise,
    sides: list[Finding],
) -> tuple[Specification, list[str]]:
    """``model`` without those automatic blocks that are not worth keeping, and a note if any is in doubt."""
    chosen = {name: ranks for name, ranks in model.ranks.items() if getattr(asked, name) == "auto"}
    if not chosen or stand_out(selection):
        return model, []
    periods, season = len(noise.errors), shortest_season(model)
    lags = long_lags(season, periods)
    if any(side.present for side in sides):
        reason = "the series' innovations stay correlated even with them in the model"
    elif PERIODS_FOR_EACH_STATE * sum(rows * cols for rows, cols in chosen.values()) > periods:
        reason = f"{periods} periods are too few to estimate them"
    elif season and lags > season and longer_memory(noise.errors, lags).present:
        reason = "they would distort the changing seasonal pattern that each series has"
    else:
        return model, []
    note = (
        "The common movements that were found in the levels do not stand out clearly from the idiosyncratic "
        f"component, and {reason}. The model leaves them out. To keep them, pass {as_arguments(chosen)}."
    )
    return replace(model, **dict.fromkeys(chosen)), [note]  # type: ignore[arg-type]


def describe_the_panel(
    asked: Specification,
    model: Specification,
    selection: RankSelection,
    noise: RoughNoise,
    sides: list[Finding],
) -> bool:
    """Whether the blocks leave noise that is plain enough to prefer them to factors in the innovations.

    The innovations' model is the better at correlated noise, at long memory and at changing volatility. So weak blocks
    may leave none of these, and blocks that stand out may leave one.
    """
    lags = long_lags(shortest_season(model), len(noise.errors))
    if _all_wander(noise) or not earned_blocks(asked, model, selection, noise, sides)[0].ranks:
        return False
    misfits = sides, [longer_memory(noise.errors, lags)], changes_in_size(noise.errors, lags)
    return sum(any(own.present for own in kind) for kind in misfits) <= stand_out(selection)


def _all_wander(noise: RoughNoise) -> bool:
    """Whether the noise and the common part are both random walks, which is the innovations' model itself.

    The noise has many paths, but the common part perhaps only one, so it must revert beyond chance.
    """
    common = by_series(noise.values) - noise.errors
    error = np.sqrt(4 * RATIO_SPAN / (3 * len(common)))
    return (
        _variance_ratio(noise.errors) > WANDERING_RATIO
        and _variance_ratio(common) > 1 - CHANCE_ERRORS * error
    )


def _variance_ratio(values: np.ndarray) -> float:
    """Lo and MacKinlay's (1988), of all series (time, series) together. It is 1 for random walks."""
    long, short = (mean_square(values[lag:] - values[:-lag]).sum() for lag in (RATIO_SPAN, 1))
    return long / (RATIO_SPAN * short)


def stand_out(selection: RankSelection) -> bool:
    """Whether the search found some directions, each of them far stronger than the noise."""
    steps = selection.evidence["search"]
    steps = steps[steps["data"] == steps["data"].iloc[0]]
    return bool((~steps["is_noise"]).any()) and has_clear_gap(
        (steps["residual_variance"] / steps["limit"]).tolist()
    )
