"""Draws of the unknown cells for factors in the levels, given each draw's path. Scaled units.

Independent series are drawn one at a time, and only when they are asked for, so a large panel holds no draws.
Correlated ones are drawn together, over a stretch that begins a little before the cells that are wanted.
"""

import numpy as np

from bayesmf.inference.settings import MOST_DRAW_BYTES
from bayesmf.models.components.autoregression import Noise
from bayesmf.models.components.student import StudentTails
from bayesmf.models.parameters import State, Window
from bayesmf.models.problem import Problem
from bayesmf.models.system import signal_of, system_of
from bayesmf.runtime.batches import in_batches, take
from bayesmf.runtime.threads import in_threads
from bayesmf.statespace.conditioning import MOST_MOVED, Conditional, Solver, block_solver, cheapest_split
from bayesmf.statespace.pattern import cell_tables, known_cells, longest_aggregate
from bayesmf.statespace.system import System, Table
from bayesmf.statespace.unknowns import Gaps, Given, split_cells

# Student weights and gaps are drawn in turn this many times, starting from equal weights. An outlier beside a gap is
# at first shared among several innovations, and takes the second number of rounds to settle on one.
STUDENT_ROUNDS, OUTLIER_ROUNDS = 6, 40
# It shows as an innovation whose mean square over the draws then exceeds this. Below it, the first number gives
# the spread to about 2%.
SHARED_OUTLIER = 10.0
# Missing cells up to so many periods before the first one wanted are drawn jointly too, which covers a ragged edge
# of a year of months. With aggregates the edge is at least so many spans, after which one is all but forgotten.
EDGE, EDGE_SPANS = 12, 4
# Conjugate gradients go through about so many tables in each step.
SOLVING_ARRAYS = 30

Seed = tuple[int, ...]


class EachAlone:
    """The periods from ``start`` on. ``draws`` run to the problem's end. Without a seed, it gives conditional means.

    Each series has its own random stream, so that results do not depend on the order of work.
    """

    def __init__(self, draws: State, problem: Problem, start: int, seed: Seed | None) -> None:
        self.draws, self.problem, self.start, self.seed = draws, problem, start, seed
        self.observed, self.paired, self.known = cell_tables(problem.pattern)

    def missing_cells(self, series: int) -> np.ndarray:
        """(draw, period), where the series' own value is not known."""
        periods, lags = self._relevant(series), self.problem.noise_lags
        observed, paired, known = (
            own[[series]][:, periods] for own in (self.observed, self.paired, self.known)
        )
        window = Window(self.problem, periods, np.array([series]))
        split = np.flatnonzero(observed).max(initial=-1) + 1
        signal, system = signal_of(self.draws, window), system_of(self.draws.parameters, window)
        past = (self.problem.y[periods[:split], series] - signal[..., :split]) * observed[:, :split]
        gaps = split_cells(observed, paired, split)[0]
        rng = self.seed and np.random.default_rng([*self.seed, series + 1])
        if not rng or system.df is None:
            noise = Conditional(system, gaps).draw(past, rng.standard_normal if rng else None).values
        else:
            touched = np.convolve(~known[0], np.ones(lags + 1))[:split] > 0
            noise = _with_student_errors(system, gaps, past, touched, rng)
        return (signal + noise)[:, 0, ~known[0] & (periods >= self.start)]

    def _relevant(self, series: int) -> np.ndarray:
        """The periods that bear on its wanted cells. As many known values in a row as there are lags cut every link."""
        known, lags = self.known[series], self.problem.noise_lags
        first, run = self.start + int(known[self.start :].argmin()), max(lags, 1)
        cuts = np.flatnonzero(np.convolve(np.r_[known[:first], False] * 1, np.ones(run, int)) == run)
        begin = min(first, max([self.observed[series].argmax(), *(cuts[-1:] + 1 - run)]))
        near = np.convolve(~known[begin:], np.ones(2 * lags + 1))[lags:][: len(known) - begin]
        return begin + np.flatnonzero(near)


