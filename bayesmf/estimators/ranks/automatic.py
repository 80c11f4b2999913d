"""The default choice of ranks: count the common directions, then sort them by persistence."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmf.data import separable_scale
from bayesmf.estimators.checks import Pair, check_count, check_ranks
from bayesmf.estimators.moments import flip
from bayesmf.estimators.ranks import dimensions, persistence
from bayesmf.estimators.ranks.result import SIDES, RankSelection, block, describe, rank_table
from bayesmf.estimators.ranks.weighted import AdjustedPanel, WeightedFit

_DEFAULT_MAX_RANK = 4
_MAJOR_SHARE = 0.05  # of the common variance, where the factors fade into the noise without a gap
_NOUNS = {"trends": "trends", "factors": "stationary factors", "shocks": "shocks"}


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
        name: (0, 0) if ranks is None else check_ranks(name, ranks, values.shape)
        for name, ranks in (("trends", trends), ("factors", factors), ("shocks", shocks))
        if not (isinstance(ranks, str) and ranks == "auto")
    }
    max_rank = max_rank or _DEFAULT_MAX_RANK
    values = values / np.outer(*separable_scale(values))
    levels = AdjustedPanel(values, _design(len(values), season, drift=True))
    evidence: dict[str, pd.DataFrame] = {}
    found = dict.fromkeys(_NOUNS, (0, 0))
    if levels.usable.sum() < 2:
        why = "Fewer than two series vary over enough periods to show anything in common."
    else:
        fit, evidence["search"], clean = _common_part(values, levels, season, 2 * max_rank)
        why = "The series move together no more than independent ones would."
        if fit.factors.size:
            found, tables, why = _sort_by_persistence(levels, fit, given)
            evidence |= tables
            rest = (
                "the rest is noise"
                if clean
                else f"weaker ones, under {_MAJOR_SHARE:.0%} of the common variance, are left out"
            )
            why = f"The series share {describe(fit.ranks, 'directions')} and {rest}{why}."

    chosen = {
        name: block(given.get(name, (min(row, max_rank), min(col, max_rank))))
        for name, (row, col) in found.items()
    }
    picks = " and ".join(describe(chosen[name], noun) for name, noun in _NOUNS.items() if name not in given)
    if any(max(found[name]) > max_rank for name in found.keys() - given):
        picks += f", cut to max_rank={max_rank}"
    reason = f"Chose {picks}. {why}" if picks else "Every rank was given."
    return RankSelection("auto", chosen["factors"], chosen["trends"], chosen["shocks"], reason, evidence)


def _design(periods: int, season: int | None, drift: bool) -> np.ndarray:
    means = np.eye(season or 1)[np.arange(periods) % (season or 1)]
    return np.column_stack([means, np.linspace(-1, 1, periods)]) if drift else means


def _common_part(
    values: np.ndarray, levels: AdjustedPanel, season: int | None, limit: int
) -> tuple[WeightedFit, pd.DataFrame, bool]:
    """The factors in levels, the tests on the way to them, and whether they leave only noise."""
    limits = min(limit, values.shape[1]), min(limit, values.shape[2])
    # Independent random walks look alike in levels; their changes do not.
    changes = AdjustedPanel(np.diff(values, axis=0), _design(len(values) - 1, season, drift=False))
    paths = {}
    if changes.usable.sum() < 2 or changes.mask.sum() < 0.25 * levels.mask.sum():  # few periods are adjacent
        fit, paths["levels"], clean = dimensions.search(levels, levels.without_factors(), limits)
    else:
        first, paths["changes"], clean = dimensions.search(changes, changes.without_factors(), limits)
        bases = first.bases if clean else _major_bases(first)
        variances = np.where(changes.usable, first.variances, levels.variances)
        fit = levels.fit(bases, variances, fixed=True) if first.factors.size else levels.without_factors()
        if clean and dimensions.has_short_memory(first):
            # Then levels are safe too, and show slow factors whose changes the noise drowns.
            start = levels.fit(bases, fit.variances) if first.factors.size else fit
            larger, paths["levels"], only_noise = dimensions.search(levels, start, limits)
            fit = larger if only_noise else fit
    steps = [
        (data, *step.ranks, step.variance, step.limit, step.is_noise)
        for data in paths
        for step in paths[data]
    ]
    return (
        fit,
        pd.DataFrame(steps, columns=["data", "rows", "cols", "residual_variance", "limit", "is_noise"]),
        clean,
    )


def _strengths(fit: WeightedFit) -> list[np.ndarray]:
    return [np.mean(np.sum(side**2, axis=2), axis=0) for side in (fit.factors, flip(fit.factors))]


def _major_bases(fit: WeightedFit) -> tuple[np.ndarray, np.ndarray]:
    row, col = (
        basis[:, strength >= min(_MAJOR_SHARE * strength.sum(), strength.max(initial=0))]
        for basis, strength in zip(fit.bases, _strengths(fit), strict=True)
    )
    return row, col


def _sort_by_persistence(
    levels: AdjustedPanel, fit: WeightedFit, given: dict[str, Pair]
) -> tuple[dict[str, Pair], dict[str, pd.DataFrame], str]:
    moments = persistence.factor_moments(levels, fit)
    threshold = persistence.trend_threshold(moments.periods)
    trends, ratios = persistence.count_above(moments, threshold)
    why = ""
    if "trends" not in given:
        peak = max(ratios[0][0], ratios[1][0])
        why = (
            f"; the most persistent has {peak:.1f} times the variance of its changes, "
            f"and a trend has over {threshold:.1f}"
        )
    trends = given.get("trends", trends)
    shocks = given.get("shocks", (0, 0))
    dynamic = fit.ranks
    if "shocks" not in given:
        # An autocorrelation of three standard errors, on the scale of the ratio.
        dynamic = persistence.count_above(moments, 0.5 / max(1 - 3 / np.sqrt(moments.periods), 0.5))[0]
        shocks = _others(fit.ranks, dynamic)
    elif min(shocks):
        dynamic = _others(fit.ranks, shocks)
    tables = {
        side: rank_table(variance=strength, persistence=ratio).assign(trend_threshold=threshold)
        for side, strength, ratio in zip(SIDES, _strengths(fit), ratios, strict=True)
    }
    return {"trends": trends, "factors": _others(dynamic, trends), "shocks": shocks}, tables, why


def _others(total: Pair, taken: Pair) -> Pair:
    """The ranks of what is left beside a block. Left on one side only, it shares the other side's loadings."""
    row, col = max(total[0] - taken[0], 0), max(total[1] - taken[1], 0)
    if not (row or col):
        return 0, 0
    return row or min(total[0], col), col or min(total[1], row)
