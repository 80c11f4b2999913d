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

# A call is close if a direction's persistence is within this factor of a trend's threshold.
_NEAR_THRESHOLD = 1.5
# It is also close with at most this many series, since a factor can then hide among their variances.
_FEW_SERIES = 100
# The model is fitted only to a panel with at least this many well-observed periods.
_FEWEST_PERIODS = 30
# Other periods are interpolated, and the likelihood would take more than this share of them for smooth data.
_MOST_BRIDGED = 0.1
# Noise below this share of a series' variance is rounding error, which the likelihood cannot judge.
_LEAST_NOISE = 1e-7
# Noise with a higher autocorrelation leaks into the factors through the gaps, and there hides a trend.
_MOST_MEMORY = 0.8
# The weight for gaps treats every series as observed in at least this share of the periods, so that it stays finite.
_LEAST_SEEN = 0.1
# A lead of fewer log points is no strong evidence (Kass and Raftery 1995).
_CLEAR_LEAD = 5.0
# The ranks that the thresholds chose start this many log points ahead, since a calm random walk and a slow
# factor are about equally likely.
_HEAD_START = 3.0
# The model may add this many directions on each side. If it wants more, the panel is not a few factors and noise.
_MOST_ADDED = 1


class Call(NamedTuple):
    """One candidate for the ranks."""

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
    why: str,
    given: set[str],
    most: int,
) -> tuple[dict[str, Pair], dict[str, pd.DataFrame], str]:
    """The ranks `found`, their `evidence` and the explanation `why`, once a close call is settled.

    The blocks named in `given` keep their ranks, and no rank goes above `most`.
    """
    ratios = pd.concat([evidence[side]["persistence"] / evidence[side]["trend_threshold"] for side in SIDES])
    near = "trends" not in given and bool(ratios.between(1 / _NEAR_THRESHOLD, _NEAR_THRESHOLD).any())
    start = Call(found["trends"], found["factors"])
    is_close = (near or panel.usable.sum() <= _FEW_SERIES) and not given >= set(Call._fields)
    if not (is_close and 0 < np.max(start) <= most and not any(found["shocks"]) and _can_fit(panel, search)):
        has_gap = dimensions.has_clear_gap([step.variance / step.limit for step in search.steps])
        return found, evidence, f"{why} {_doubts(of_number=not has_gap, of_trends=near)}"
    scored = _scored_rivals(panel, search.fit, start, given - {"shocks"}, most)
    if not scored:
        return found, evidence, f"{why} The number of directions is in doubt, as trial fits suggest more."
    # The trial fits may overturn what `why` says, so their verdict takes its place.
    why = _verdict(scored) if len(scored) > 1 else why
    return found | next(iter(scored))._asdict(), evidence | {"rivals": _as_table(scored)}, why


def _can_fit(panel: AdjustedPanel, search: Search) -> bool:
    """Whether the panel is like the model of `whittle`: a few factors in noise of short memory, with few holes."""
    shown = np.flatnonzero(panel.well_observed())
    return bool(
        not search.crowded
        and any(step.is_noise for step in search.steps)
        and len(shown) >= max(_FEWEST_PERIODS, (1 - _MOST_BRIDGED) * (np.ptp(shown) + 1))
        and np.median((search.fit.variances / panel.variances)[panel.usable]) > _LEAST_NOISE
        and _memory(search.fit) < _MOST_MEMORY
    )


def _doubts(*, of_number: bool, of_trends: bool) -> str:
    if of_number and of_trends:
        return "It is in doubt how many there are, and which are trends."
    if of_number:
        return "The number of directions is in doubt."
    return "It is in doubt which directions are trends." if of_trends else "The choice is clear."


def _scored_rivals(
    panel: AdjustedPanel, fit: WeightedFit, start: Call, fixed: set[str], most: int
) -> dict[Call, float]:
    """Move from `start` to the best neighbour until none is better, and return all the ranks that were tried.

    They come best first, each with the log points by which it trails the best. The result is empty if the moves
    keep adding directions. The blocks named in `fixed` keep their ranks, and no rank goes above `most`.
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
    call, behind = list(rivals.items())[1]
    advice = "That is close, so try both." if behind < _CLEAR_LEAD else "The choice is clear."
    return f"In trial fits, these beat the next best, {call}, by {behind:.0f} log points. {advice}"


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


def _waves(panel: AdjustedPanel, fit: WeightedFit) -> whittle.Waves:
    """Gaps take the common part's values, which are bridged across periods that hardly show them."""
    shown, memory = panel.well_observed(), max(_memory(fit), 0)
    path = pd.DataFrame(np.where(shown[:, None], fit.factors.reshape(len(shown), -1), np.nan))
    factors = path.interpolate(limit_direction="both").to_numpy().reshape(fit.factors.shape)
    seen = panel.mask * shown[:, None, None]
    # Persistent noise that dropped to zero in a gap would look like a jump.
    noise = pd.DataFrame(np.where(seen > 0, fit.residuals, np.nan).reshape(len(shown), -1))
    noise = noise.fillna(memory * noise.interpolate(limit_direction="both")).fillna(0.0)
    residuals = noise.to_numpy().reshape(panel.data.shape)
    span = slice(shown.argmax(), len(shown) - shown[::-1].argmax())
    # Gaps add noise to the fitted directions and take it from the others, so that every fitted one would look real.
    # Weighting by the inverse of the share that is seen gives all directions the same noise.
    unseen = (1 - seen[span].mean(0)) * panel.usable
    residuals = residuals / np.maximum(1 - unseen * (1 - memory), _LEAST_SEEN)
    return whittle.waves_of((expand(factors, fit.bases) * panel.usable + residuals)[span], residuals[span])
