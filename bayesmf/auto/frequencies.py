"""The choices for a panel of mixed frequencies, in which the fine series are there to inform the coarse ones.

Correlated innovations alone do that poorly. They tie two series only as far as both have the same dynamics, and a
quarterly series says too little of its monthly dynamics to match them. A block gives both one path.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesmf.auto.drift import DRIFTING_SHARE
from bayesmf.auto.evidence import as_arguments
from bayesmf.models.specification import Specification

# The largest rank of a block that is kept for this alone. Higher ones cost much, and add little to a nowcast.
LINKING_RANK = 2
# The lags of its trends' increments, so that growth can last.
LINKING_LAGS = 1


def judged_columns(model: Specification, scaled: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """The columns from which the choices are made: those at the finest frequency, if they are enough.

    What a quarterly series hides of the months would pass for a factor, or for correlated noise.
    """
    fine = (spans == 1) & ~np.isnan(scaled).all((0, 1))
    needed = max([1, *(ranks[1] for ranks in model.ranks.values())])
    enough = fine.sum() >= needed and (~np.isnan(scaled[..., fine])).any((0, 2)).all()
    return (spans == 1) | (not enough)


def linking_blocks(
    asked: Specification, found: Specification, earned: Specification, share_of_lines: float
) -> tuple[Specification, list[str]]:
    """Blocks of low rank that link the frequencies, and a note.

    They are the main directions of the blocks that were ``found``, or one new block if none was. If all that were
    found were also ``earned``, those stay, with no note.
    """
    free = [name for name in ("trends", "factors") if getattr(asked, name) == "auto"]
    if not free or (found.ranks and earned.ranks == found.ranks):
        return earned, []
    ranks: dict[str, Any] = {
        name: (min(own[0], LINKING_RANK), min(own[1], LINKING_RANK))
        for name, own in found.ranks.items()
        if name in free
    }
    if not found.ranks:
        suited = "trends" if share_of_lines > DRIFTING_SHARE else "factors"
        ranks = {suited: (1, 1)} if suited in free else {}
    if not ranks:
        return earned, []
    model = replace(earned, **ranks)
    if "trends" in ranks:
        model = replace(model, trend_lags=LINKING_LAGS if model.trend_lags == "auto" else model.trend_lags)
        # The trend carries the recent growth and moves with each update, which a series' recent slope would not.
        if model.drift is None and model.drift_changes == Specification.drift_changes:
            model = replace(model, drift=True, drift_changes=0)
    note = (
        f"{as_arguments(ranks)}: the model has these common movements so that the more frequent series can inform "
        "the less frequent ones."
    )
    return model, [note]
