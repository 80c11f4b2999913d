"""Settling a close call between ranks, by fitting the model at each of the rivals."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmf.estimators.checks import Pair
from bayesmf.estimators.moments import expand
from bayesmf.estimators.ranks import dimensions, whittle
from bayesmf.estimators.ranks.result import SIDES, describe, ranks_or_none
from bayesmf.estimators.ranks.weighted import AdjustedPanel, WeightedFit

# A call is close if a direction's persistence is within this factor of a trend's threshold, or if the series are so
# few that a factor can hide among their variances. A fitted model then settles it, given so many periods.
_NEAR_THRESHOLD, _FEW_SERIES, _FEWEST_PERIODS = 1.5, 100, 30
# The likelihood would take bridged periods for smooth data, and rounding error for noise. These are limits on shares.
_MOST_BRIDGED, _LEAST_NOISE = 0.1, 1e-7
# Noise that wanders like a walk leaks into the factors through the gaps, and there hides a trend.
_MOST_MEMORY = 0.8
# A series that is seen less often than this is weighted as if it were not.
_LEAST_SEEN = 0.1
# A lead of fewer log points is no strong evidence (Kass and Raftery 1995).
CLEAR_LEAD = 5.0
# The thresholds' own answer gets so many, since a calm walk and a slow factor are about equally likely.
_HEAD_START = 3.0
# The model may add so many directions on each side. If it wants more, the panel is not a few factors and noise.
_MOST_ADDED = 1
# A period with under this share of the median count of cells shows the factors poorly. It is a convention.
_LEAST_SHARE_OF_CELLS = 0.5


class Call(NamedTuple):
    trends: Pair
    factors: Pair

    @property
    def total(self) -> np.ndarray:
        return np.add(self.trends, self.factors)

    def __str__(self) -> str:
        trends, factors = map(ranks_or_none, self)
        return f"{describe(trends, 'trends')} and {describe(factors, 'stationary factors')}"


class Search(NamedTuple):
    """What counting the directions found."""

    fit: WeightedFit
    steps: list[dimensions.Remainder]
    crowded: bool  # with ever weaker directions


def settled(
    panel: AdjustedPanel,
    search: Search,
    found: dict[str, Pair],
    evidence: dict[str, pd.DataFrame],
    given: set[str],
    most: int,
) -> tuple[dict[str, Pair], dict[str, pd.DataFrame], str]:
    """The ranks once a close call is settled, the evidence, and a sentence on how close the call was."""
    ratios = pd.concat([evidence[side]["persistence"] / evidence[side]["trend_threshold"] for side in SIDES])
    near = "trends" not in given and ratios.between(1 / _NEAR_THRESHOLD, _NEAR_THRESHOLD).any()
    start = Call(found["trends"], found["factors"])
    is_close = (near or panel.usable.sum() <= _FEW_SERIES) and not given >= set(Call._fields)
    ends_in_noise = not search.crowded and any(step.is_noise for step in search.steps)
    can_fit = 0 < np.max(start) <= most and not any(found["shocks"])
    shown = np.flatnonzero(_shown(panel))
    can_fit &= len(shown) >= max(_FEWEST_PERIODS, (1 - _MOST_BRIDGED) * (np.ptp(shown) + 1))
    can_fit &= bool(np.median((search.fit.variances / panel.variances)[panel.usable]) > _LEAST_NOISE)
    if is_close and _memory(search.fit) < _MOST_MEMORY and ends_in_noise and can_fit:
        scored = _scored_rivals(panel, search.fit, start, given - {"shocks"}, most)
        if not scored:
            return found, evidence, " The count is in doubt, as a fitted model would keep adding directions."
        return (
            found | next(iter(scored))._asdict(),
            evidence | {"rivals": _as_table(scored)},
            _verdict(scored),
        )
    has_gap = dimensions.has_clear_gap([step.variance / step.limit for step in search.steps])
    doubts = ["the count"] * (not has_gap) + ["the call between trends and factors"] * bool(near)
    return found, evidence, f" In doubt: {' and '.join(doubts)}." if doubts else " The call is clear."


def _scored_rivals(
    panel: AdjustedPanel, fit: WeightedFit, start: Call, fixed: set[str], most: int
) -> dict[Call, float]:
    """Those on the way uphill from ``start``, best first, by how far each trails. Empty if the climb has no end.

    The blocks named in ``fixed`` keep their ranks, and no rank goes above ``most``.
    """
    waves, limits = _waves(panel, fit), np.minimum(panel.data.shape[1:], most)
    best, scores = start, {start: whittle.score(waves, *start) + _HEAD_START}
    while True:
        for call in _neighbours(best):
            allowed = all(getattr(call, name) == getattr(start, name) for name in fixed)
            allowed &= bool((np.array(call) <= limits).all() and call.total.any())
            if allowed and call not in scores and sum(map(np.prod, call)) < panel.usable.sum() / 2:
                scores[call] = whittle.score(waves, *call)
        previous, best = best, max(scores, key=scores.__getitem__)
        if (best.total > np.maximum(start.total, fit.ranks) + _MOST_ADDED).any():
            return {}
        if best == previous:
            return {
                call: scores[best] - scores[call] for call in sorted(scores, key=lambda own: -scores[own])
            }


def _as_table(rivals: dict[Call, float]) -> pd.DataFrame:
    lines = [(*call.trends, *call.factors, behind) for call, behind in rivals.items()]
    return pd.DataFrame(lines, columns=["trend_rows", "trend_cols", "factor_rows", "factor_cols", "behind"])


def _verdict(rivals: dict[Call, float]) -> str:
    if len(rivals) < 2:
        return ""
    call, behind = list(rivals.items())[1]
    closeness = "close, so try both" if behind < CLEAR_LEAD else "clear"
    return f" A fitted model puts {call} second, by {behind:.0f} log points: the call is {closeness}."


def _neighbours(call: Call) -> Iterator[Call]:
    """With a direction more or less in one block, or with one moved from a block to the other."""
    steps = [(row * sign, col * sign) for sign in (1, -1) for row, col in ((1, 0), (0, 1), (1, 1))]
    moves = [(step, (0, 0)) for step in steps] + [((0, 0), step) for step in steps]
    for move in [*moves, ((1, 1), (-1, -1)), ((-1, -1), (1, 1))]:
        ranks = np.add(call, move).tolist()
        if all(min(own) > 0 or own == [0, 0] for own in ranks):
            yield Call(*((row, col) for row, col in ranks))


def _memory(fit: WeightedFit) -> float:
    """The noise's autocorrelation."""
    earlier, later = fit.residuals[:-1], fit.residuals[1:]
    return float(np.vdot(later, earlier) / max(np.vdot(later**2, earlier != 0), 1e-300))