def expected_future(draws: State, problem: Problem, start: int, series: np.ndarray) -> Table:
    """The conditional means from ``start`` on, where nothing is known, of these series. The others' are zero."""
    count, begin = len(draws.path), start - problem.noise_lags
    values, known = (
        np.zeros((count, problem.y.shape[1], len(problem.y) - start)),
        known_cells(problem.pattern),
    )
    # Series whose last values are all known need no solving, and so can go together.
    is_plain = known[max(begin, 0) : start, series].all(0) & (begin >= 0)
    window, nothing = (
        Window(problem, np.arange(begin, len(problem.y)), series[is_plain]),
        np.zeros((0, start - begin), bool),
    )

    def batch(which: slice) -> Table:
        some = take(draws, which)
        signal, system = signal_of(some, window), Noise.system(some.parameters, window)
        past = problem.y[begin:start, window.series].T - signal[..., : start - begin]
        return (signal + Conditional(system, Gaps(nothing, nothing)).draw(past, None).values)[
            ..., start - begin :
        ]

    if is_plain.any():
        values[:, window.series] = in_batches(count, len(window.series) * len(window.periods) ** 2, batch)
    alone = EachAlone(draws, problem, start, None)
    in_threads(lambda own: np.copyto(values[:, own], alone.missing_cells(own)), series[~is_plain])
    return values


def _with_student_errors(
    system: System, gaps: Gaps, past: Table, touched: np.ndarray, rng: np.random.Generator
) -> Table:
    """``touched`` marks the past innovations that involve a gap. Later ones have their weights' prior."""
    weighted, turn, rounds = system.with_weights(rng), 0, STUDENT_ROUNDS if len(gaps) else 1
    weighted.sizes[..., : len(touched)] = system.sizes[..., : len(touched)]
    while True:
        noise = Conditional(weighted, gaps).draw(past, rng.standard_normal).values
        if (turn := turn + 1) == rounds:
            return noise
        innovations = system.standardised(noise)
        if turn == 1 and (innovations[:, 0, np.flatnonzero(touched)] ** 2).mean(0).max() > SHARED_OUTLIER:
            rounds = OUTLIER_ROUNDS
        weighted = system.with_weights(rng, innovations)


class Stretch:
    """Some series, from a little before ``start`` to the problem's end. The first ``held`` periods are its past.

    A series that has an unknown cell in those, or before period ``until``, starts from its draws alone.
    """

    def __init__(
        self, draws: State, problem: Problem, start: int, series: np.ndarray, seed: Seed, until: int = 0
    ) -> None:
        observed, paired, known = (own[series] for own in cell_tables(problem.pattern))
        lags, longest = problem.noise_lags, longest_aggregate(problem.pattern)
        # A series that is never observed tells the others nothing, and needs no longer a stretch than they do.
        open_periods = np.flatnonzero(
            (~known & (observed.any(1, keepdims=True) | (np.arange(known.shape[1]) >= start))).any(0)
        )
        reach = max(EDGE, EDGE_SPANS * longest) if lags else longest - 1
        first = min([known.shape[1] - 1, *open_periods[open_periods >= start - reach][:1]])
        self.held: int = lags * (first >= lags)
        self.begin: int = first - lags if first >= lags else 0
        self.draws, self.window = draws, Window(problem, np.arange(self.begin, len(problem.y)), series)
        self.observed, self.paired, self.known = (own[:, self.begin :] for own in (observed, paired, known))
        needed = ~known[:, self.begin : max(self.begin + self.held, until)].all(1) | paired[:, first - 1]
        alone, places = EachAlone(draws, problem, self.begin, seed), np.flatnonzero(needed)
        self.alone = dict(zip(places, in_threads(alone.missing_cells, series[places]), strict=True))

    def signal_and_noise(self, which: slice) -> tuple[Table, Table]:
        signal = signal_of(take(self.draws, which), self.window)
        noise = (self.window.problem.y[self.begin :, self.window.series].T - signal) * self.observed
        for place, values in self.alone.items():
            noise[:, place, ~self.known[place]] = values[which] - signal[:, place, ~self.known[place]]
        return signal, noise

    def entries(self, gaps: Gaps, given: Given | None, residual: np.ndarray | None) -> int:
        """About how many numbers a draw works on."""
        cells, beside = 0 if given is None else len(given.times), (self.window.problem.noise_lags + 1) ** 2
        beside += 0 if residual is None else len(residual)
        return (
            2 * self.known.size + len(self.known) * beside + len(gaps) * min(len(gaps), MOST_MOVED) + cells**2
        )


