"""The default choice of ranks: count the common directions, then sort them by persistence."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmf.data import separable_scale
from bayesmf.data.arguments import check_count
from bayesmf.estimators.checks import Pair, check_ranks
from bayesmf.estimators.ranks import dimensions, persistence
from bayesmf.estimators.ranks.result import SIDES, RankSelection, block, describe, rank_table
from bayesmf.estimators.ranks.weighted import AdjustedPanel, WeightedFit

_DEFAULT_MAX_RANK = 4
# Where ever weaker directions go on without a gap, as in real panels, any cut is arbitrary. Weak factors add
# nothing to forecasts there, and give the posterior a mode for each cluster of series that they could explain.
_MOST_IF_CROWDED = (2, 2)
_NOUNS = {"trends": "trends", "factors": "stationary factors", "shocks": "shocks"}
_ABSENT = (0, 0)


class CommonPart(NamedTuple):
    fit: WeightedFit  # in levels
    paths: dict[str, list[dimensions.Remainder]]
    major: (
        Pair | None
    )  # the ranks worth keeping, if there are many and no clear gap parts them from the noise


def automatic(
    values: np.ndarray,
    max_rank: int | None,
    *,
    season: int | None = None,
    factors: Any = "auto",
    trends: Any = "auto",
    shocks: Any = None,
) -> RankSelection:
    """Choose the blocks marked "auto"; a pair or None fixes a block."""
    if season is not None:
        season = check_count("season", season, 2, len(values), f" (y has {len(values)} periods)")
    given = {
        name: _ABSENT if ranks is None else check_ranks(name, ranks, values.shape)
        for name, ranks in (("trends", trends), ("factors", factors), ("shocks", shocks))
        if not (isinstance(ranks, str) and ranks == "auto")
    }
    max_rank = max_rank or _DEFAULT_MAX_RANK
    values = values / np.outer(*separable_scale(values))
    # With late starts, trends and drifts settle slowly, and an unsettled fit looks like one more factor.
    levels = AdjustedPanel(values, _design(len(values), season, drift=True), tolerance=0.001)
    evidence: dict[str, pd.DataFrame] = {}
    found = dict.fromkeys(_NOUNS, _ABSENT)
    why = "Fewer than two series vary over enough periods to show anything in common."
    if levels.usable.sum() >= 2:
        common = _common_part(values, levels, season, max_rank)
        why = "The series move together no more than independent ones would."
        if common.fit.factors.size:
            found, evidence, why = _sort_by_persistence(levels, common, given)
        evidence["search"] = pd.DataFrame(
            [
                (data, *s.ranks, s.variance, s.limit, s.is_noise)
                for data, path in common.paths.items()
                for s in path
            ],
            columns=["data", "rows", "cols", "residual_variance", "limit", "is_noise"],
        )

    capped = {name: (min(row, max_rank), min(col, max_rank)) for name, (row, col) in found.items()}
    chosen = {name: block(ranks) for name, ranks in (capped | given).items()}
    picks = " and ".join(describe(chosen[name], noun) for name, noun in _NOUNS.items() if name not in given)
    if capped | given != found | given:
        picks += f", cut to max_rank={max_rank}"
    reason = f"Chose {picks}. {why}" if picks else "Every rank was given."
    return RankSelection("auto", chosen["factors"], chosen["trends"], chosen["shocks"], reason, evidence)


def _design(periods: int, season: int | None, drift: bool) -> np.ndarray:
    means = np.eye(season or 1)[np.arange(periods) % (season or 1)]
    return np.column_stack([means, np.linspace(-1, 1, periods)]) if drift else means


def _common_part(values: np.ndarray, levels: AdjustedPanel, season: int | None, max_rank: int) -> CommonPart:
    limits = min(2 * max_rank, values.shape[1]), min(2 * max_rank, values.shape[2])
    # Independent random walks look alike in levels, so changes come first, where there are enough of them.
    changes = AdjustedPanel(
        np.diff(values, axis=0), _design(len(values) - 1, season, drift=False), tolerance=0.01
    )
    in_changes = changes.usable.sum() >= 2 and changes.mask.sum() >= 0.25 * levels.mask.sum()
    panel = changes if in_changes else levels
    first, path = dimensions.search(panel, panel.without_factors(), limits)
    shared = first.factors.size > 0
    crowded = max(first.ranks) > max_rank + 1 and not dimensions.has_clear_gap(path)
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
    else:  # the threshold is an autocorrelation of three standard errors
        correlation = min(3 / np.sqrt(moments.periods), 0.5)
        dynamic = _smaller(total, persistence.count_above(moments, 0.5 / (1 - correlation))[0])

    rest = "the rest is noise" if total == fit.ranks else "some minor ones that are left out"
    why = f"The series share {describe(total, 'directions')} and {rest}"
    if "trends" not in given:
        why += (
            f"; the most persistent has {max(ratios[0][0], ratios[1][0]):.1f} times the variance of its "
            f"changes, where a trend has over {threshold:.1f}"
        )
    tables = {
        side: rank_table(variance=strength, persistence=ratio).assign(trend_threshold=threshold)
        for side, strength, ratio in zip(SIDES, fit.strengths, ratios, strict=True)
    }
    found = {"trends": trends, "factors": _others(dynamic, persistent), "shocks": _others(total, dynamic)}
    return found, tables, why + "."


def _smaller(a: Pair, b: Pair) -> Pair:
    return min(a[0], b[0]), min(a[1], b[1])


def _others(total: Pair, taken: Pair) -> Pair:
    """The ranks of what is left beside a block. Left on one side only, it shares the other's loadings."""
    row, col = max(total[0] - taken[0], 0), max(total[1] - taken[1], 0)
    if not (row or col):
        return _ABSENT
    return row or min(total[0], col), col or min(total[1], row)