def _shown(panel: AdjustedPanel) -> np.ndarray:
    counts = panel.mask.sum(axis=(1, 2))
    return counts >= _LEAST_SHARE_OF_CELLS * np.median(counts[counts > 0])


def _waves(panel: AdjustedPanel, fit: WeightedFit) -> whittle.Waves:
    """Gaps take the common part's values, which are bridged across periods that hardly show them."""
    shown = _shown(panel)
    path = pd.DataFrame(np.where(shown[:, None], fit.factors.reshape(len(shown), -1), np.nan))
    factors = path.interpolate(limit_direction="both").to_numpy().reshape(fit.factors.shape)
    seen = panel.mask * shown[:, None, None]
    # Persistent noise that dropped to zero in a gap would look like a jump.
    noise = pd.DataFrame(np.where(seen > 0, fit.residuals, np.nan).reshape(len(shown), -1))
    noise = noise.fillna(max(_memory(fit), 0) * noise.interpolate(limit_direction="both")).fillna(0.0)
    residuals = noise.to_numpy().reshape(panel.data.shape)
    span = slice(shown.argmax(), len(shown) - shown[::-1].argmax())
    # Gaps add noise to the fitted directions and take it from the others, so that every fitted one would look real.
    # Weighting by the inverse of the share that is seen gives all directions the same noise.
    unseen = (1 - seen[span].mean(0)) * panel.usable
    residuals = residuals / np.maximum(1 - unseen * (1 - max(_memory(fit), 0)), _LEAST_SEEN)
    return whittle.waves_of((expand(factors, fit.bases) * panel.usable + residuals)[span], residuals[span])
