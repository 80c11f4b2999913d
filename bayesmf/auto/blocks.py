"""Whether the blocks that `bayesmf.select_ranks` found earn their place.

It counts every direction in which series move together. Where those are a few factors, the blocks are the right
model. In many real panels they only stand in for the correlation of the series' surprises. They then take part of
each series away from its own dynamics, which costs accuracy, and each cluster that they could explain is a mode.
"""

from dataclasses import replace
from typing import Any

from bayesmf.auto.evidence import PERIODS_FOR_EACH_STATE, Finding
from bayesmf.auto.lags import long_lags, longer_memory
from bayesmf.auto.rough_fit import RoughNoise
from bayesmf.core.specification import Specification, shortest_season
from bayesmf.estimators import RankSelection
from bayesmf.estimators.ranks.dimensions import has_clear_gap

# Where straight lines explain this much of the series (of a random walk, 0.44), shared growth is the main thing
# that a panel shows, and one common trend is kept to describe it. It neither helps nor harms forecasts much.
GROWING_SHARE = 0.8


def earned_blocks(
    asked: Specification,
    model: Specification,
    selection: RankSelection,
    noise: RoughNoise,
    sides: list[Finding],
    share_of_lines: float,
) -> tuple[Specification, list[str]]:
    """``model`` without the automatic blocks that do not, and a note if there are any."""
    chosen = {name: ranks for name, ranks in model.ranks.items() if getattr(asked, name) == "auto"}
    if not chosen or _stand_out(selection):
        return model, []
    periods = len(noise.errors)
    lags = long_lags(shortest_season(model), periods)
    if any(side.present for side in sides):
        reason = "the noise beside them is still correlated"
    elif PERIODS_FOR_EACH_STATE * sum(rows * cols for rows, cols in chosen.values()) > periods:
        reason = f"{periods} periods are too few for so many"
    elif (
        shortest_season(model) and lags > shortest_season(model) and longer_memory(noise.errors, lags).present
    ):
        reason = "each series has a changing season of its own, which the blocks would take from it"
    else:
        return model, []
    keeps_trend = "trends" in chosen and share_of_lines > GROWING_SHARE
    ranks: dict[str, Any] = dict.fromkeys(chosen) | ({"trends": (1, 1)} if keeps_trend else {})
    kept = "Only the main common trend is kept" if keeps_trend else "None of those is kept"
    note = f"{kept}: no clear gap parts them from the noise, and {reason}. Give their ranks to keep them all."
    return replace(model, **ranks), [note]


def _stand_out(selection: RankSelection) -> bool:
    steps = selection.evidence["search"]
    steps = steps[steps["data"] == steps["data"].iloc[0]]
    return bool((~steps["is_noise"]).any()) and has_clear_gap(
        (steps["residual_variance"] / steps["limit"]).tolist()
    )
