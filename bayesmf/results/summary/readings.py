"""What a summary's tables say, in words: whether the chains agree, how much is common, and what the factors are."""

import re
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from bayesmf.data.messages import printable
from bayesmf.results.diagnostics import RHAT_LIMIT
from bayesmf.results.summary.commonality import SHARED_INNOVATIONS
from bayesmf.results.summary.factors import plain
from bayesmf.results.summary.shortening import beginnings, both_ends, each_shortened

# A lead, and the versions of its text from the longest to the shortest.
Reading = tuple[str, Iterable[str]]

LABELS_SHOWN = 12
# From this autocorrelation on, half of an innovation is still there after 35 periods.
WANDERING = 0.98


def on_chains(convergence: pd.DataFrame) -> list[Reading]:
    if convergence.empty:
        return []
    rhats = convergence["max_rhat"]
    forecasts = rhats.filter(like="forecast")
    text = f"{'Disagree' if rhats.max() > RHAT_LIMIT else 'Agree'}: largest R-hat {rhats.max():.3f}"
    text += f" (forecasts {forecasts.max():.3f})" if len(forecasts) else ""
    return [("Chains", [f"{text}, smallest effective sample size {convergence['min_ess_bulk'].min():,.0f}"])]


def on_common(
    common: pd.DataFrame, variance: pd.DataFrame, shown: list[Hashable], net_of: list[str]
) -> list[Reading]:
    """``net_of`` has the lines of ``variance`` that the shares by label leave out."""
    parts = common.columns[: common.columns.get_loc("common")]
    if parts.empty:
        return [
            ("none", ["The model has no block and no correlated innovations, so each series moves alone."])
        ]
    terms = list(parts.drop(SHARED_INNOVATIONS, errors="ignore"))
    whole = [f"{term} {_share(*variance.loc[term])}" for term in terms]
    whole += [f"{term} {_share(*variance.loc[term])}, left out below" for term in net_of if terms]
    sides = {f"by {plain(dim)}": own for dim in shown if len(own := common.xs(dim).dropna())}
    added = {lead: round(own.mean().get(SHARED_INNOVATIONS, 0.0), 2) for lead, own in sides.items()}
    if amounts := " and ".join(f"{share:.0%} {lead}" for lead, share in added.items() if share):
        whole.append(f"correlated innovations add {amounts}")
    readings: list[Reading] = [("all series", beginnings("; ".join(whole)))] if whole else []
    return readings + [(lead, _ranking(own)) for lead, own in sides.items()]


def on_own_dynamics(dynamics: pd.DataFrame) -> list[Reading]:
    if dynamics["median"].get("noise: median autocorrelation", 0.0) < WANDERING:
        return []
    text = "close to a random walk in most series, as is usual in levels, so bands keep widening"
    return [("own dynamics", beginnings(text))]


def on_factors(factors: pd.DataFrame, dims: pd.Index, shown: list[Hashable]) -> list[Reading]:
    """Each entry's size and course, and then the loading vectors, once each, as the entries share them."""
    readings: list[Reading] = []
    vectors: list[dict[str, str | None]] = [{}, {}]
    for name, own in factors.drop(SHARED_INNOVATIONS, errors="ignore").iterrows():
        text = f"{_share(*own[['share', '5%', '95%']])} of movement; " if np.isfinite(own["share"]) else ""
        text += f"low {plain(own['lowest'])}, high {plain(own['highest'])}"
        sketched = [f"{text}  {own['path']}"] * (printable(own["path"]) == own["path"])
        readings.append((str(name), [*sketched, text]))
        vectors[0][re.sub(r"\d+\]$", ":]", str(name))] = own["rows"]
        vectors[1][re.sub(r"\[\d+", "[:", str(name))] = own["cols"]
    for dim, side in zip(dims, vectors, strict=True):
        readings += [(lead, _signs(dim, side[lead])) for lead in sorted(side) if dim in shown]
    if SHARED_INNOVATIONS in factors.index:
        signs = zip(dims, factors.loc[SHARED_INNOVATIONS, ["rows", "cols"]], strict=True)
        readings.append(("innovations", ["the first principal component of their correlation"]))
        readings += [("", _signs(dim, own)) for dim, own in signs if dim in shown]
    return readings


def _share(median: float, low: float, high: float) -> str:
    return f"{median:.0%} ({100 * low:.0f}-{high:.0%})"


def _ranking(side: pd.DataFrame) -> Iterable[str]:
    if not side["common"].any():
        return ["none, as the model has no block and no correlation on this side"]
    ranked = side.sort_values("common", ascending=False, kind="stable")[["common", "5%", "95%"]]
    shares = [
        f"{plain(label)} ({share:.0%}, {100 * low:.0f}-{high:.0%})"
        for label, share, low, high in ranked.itertuples(name=None)
    ]
    return both_ends(shares, LABELS_SHOWN)


def _signs(dim: Hashable, signs: str | None) -> Iterable[str]:
    groups = signs.split("; - ") if isinstance(signs, str) else ["no clear signs"]
    return (f"{plain(dim)}: {text}" for text in each_shortened(groups, "; - "))
