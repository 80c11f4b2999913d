"""Ranks of trends and factors by Chen, Giannerini, Goracci and Trapani's ratios: (28) to (30), §4.2."""

from collections import Counter
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmf.data.arguments import check_choice
from bayesmf.estimators.checks import Pair
from bayesmf.estimators.gaps import fill_for_ranks
from bayesmf.estimators.moments import expand, flip, row_moment, spectrum
from bayesmf.estimators.ranks.result import SIDES, RankSelection, describe, rank_table, ranks_or_none
from bayesmf.estimators.separation import anti_projected_moments, stationary_factors

CRITERIA = ("static", "it0", "it1", "it2")
_MAX_STEPS = 10
_ABSENT = (0, 0)


class Ratios(NamedTuple):
    """For each side, the eigenvalues from the mock one on, and their ratios from rank 0 on."""

    eigenvalues: list[np.ndarray]
    ratios: list[np.ndarray]

    @property
    def ranks(self) -> Pair:
        return ranks_or_none((int(np.argmax(self.ratios[0])), int(np.argmax(self.ratios[1])))) or _ABSENT

    @property
    def peaks(self) -> np.ndarray:
        return np.array([side.max() for side in self.ratios])


class Pass(NamedTuple):
    stationary: Ratios
    trend: Ratios


class TrendSearch:
    """Passes through the estimator from any starting ranks of the trends, each computed once."""

    def __init__(self, values: np.ndarray, max_rank: int) -> None:
        self.values, self.max_rank = values, max_rank
        # The constants are multiples of this variance, which trends barely affect; so the unit cancels.
        self.variance = np.mean(np.diff(values, axis=0) ** 2) / 2 or 1.0
        spectra = [spectrum(row_moment(side)) for side in (values, flip(values))]
        self.vectors = spectra[0][1], spectra[1][1]
        self.flattened = self._ratios([side[0] for side in spectra], "flattened")
        self.passes: dict[Pair, Pass] = {}

    def _ratios(self, spectra: list[np.ndarray], kind: str) -> Ratios:
        n, p1, p2 = self.values.shape
        result = Ratios([], [])
        for eigenvalues, own, other in zip(spectra, (p1, p2), (p2, p1), strict=True):
            if kind == "stationary":
                rate = (other * n) ** -0.5 + 1 / (p1 * p2)
                scale, mock = p1 * p2, max(np.sqrt(rate), 2 / own)
            else:
                refined = own**-0.5 * n**-1.5 + 1 / (other * n) + n**-2 + (p1 * p2) ** -0.5 / n
                rate = 1 / n if kind == "flattened" else refined
                scale, mock = p1 * p2 * n, np.sqrt(np.log(n)) / n
            limit = min(self.max_rank, own // 2, n - 1)
            sequence = np.append(mock, eigenvalues[: limit + 1] / (scale * self.variance))
            result.eigenvalues.append(sequence)
            # A side of length one has nothing to compare, so it leaves the decision to the other.
            result.ratios.append(
                sequence[:-1] / (sequence[1:] + rate / own) if limit else np.array([0.0, 1.0])
            )
        return result

    def run(self, start: Pair) -> Pass:
        """From the flattened loadings of these ranks: the stationary ranks, then the trends' again."""
        if start not in self.passes:
            trend = self.vectors[0][:, : start[0]], self.vectors[1][:, : start[1]]
            spectra = [spectrum(moment) for moment in anti_projected_moments(self.values, trend)]
            stationary = self._ratios([side[0] for side in spectra], "stationary")
            refined, filtered = self.flattened, self.values
            if start != _ABSENT:
                if stationary.ranks != _ABSENT:
                    bases = spectra[0][1][:, : stationary.ranks[0]], spectra[1][1][:, : stationary.ranks[1]]
                    filtered = filtered - expand(stationary_factors(filtered, trend, bases), bases)
                sides = filtered @ trend[1], flip(trend[0].T @ filtered)
                refined = self._ratios([spectrum(row_moment(side))[0] for side in sides], "refined")
            self.passes[start] = Pass(stationary, refined)
        return self.passes[start]

    def follow(self, start: Pair) -> Pair:
        """Feed the trends' ranks back in, until they repeat or the steps run out."""
        for _ in range(_MAX_STEPS):
            start = self.run(start).trend.ranks
        return start

    def choose(self, criterion: str) -> tuple[Pair, Pair, Pair]:
        """The ranks of the trends and of the factors, and the start of the pass that gave the factors'."""
        start = self.flattened.ranks if criterion == "static" else self.follow(self.flattened.ranks)
        trends = self.run(start).trend.ranks
        if criterion in ("it1", "it2"):
            grid = product(*(range(1, len(side)) for side in self.flattened.ratios))
            basins = Counter(self.follow((row, col)) for row, col in grid)
            peaks = {
                end: self.run(end).trend.peaks
                for end in basins
                if self.run(end).trend.ranks == end != _ABSENT
            }
            if peaks and criterion == "it1":
                best = max(peaks, key=lambda end: peaks[end].mean())
                if trends != start or basins[best] == max(basins[end] for end in peaks):
                    start = trends = best
            elif peaks:
                trends = (
                    max(peaks, key=lambda end: peaks[end][0])[0],
                    max(peaks, key=lambda end: peaks[end][1])[1],
                )
        return trends, self.run(start).stationary.ranks, start


def anti_projection(values: np.ndarray, max_rank: int | None, *, criterion: str = "it1") -> RankSelection:
    """One pass ("static"), passes to a fixed point ("it0"), or the best one on a grid ("it1", "it2")."""
    check_choice("criterion", criterion, CRITERIA)
    limit = max_rank or 5

    def total(data: np.ndarray) -> Pair:
        trends, factors, _ = TrendSearch(data, limit).choose(criterion)
        return trends[0] + factors[0], trends[1] + factors[1]

    search = TrendSearch(fill_for_ranks(values, total), limit)
    trends, factors, start = search.choose(criterion)
    stages = {
        "flattened": search.flattened,
        "trend": search.run(start).trend,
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
    reason = (
        f"Chose {describe(ranks_or_none(trends), 'trends')} and "
        f"{describe(ranks_or_none(factors), 'stationary factors')}: "
        f"the eigenvalue ratios peak there, by the {criterion!r} criterion."
    )
    return RankSelection(
        "anti_projection", ranks_or_none(factors), ranks_or_none(trends), None, reason, evidence
    )
