"""Passes through Chen, Giannerini, Goracci and Trapani's ratios (28) to (30), and their criteria of §4.2."""

from collections import Counter
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from bayesmf.estimators.checks import Pair
from bayesmf.estimators.dynamics import UNIT_ROOT_QUANTILES, persistence
from bayesmf.estimators.moments import Bases, compress, expand, flip, row_moment, spectrum
from bayesmf.estimators.ranks.result import ABSENT, ranks_or_none
from bayesmf.estimators.separation import anti_projected_factors, anti_projected_moments, stationary_factors

# By kind of ratio, the rows' and the columns' multiples of the usual constant.
Constants = dict[str, tuple[float, float]]

CRITERIA = ("flattened", "projected", "static", "it0", "it1", "it2")
KINDS = ("flattened", "stationary", "refined")
_MAX_STEPS = 10
# Noise lowers a trend's persistence by a fixed factor. So in long panels the limit grows only as this
# multiple of √T, and both errors vanish. It takes over from the 1% point at about 100 periods.
_ROOT_MULTIPLE = 0.25


class Ratios(NamedTuple):
    """For each side, the eigenvalues from the mock one on, the usual `c δ`, and the multiple of it in use."""

    eigenvalues: list[np.ndarray]
    ridges: list[float]
    multiples: tuple[float, float]

    def side_ratios(self, side: int, multiple: float) -> np.ndarray:
        sequence = self.eigenvalues[side]
        # A side of length one has nothing to compare, so it leaves the decision to the other.
        if len(sequence) <= 2:
            return np.array([0.0, 1.0])
        return sequence[:-1] / (sequence[1:] + multiple * self.ridges[side])

    @property
    def ratios(self) -> list[np.ndarray]:
        """From rank 0 on."""
        return [self.side_ratios(side, multiple) for side, multiple in enumerate(self.multiples)]

    @property
    def ranks(self) -> Pair:
        row, col = (int(np.argmax(side)) for side in self.ratios)
        return ranks_or_none((row, col)) or ABSENT

    @property
    def peaks(self) -> np.ndarray:
        return np.array([side.max() for side in self.ratios])


class Pass(NamedTuple):
    stationary: Ratios
    trend: Ratios


class TrendSearch:
    """Passes through the estimator from any starting ranks of the trends, each computed once.

    `literal` takes (16) as written, even where the blocks all but share a direction. Least squares would then
    remove missed trends as stationary factors, and leave too low a start with the large ratio that "it2" seeks.
    """

    def __init__(
        self, values: np.ndarray, max_rank: int, constants: Constants | None = None, literal: bool = False
    ) -> None:
        self.values, self.max_rank = values, max_rank
        self.constants = constants or dict.fromkeys(KINDS, (1.0, 1.0))
        # With a single row or column nothing lies off the trends' loadings on both sides.
        self._factors = (
            anti_projected_factors if literal and min(values.shape[1:]) > 1 else stationary_factors
        )
        periods = len(values)
        self.least_persistence = min(UNIT_ROOT_QUANTILES[0.01] * periods, _ROOT_MULTIPLE * np.sqrt(periods))
        # The constants are multiples of this variance, which trends barely affect; so the unit cancels.
        self.variance = np.mean(np.diff(values, axis=0) ** 2) / 2 or 1.0
        spectra = [spectrum(row_moment(side)) for side in (values, flip(values))]
        self.vectors = spectra[0][1], spectra[1][1]
        self.flattened = self._ratios([side[0] for side in spectra], "flattened")
        self.passes: dict[Pair, Pass] = {}

    def _ratios(self, spectra: list[np.ndarray], kind: str) -> Ratios:
        n, p1, p2 = self.values.shape
        result = Ratios([], [], self.constants[kind])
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
            result.ridges.append(rate / own)
        return result

    def _bases(self, ranks: Pair) -> Bases:
        return self.vectors[0][:, : ranks[0]], self.vectors[1][:, : ranks[1]]

    def _projected_ratios(self, values: np.ndarray, trend: Bases, kind: str) -> Ratios:
        sides = values @ trend[1], flip(trend[0].T @ values)
        return self._ratios([spectrum(row_moment(side))[0] for side in sides], kind)

    @cached_property
    def projected(self) -> Ratios:
        """(28) for the matrices M† of §3.1.2, whose peaks are the ranks ĥ†."""
        if self.flattened.ranks == ABSENT:
            return self.flattened
        return self._projected_ratios(self.values, self._bases(self.flattened.ranks), "flattened")

    def run(self, start: Pair) -> Pass:
        """From the flattened loadings of these ranks: the stationary ranks, then the trends' again."""
        if start not in self.passes:
            trend = self._bases(start)
            spectra = [spectrum(moment) for moment in anti_projected_moments(self.values, trend)]
            stationary = self._ratios([side[0] for side in spectra], "stationary")
            refined, filtered = self.flattened, self.values
            if start != ABSENT:
                if (ranks := stationary.ranks) != ABSENT:
                    bases = spectra[0][1][:, : ranks[0]], spectra[1][1][:, : ranks[1]]
                    filtered = filtered - expand(self._factors(filtered, trend, bases), bases)
                refined = self._projected_ratios(filtered, trend, "refined")
            self.passes[start] = Pass(stationary, refined)
        return self.passes[start]

    def follow(self, start: Pair) -> Pair:
        """Feed the trends' ranks back in, until they repeat or the steps run out."""
        for _ in range(_MAX_STEPS):
            start = self.run(start).trend.ranks
        return start

    def choose(self, criterion: str) -> tuple[Pair, Pair, Pair]:
        """The ranks of the trends and of the factors, and the start of the pass that gave the factors'."""
        trends, start = self.peak(criterion)
        # The ratios peak at any dominant direction, which the mock eigenvalue cannot outweigh in a real panel.
        if trends != ABSENT and self.persistence(trends) <= self.least_persistence:
            trends = start = ABSENT
        return trends, self.run(start).stationary.ranks, start

    def persistence(self, trends: Pair) -> float:
        """The largest ratio of a flattened factor's variance to its mean squared change."""
        return float(persistence(compress(self.values, self._bases(trends))).max())

    def peak(self, criterion: str) -> tuple[Pair, Pair]:
        """The ranks of the trends by the paper's criterion, and the start of its last pass."""
        first = self.flattened.ranks
        if criterion in ("flattened", "projected"):
            trends = first if criterion == "flattened" else self.projected.ranks
            return trends, trends
        start = first if criterion == "static" else self.follow(first)
        trends = self.run(start).trend.ranks
        if criterion == "it1" or (criterion == "it2" and self.run(first).trend.ranks != first):
            grid = product(*(range(1, len(side)) for side in self.flattened.ratios))
            basins = Counter(self.follow((row, col)) for row, col in grid)
            peaks = {
                end: self.run(end).trend.peaks for end in basins if self.run(end).trend.ranks == end != ABSENT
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
        return trends, start
