"""Draws of the missing cells when the noise is correlated, so that no series can be drawn alone."""

import numpy as np

from bayesmf.core.parameters import State
from bayesmf.core.problem import Problem
from bayesmf.inference.joint_noise import redraw
from bayesmf.inference.limits import MOST_DRAW_BYTES
from bayesmf.results.simulator import Simulator
from bayesmf.runtime.batches import some_of
from bayesmf.runtime.threads import in_threads
from bayesmf.statespace import Pattern
from bayesmf.statespace.pattern import known_cells, longest_aggregate
from bayesmf.terms.correlation.departures import MOST_PERIODS, departures
from bayesmf.terms.correlation.term import sides_of

# Missing cells up to so many periods before the first one wanted are drawn jointly too, which covers a ragged edge
# of a year of months. Earlier ones are drawn for each series alone.
EDGE = 12
# With aggregates the edge is at least so many spans, by which time an earlier one is all but forgotten.
EDGE_SPANS = 4
# So many draws give the past innovations closely enough. Beyond so many labels on a side, they would get no weight.
AVERAGED_DRAWS, MOST_LABELS = 20, 1000


def edge_length(pattern: Pattern) -> int:
    return max(EDGE, EDGE_SPANS * longest_aggregate(pattern))


class JointSimulator:
    """As `Simulator`, but it draws all series at once, and holds the draws of the missing cells."""

    def __init__(
        self,
        draws: State,
        which: np.ndarray | slice,
        problem: Problem,
        start: int,
        seed: tuple[int, ...],
        patterns: np.ndarray,
    ) -> None:
        observed, lags, self.columns = problem.pattern.observed, problem.noise_lags, problem.shape[2]
        longest, edge = longest_aggregate(problem.pattern), edge_length(problem.pattern)
        # A series that is never observed tells the others nothing, and needs no longer a window than they do.
        gappy = np.flatnonzero((~known_cells(problem.pattern) & observed.any(0)).any(1))
        recent = gappy[gappy >= start - (edge if lags else longest - 1)]
        first = start if not observed.any(0).all() else len(observed)
        first = min([first, len(observed) - 1, *recent[:1]])
        first = max(start - edge, 0) if first < start else first  # one length, so one compilation
        held = lags if first >= lags else 0
        begin = first - lags if first >= lags else 0

        alone, window = Simulator(draws, which, problem, begin, seed), problem.cut(slice(begin, None))
        times, self.series = np.nonzero(~known_cells(window.pattern))
        count = len(alone.chosen.path)
        if (size := 8 * count * len(times)) > MOST_DRAW_BYTES:
            raise ValueError(
                f"Correlated noise needs joint draws, and {count:,} of {len(times):,} missing cells would take "
                f"{size / 1e9:.1f} GB, past the limit of {MOST_DRAW_BYTES / 1e9:g} GB. Ask for draws("
                f"{int(MOST_DRAW_BYTES / 8 / len(times))}) or fewer, or fit with noise_correlation=None."
            )
        values = np.empty((count, len(times)))

        def fill(series: int) -> None:
            values[:, self.series == series] = alone.missing_cells(*divmod(series, self.columns)).T

        in_threads(fill, np.unique(self.series).tolist())
        self.wanted = begin + times >= start
        if len(times):
            values = redraw(
                alone.extended_draws().cut(slice(begin, None)), window, values, held, patterns, [*seed, 0, 1]
            )
        self.values = values

    def missing_cells(self, row: int, col: int) -> np.ndarray:
        """A series at its missing periods from ``start`` on, (period, draw)."""
        return self.values.T[self.wanted & (self.series == row * self.columns + col)]


def past_patterns(draws: State, problem: Problem, periods: int) -> np.ndarray:
    """The `departures` of the first ``periods``' innovations, at the posterior mean. Only "both" sides have any."""
    sides, series = sides_of(draws.parameters), problem.y.shape[1]
    if len(sides) < 2 or max(problem.shape[1:]) > MOST_LABELS:
        return np.zeros((0, series))
    some = some_of(draws, AVERAGED_DRAWS)
    simulator, lags = Simulator(some, slice(None), problem, 0, None), problem.noise_lags
    window = slice(max(periods - MOST_PERIODS - lags, 0), min(periods, len(problem.y)))
    cells = np.ndindex(problem.shape[1:])
    innovations = np.column_stack([simulator.mean_innovations(row, col, window) for row, col in cells])
    return departures(innovations, *(side.mean_matrix() for side in sides_of(some.parameters)))
