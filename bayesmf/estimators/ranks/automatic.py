"""The default choice of ranks: count the common directions, then sort them by persistence.

The rule is this package's own; docs/estimators.md describes it.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmf.data import separable_scale
from bayesmf.data.arguments import is_count
from bayesmf.estimators.checks import Pair, check_ranks
from bayesmf.estimators.ranks import dimensions, persistence, rivals
from bayesmf.estimators.ranks.result import ABSENT, SIDES, RankSelection, describe, rank_table, ranks_or_none
from bayesmf.estimators.ranks.weighted import AdjustedPanel, WeightedFit
from bayesmf.estimators.ranks.wild import calmed

# This is a convention. A fit's cost grows with the product of a block's ranks, and weak directions add little.
_DEFAULT_MAX_RANK = 4
# The search may go to this multiple of `max_rank`, since trends and factors may each take that many.
_SEARCH_MULTIPLE = 2
# A side is crowded if it needs more than this many directions beyond `max_rank`. The slack is a convention.
_CROWDING_SLACK = 1
# Where ever weaker directions go on without a gap, as in real panels, any cut is arbitrary. Weak factors add
# nothing to forecasts there, and give the posterior a mode for each cluster of series that they could explain.
_MOST_IF_CROWDED = (2, 2)
# With late starts, trends and drifts settle slowly, and an unsettled fit looks like one more factor.
_LEVELS_TOLERANCE = 0.001
# Changes have no trends or drifts to settle, so their fit can stop sooner. Both tolerances are conventions.
_CHANGES_TOLERANCE = 0.01
# One series alone has nothing to share.
_FEWEST_SERIES = 2
# A change needs two observations in a row. With fewer changes than this share of the observations, the
# search runs on levels instead. The share is a convention.
_LEAST_SHARE_OF_CHANGES = 0.25
# A direction has memory if its autocorrelation exceeds this many standard errors, a conventional number.
_MEMORY_STANDARD_ERRORS = 3
# In a short panel that bound would near 1, and no direction could pass it. The cap is a convention.
_MOST_MEMORY_BOUND = 0.5
_NOUNS = {"trends": "trends", "factors": "stationary factors", "shocks": "shocks"}


class CommonPart(NamedTuple):
    fit: WeightedFit  # in levels
    paths: dict[str, list[dimensions.Remainder]]
    # The ranks without minor directions, if there are many and no clear gap parts them from the noise.
    major: Pair | None


def automatic(
    values: np.ndarray,
    max_rank: int | None,
    *,
    season: int | None = None,
    factors: Pair | str | None = "auto",
    trends: Pair | str | None = "auto",
    shocks: Pair | str | None = None,
) -> RankSelection:
    """Choose the blocks marked "auto"; a pair or None fixes a block."""
    if season is not None:
        season = _checked_season(season, len(values))
    given = {
        name: ABSENT if ranks is None else check_ranks(name, ranks, values.shape)
        for name, ranks in (("trends", trends), ("factors", factors), ("shocks", shocks))
        if not (isinstance(ranks, str) and ranks == "auto")
    }
    max_rank = max_rank or _DEFAULT_MAX_RANK
    values, wild = calmed(values, season)
    values = values / np.outer(*separable_scale(values))
    levels = AdjustedPanel(values, _design(len(values), season, drift=True), tolerance=_LEVELS_TOLERANCE)
    evidence: dict[str, pd.DataFrame] = {}
    found = dict.fromkeys(_NOUNS, ABSENT)
    why = "Fewer than two series vary over enough periods to show anything in common."
    if levels.usable.sum() >= _FEWEST_SERIES:
        common = _common_part(values, levels, season, max_rank)
        why = "The test sees no clear common direction, though among few series it can miss one."
        if common.fit.factors.size:
            found, evidence, why = _sort_by_persistence(levels, common, given)
            search = rivals.Search(common.fit, next(iter(common.paths.values())), common.major is not None)
            found, evidence, why = rivals.settled(
                levels, search, found | given, evidence, why, set(given), max_rank
            )
        evidence["search"] = pd.DataFrame(
            [
                (data, *s.ranks, s.variance, s.limit, s.is_noise)
                for data, path in common.paths.items()
                for s in path
            ],
            columns=["data", "rows", "cols", "residual_variance", "limit", "is_noise"],
        )

    capped = {name: (min(row, max_rank), min(col, max_rank)) for name, (row, col) in found.items()}
    chosen = {name: ranks_or_none(ranks) for name, ranks in (capped | given).items()}
    picks = " and ".join(describe(chosen[name], noun) for name, noun in _NOUNS.items() if name not in given)
    if capped | given != found | given:
        picks += f", cut to max_rank={max_rank}"
    if wild:
        why += f" This ignores {wild} extreme {'period' if wild == 1 else 'periods'}."
    reason = f"Found {picks}. {why}" if picks else "Every rank was given."
    return RankSelection("auto", chosen["factors"], chosen["trends"], chosen["shocks"], reason, evidence)


def _checked_season(season: object, periods: int) -> int:
    if not is_count(season, 2) or season > periods:
        raise ValueError(
            f"season must be one whole number from 2 to {periods} (y has {periods} periods), not {season!r}. "
            "For a fractional season or several, fit a MatrixFactorModel and read its rank_selection."
        )
    return int(season)


def _design(periods: int, season: int | None, drift: bool) -> np.ndarray:
    means = np.eye(season or 1)[np.arange(periods) % (season or 1)]
    return np.column_stack([means, np.linspace(-1, 1, periods)]) if drift else means


def _common_part(values: np.ndarray, levels: AdjustedPanel, season: int | None, max_rank: int) -> CommonPart:
    most = _SEARCH_MULTIPLE * max_rank
    limits = min(most, values.shape[1]), min(most, values.shape[2])
    # Independent random walks look alike in levels, so changes come first, where there are enough of them.
    changes = AdjustedPanel(
        np.diff(values, axis=0), _design(len(values) - 1, season, drift=False), tolerance=_CHANGES_TOLERANCE
    )
    in_changes = (
        changes.usable.sum() >= _FEWEST_SERIES
        and changes.mask.sum() >= _LEAST_SHARE_OF_CHANGES * levels.mask.sum()
    )
    panel = changes if in_changes else levels
    first, path = dimensions.search(panel, panel.without_factors(), limits)
    shared = first.factors.size > 0
    clear_gap = dimensions.has_clear_gap([step.variance / step.limit for step in path])
    crowded = max(first.ranks) > max_rank + _CROWDING_SLACK and not clear_gap
    major = _smaller(dimensions.major_ranks(first), _MOST_IF_CROWDED) if crowded else None
    if not in_changes:
        return CommonPart(first, {"levels": path}, major)

    fit, paths = levels.without_factors(), {"changes": path}
    if shared:
        fit = levels.fit(first.bases, np.where(changes.usable, first.variances, levels.variances), fixed=True)
    if any(step.is_noise for step in path) and not crowded and dimensions.has_short_memory(first):
        # Then levels are safe too, and show slow factors whose changes the noise drowns.
        start = levels.fit(fit.bases, fit.variances) if shared else fit
        larger, paths["levels"] = dimensions.search(levels, start, limits)
        fit = larger if any(step.is_noise for step in paths["levels"]) else fit
    return CommonPart(fit, paths, major)


def _sort_by_persistence(
    levels: AdjustedPanel, common: CommonPart, given: dict[str, Pair]
) -> tuple[dict[str, Pair], dict[str, pd.DataFrame], str]:
    fit, total = common.fit, common.major or common.fit.ranks
    moments = persistence.factor_moments(levels, fit)
    threshold = persistence.trend_threshold(moments.periods)
    trends, ratios = persistence.count_above(moments, threshold)
    persistent = trends = given.get("trends", trends)
    if common.major is not None and "trends" not in given:
        # A trend can be minor in the changes and still rule the levels. One that is minor in the levels is
        # left to the noise: it is no stationary factor.
        trends = _smaller(_smaller(trends, dimensions.major_ranks(fit)), _MOST_IF_CROWDED)
    if "shocks" in given:
        dynamic = _others(total, given["shocks"])
    else:
        correlation = min(_MEMORY_STANDARD_ERRORS / np.sqrt(moments.periods), _MOST_MEMORY_BOUND)
        memory_threshold = persistence.WHITE_NOISE_RATIO / (1 - correlation)
        dynamic = _smaller(total, persistence.count_above(moments, memory_threshold)[0])

    rest = "the rest is idiosyncratic" if total == fit.ranks else "weaker ones are left out"
    shared = "one direction" if total == (1, 1) else f"{total[0]} row and {total[1]} column directions"
    why = f"The series share {shared}, and {rest}."
    if "trends" not in given:
        wandering = "A direction is a trend if it" if any(trends) else "No direction"
        why += f" {wandering} wanders like a random walk."
    tables = {
        side: rank_table(variance=strength, persistence=ratio).assign(trend_threshold=threshold)
        for side, strength, ratio in zip(SIDES, fit.strengths, ratios, strict=True)
    }
    found = {"trends": trends, "factors": _others(dynamic, persistent), "shocks": _others(total, dynamic)}
    return found, tables, why


def _smaller(a: Pair, b: Pair) -> Pair:
    return min(a[0], b[0]), min(a[1], b[1])


def _others(total: Pair, taken: Pair) -> Pair:
    """The ranks of what is left beside a block. Left on one side only, it shares the other's loadings."""
    row, col = max(total[0] - taken[0], 0), max(total[1] - taken[1], 0)
    if not (row or col):
        return ABSENT
    return row or min(total[0], col), col or min(total[1], row)
