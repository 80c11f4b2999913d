"""Ranks of trends and factors by Chen, Giannerini, Goracci and Trapani's ratios: (28) to (30), §4.2."""

import numpy as np
import pandas as pd

from bayesmf.data.arguments import check_choice
from bayesmf.estimators.checks import Pair, check_between
from bayesmf.estimators.gaps import fill_for_ranks
from bayesmf.estimators.ranks.result import SIDES, RankSelection, describe, rank_table, ranks_or_none
from bayesmf.estimators.ranks.trend_constants import tuned_constants
from bayesmf.estimators.ranks.trend_search import CRITERIA, KINDS, TrendSearch

_DEFAULT_MAX_RANK = 5


def anti_projection(
    values: np.ndarray, max_rank: int | None, *, criterion: str = "it1", constant: float | str = 1
) -> RankSelection:
    """The trends' ranks by one of the paper's criteria, and the factors' by (30) once those are projected away.

    "flattened" is ĥ of (28), and "projected" its ĥ†. The others use (29): in one pass ("static"), in passes
    to a fixed point ("it0"), or at the best one on a grid ("it1", "it2"). `constant` multiplies the usual
    constants of the ratios, and "subsamples" tunes each of them.
    """
    check_choice("criterion", criterion, CRITERIA)
    if isinstance(constant, str):
        check_choice("constant", constant, ("subsamples",))
    else:
        check_between("constant", constant, 0, np.inf)
    limit = max_rank or _DEFAULT_MAX_RANK

    def search_in(data: np.ndarray) -> TrendSearch:
        if isinstance(constant, str):
            constants = tuned_constants(TrendSearch(data, limit))
        else:
            constants = dict.fromkeys(KINDS, (constant, constant))
        return TrendSearch(data, limit, constants, literal=criterion == "it2")

    def total(data: np.ndarray) -> Pair:
        trends, factors, _ = search_in(data).choose(criterion)
        return trends[0] + factors[0], trends[1] + factors[1]

    search = search_in(fill_for_ranks(values, total))
    trends, factors, start = search.choose(criterion)
    peak, last = search.peak(criterion)
    stages = {
        "flattened": search.flattened,
        "trend": getattr(search, criterion) if criterion in CRITERIA[:2] else search.run(last).trend,
        "factor": search.run(start).stationary,
    }
    evidence = {
        f"{stage}_{side}": rank_table(0, eigenvalue=found.eigenvalues[i], ratio=found.ratios[i])
        for stage, found in stages.items()
        for i, side in enumerate(SIDES)
    }
    evidence["passes"] = pd.DataFrame(
        [
            (key, found.stationary.ranks, found.trend.ranks, *found.trend.peaks)
            for key, found in search.passes.items()
        ],
        columns=["start", "factors", "trends", "row_ratio", "col_ratio"],
    )
    evidence["constants"] = pd.DataFrame.from_dict(search.constants, "index", columns=["row", "col"])
    reason = (
        f"Chose {describe(ranks_or_none(trends), 'trends')} and "
        f"{describe(ranks_or_none(factors), 'stationary factors')}: "
        f"the eigenvalue ratios peak there, by the {criterion!r} criterion."
    )
    if peak != trends:
        reason += (
            f" The trends' ratios peak at {peak[0]} × {peak[1]}, but those directions do not wander: their "
            f"variance is at most {search.persistence(peak):.2g} times their mean squared change, and a "
            f"trend's exceeds {search.least_persistence:.2g} times."
        )
    return RankSelection(
        "anti_projection", ranks_or_none(factors), ranks_or_none(trends), None, reason, evidence
    )