class _ManyGaps(Conditional):
    """Conjugate gradients need only a rough solver, so all draws share that of one ``typical`` system."""

    def __init__(self, system: System, gaps: Gaps, typical: Solver) -> None:
        super().__init__(system, gaps)
        self._solver = typical, False

    @staticmethod
    def rough_solver(system: System, gaps: Gaps) -> Solver:
        """From a system of one draw. It ignores the links between the gaps' blocks."""
        one = Conditional(system, gaps)

        def solver_of(block: np.ndarray) -> Solver:
            changes = one._changes(block, slice(0, one.split))
            inverse = np.linalg.inv(system.innovations.curvature(gaps.series[block], changes)[0])
            return lambda target: target @ inverse

        return block_solver(gaps.blocks, [solver_of(block) for block in gaps.blocks])


class Together:
    """As `EachAlone`, but it draws all series at once, and holds the draws of the cells that are wanted."""

    def __init__(
        self, draws: State, problem: Problem, start: int, seed: Seed, residual: np.ndarray | None
    ) -> None:
        count, unknown = len(draws.path), ~known_cells(problem.pattern)[start:].T
        if (size := 8 * count * unknown.sum()) > MOST_DRAW_BYTES:
            raise ValueError(
                f"Correlated innovations need joint draws, and {count:,} of {unknown.sum():,} missing cells would take "
                f"{size / 1e9:.1f} GB, past the limit of {MOST_DRAW_BYTES / 1e9:g} GB. Ask for draws("
                f"{int(MOST_DRAW_BYTES / 8 / unknown.sum())}) or fewer, or fit with noise_correlation=None."
            )
        # Student weights, which no draw keeps, follow from the innovations of each series alone.
        weighted = any(isinstance(scale, StudentTails) for scale in draws.parameters.scales)
        stretch = Stretch(draws, problem, start, np.arange(len(unknown)), seed, len(problem.y) * weighted)
        split = cheapest_split(stretch.observed, stretch.paired, stretch.held)
        gaps, given = split_cells(
            stretch.observed, stretch.paired, split, np.arange(len(stretch.window.periods)) < stretch.held
        )
        wanted, self.series = ~stretch.known & (stretch.window.periods >= start), np.nonzero(unknown)[0]
        typical, entries = None, stretch.entries(gaps, given, residual)
        if given is None and len(gaps) > MOST_MOVED:
            last = system_of(take(draws.parameters, [-1]), stretch.window, residual=residual)
            typical, entries = _ManyGaps.rough_solver(last, gaps), SOLVING_ARRAYS * stretch.known.size

        def batch(which: slice) -> np.ndarray:
            rng = np.random.default_rng([*seed, 0, which.start + 1])
            signal, noise = stretch.signal_and_noise(which)
            system = system_of(take(draws.parameters, which), stretch.window, residual=residual)
            system = system.with_weights(rng, system.standardised(noise)) if weighted else system
            conditional = _ManyGaps(system, gaps, typical) if typical else Conditional(system, gaps, given)
            drawn = conditional.draw(noise[..., :split], rng.standard_normal, given and given.read(noise))
            return (signal + drawn.values)[:, wanted]

        self.values = in_batches(count, entries, batch)

    def missing_cells(self, series: int) -> np.ndarray:
        return self.values[:, slice(*np.searchsorted(self.series, [series, series + 1]))].copy()
