"""Conditioning the system on some of its cells. Forecasts, imputations, scenarios and news differ only in which.

The periods are split in two. In the past most cells are known, so the gaps are solved for by their precision. In the
future most are unknown, so it is simulated, and then moved to meet the few given cells by their covariance, which is
Matheron's rule. Both are exact, and the split only decides the cost.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from bayesmf.data.messages import warn
from bayesmf.statespace.autoregressions import Autoregressions
from bayesmf.statespace.correlation import Normals
from bayesmf.statespace.system import Lines, Shocks, Start, System, Table
from bayesmf.statespace.truncated import redraw_within
from bayesmf.statespace.unknowns import Gaps, Given

# Up to so many gaps, a dense solve costs less than conjugate gradients.
MOST_DENSE = 256
# Given cells need the gaps' dense precision and their own dense covariance, which bounds the numbers of both.
MOST_MOVED, MOST_GIVEN = 512, 1000
# These stop once the squared residual, in conditional variances, is this small: for a draw, and for a mean.
DRAW_TOLERANCE, MEAN_TOLERANCE, MOST_STEPS = 1e-5, 1e-18, 1000
# Cells with bounds forget their start in so many passes.
BOUNDED_PASSES = 10

Solver = Callable[[np.ndarray], np.ndarray]


class Outcome(NamedTuple):
    values: Table
    block_shocks: np.ndarray | None  # in the future


class Conditional:
    """The ``system`` given all cells of its past but the ``gaps``, and the ``given`` ones of its future.

    The past is as long as the gaps' table. The blocks' path is held there, so ``past`` values are without its part.
    """

    def __init__(self, system: System, gaps: Gaps, given: Given | None = None) -> None:
        self.system, self.gaps, self.given, self.split = system, gaps, given, gaps.shape[1]
        self.past, self.future = system.during(slice(self.split)), system.during(slice(self.split, None))

    def draw(
        self,
        past: Table,
        normal: Normals | None,
        targets: np.ndarray | None = None,
        start: Start | None = None,
    ) -> Outcome:
        """All periods; without ``normal``, their mean. ``targets`` (draw, cell) are the values of the given cells.

        With the ``start`` that follows ``past``, its gaps count as drawn already. Else Z must be white in time for a
        draw.
        """
        if len(self.gaps) and start is None:
            # Solving for perturbed innovations gives a draw (Papandreou and Yuille 2010).
            innovations = self.past.standardised(past)
            if normal is not None:
                innovations -= self.past.innovations.correlation.draw(normal, past.shape)
            past = past - self._solved(
                self.past.gradient(innovations), DRAW_TOLERANCE if normal else MEAN_TOLERANCE
            )
        free = self._continued(past, self.future.shocks(normal), start)
        if self.given is None or targets is None:
            return free
        covariance, gap_gains = self._covariance
        multipliers = np.linalg.solve(covariance, (targets - self.given.read(free.values))[..., None])
        shocks = self.future.shocks_along(self.given.spread(multipliers, past.shape[1])[..., self.split :])
        change = self._continued(self.gaps.moves((gap_gains @ multipliers)[..., 0]), shocks)
        return Outcome(*(None if own is None else own + more for own, more in zip(free, change, strict=True)))  # type: ignore[arg-type]

    def errors(
        self, past: Table, targets: np.ndarray, start: Start | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each given cell's standardised error given those before it, and its standard deviation."""
        assert self.given is not None
        root = np.linalg.cholesky(self._covariance[0])
        residuals = targets - self.given.read(self.draw(past, None, None, start).values)
        return np.linalg.solve(root, residuals[..., None])[..., 0], np.linalg.diagonal(root)

    def draw_within(
        self, rng: np.random.Generator, past: Table, bounds: np.ndarray, start: Start | None = None
    ) -> np.ndarray:
        """Targets (draw, cell) for given cells of which only the ``bounds`` (2, draw, cell) are known."""
        assert self.given is not None
        means = self.given.read(self.draw(past, None, None, start).values)[..., None]
        precision, bounds = np.linalg.inv(self._covariance[0]), bounds[..., None]
        values = means.clip(*bounds)
        for _ in range(BOUNDED_PASSES):
            values = redraw_within(rng, values, precision @ (values - means), precision, bounds)
        return values[..., 0]

    def weights(self, target: Table) -> Table:
        """The derivative in the past's values of the mean of its cells' sum under the weights ``target``."""
        target = np.broadcast_to(target, self.past.sizes.shape)
        if not len(self.gaps):
            return target
        return target - self.past.gradient(self.past.standardised(self._solved(target, MEAN_TOLERANCE)))

    def _continued(self, past: Table, shocks: Shocks, start: Start | None = None) -> Outcome:
        if start is not None or not self.split or not self.future.sizes.size:
            future = self.future.values(shocks, start)
        else:
            memory = self.system.own.memory
            recent = slice(0 if memory is None else max(self.split - memory, 0), None)
            earlier, system = (
                self.past.during(recent).standardised(past[..., recent]),
                self.system.during(recent),
            )
            later = system.innovations.colour(shocks.innovations, system.innovations.state_after(earlier))
            future = system.own.colour(system.sizes * np.concatenate([earlier, later], -1))[
                ..., earlier.shape[2] :
            ]
            future += self.future.block_values(shocks)
        return Outcome(np.concatenate([past, future], -1), shocks.blocks)

    @cached_property
    def _covariance(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the given cells among themselves, and of the gaps with them."""
        assert self.given is not None
        system, series, split = self.system, self.given.series, self.split
        weights = np.broadcast_to(self.given.weights, (len(system.sizes), *self.given.weights.shape))
        slopes = system.own.part(series, slice(None)).colour_transposed(weights) * system.sizes[:, series]
        covariance = system.innovations.covariance(series, slopes[..., split:])
        if self.future.blocks is not None:
            covariance += self.future.blocks.covariance(series, weights[..., split:])
        if not len(self.gaps):
            return covariance, np.zeros((len(covariance), 0, len(series)))
        changes, owners = self._changes(slice(None), slice(0, split)), self.gaps.series
        effects = (series[:, None] == owners) * (slopes[..., :split] @ changes.mT)
        effects += system.innovations.carried(series, slopes[..., split:], owners) * changes[:, None, :, -1]
        gains = dense_solver(system.innovations.curvature(owners, changes))(effects.mT)
        return covariance + effects @ gains, gains

    def _solved(self, gradient: Table, tolerance: float) -> Table:
        """The change along the gaps whose own gradient there is this one."""
        (solve, exact), target = self._solver, self.gaps.along(gradient)
        if exact:
            return self.gaps.moves(solve(target))
        precision_times = _precision_of(self.past, self.gaps)
        return self.gaps.moves(_conjugate_gradients(precision_times, solve, target, tolerance))

    @cached_property
    def _solver(self) -> tuple[Solver, bool]:
        """And whether it is exact. If not, it ignores the links between the gaps' blocks."""
        own, gaps = self.past.own, self.gaps
        if isinstance(own, Autoregressions) and not self.past.is_correlated:
            return _banded_solver(own, self.past.sizes, gaps), True
        whole = len(gaps) <= MOST_DENSE or own.memory is None
        blocks, solvers = [np.arange(len(gaps))] if whole else gaps.blocks, []
        for block in blocks:
            end = (
                self.split if own.memory is None else min(gaps.ends[block].max() + own.memory + 1, self.split)
            )
            changes = self._changes(block, slice(0 if own.memory is None else gaps.times[block].min(), end))
            solvers.append(dense_solver(self.past.innovations.curvature(gaps.series[block], changes)))
        return block_solver(blocks, solvers), len(blocks) == 1

    def _changes(self, which: np.ndarray | slice, periods: slice) -> Lines:
        """What each of these gaps' coordinates adds to the innovations of its series."""
        series, directions = self.gaps.series[which], self.gaps.directions(which)[:, periods]
        sizes = self.past.sizes[:, series, periods]
        return self.past.own.part(series, periods).whiten(np.broadcast_to(directions, sizes.shape)) / sizes


def cheapest_split(observed: np.ndarray, continues: np.ndarray, held: int) -> int:
    """For `split_cells`: the one that leaves the fewest gaps before it and given cells after it."""
    gaps = np.r_[0, ((~observed | continues).sum(0) * (np.arange(observed.shape[1]) >= held)).cumsum()]
    given = np.r_[(observed & ~continues).sum(0)[::-1].cumsum()[::-1], 0]
    allowed = (given == 0) | (gaps <= MOST_MOVED) & (given <= MOST_GIVEN)
    return held + int(np.where(allowed, gaps + given, np.inf)[held:].argmin())


def cholesky_roots(precision: np.ndarray) -> list[np.ndarray]:
    """NumPy has no triangular solver, so LAPACK takes one matrix at a time. Their upper triangles are not cleared."""
    roots, failures = zip(
        *(linalg.lapack.dpotrf(own.T, lower=True, clean=False) for own in precision), strict=True
    )
    if any(failures):
        raise FloatingPointError("The gaps have no finite precision. Look for extreme values in the data.")
    return list(roots)


def dense_solver(precision: np.ndarray) -> Solver:
    roots = cholesky_roots(precision)
    return lambda target: np.stack(
        [linalg.lapack.dpotrs(root, own, lower=True)[0] for root, own in zip(roots, target, strict=True)]
    )


def block_solver(blocks: list[np.ndarray], solvers: list[Solver]) -> Solver:
    """Each block of the coordinates by its own solver. They are gathered once for all blocks."""
    order, edges = np.concatenate(blocks), np.cumsum([len(own) for own in blocks])[:-1]
    back = order.argsort()

    def solve(target: np.ndarray) -> np.ndarray:
        parts = np.split(target.take(order, 1), edges, 1)
        return np.hstack([solver(part) for solver, part in zip(solvers, parts, strict=True)]).take(back, 1)

    return solve


def _near_changes(own: Autoregressions, sizes: Table, gaps: Gaps) -> np.ndarray:
    """(draw, coordinate, lead): what each adds to the innovations of its own period and of the next few."""
    leads = np.arange(own.memory + 1 + gaps.paired.any())
    series, times = gaps.series[:, None], gaps.times[:, None] + leads
    changes = own.entries(series, times, leads)
    if gaps.paired.any():
        changes -= gaps.paired[:, None] * own.entries(series, times, leads - 1)
    return changes * (times < gaps.shape[1]) / sizes[:, series, times.clip(max=gaps.shape[1] - 1)]


def _precision_of(past: System, gaps: Gaps) -> Solver:
    """Multiplies the gaps' coordinates by their precision, without filtering the whole table."""
    assert isinstance(past.own, Autoregressions)  # filters of endless memory are always solved exactly
    changes, shape = _near_changes(past.own, past.sizes, gaps), past.sizes.shape
    times = (gaps.times[:, None] + np.arange(changes.shape[2])).clip(max=shape[2] - 1)
    cells = np.ravel_multi_index((np.arange(shape[0])[:, None, None], gaps.series[:, None], times), shape)
    starts = np.arange(0, changes.size + 1, changes.shape[2])
    effects = sparse.csr_array((changes.ravel(), cells.ravel(), starts), (len(starts) - 1, past.sizes.size))

    def multiply(coordinates: np.ndarray) -> np.ndarray:
        gradient = past.innovations.gradient((coordinates.ravel() @ effects).reshape(shape))
        return (effects @ gradient.ravel()).reshape(coordinates.shape)

    return multiply


def _banded_solver(own: Autoregressions, sizes: Table, gaps: Gaps) -> Solver:
    """Independent autoregressions link only the near gaps of one series. All draws make one banded system."""
    changes = _near_changes(own, sizes, gaps)
    leads, count = np.arange(changes.shape[2]), len(gaps)
    places = gaps.series * (gaps.shape[1] + len(leads)) + gaps.times
    band = np.zeros(
        (len(sizes), count, (np.searchsorted(places, places + len(leads)) - np.arange(count)).max())
    )
    for offset in range(band.shape[2]):
        distances = places[offset:] - places[: count - offset]
        for apart in np.unique(distances[distances < len(leads)]):
            early = np.flatnonzero(distances == apart)
            products = changes[:, early, apart:] * changes[:, early + offset, : len(leads) - apart]
            band[:, early, offset] = products.sum(2)
    root = linalg.cholesky_banded(band.reshape(-1, band.shape[2]).T, lower=True, check_finite=False)
    return lambda target: linalg.lapack.dpbtrs(root, target.ravel(), lower=True)[0].reshape(target.shape)


def _conjugate_gradients(
    multiply: Solver, precondition: Solver, target: np.ndarray, tolerance: float
) -> np.ndarray:
    """For each draw by itself, but all at once, which SciPy's cannot do."""
    solution, residual, direction = np.zeros_like(target), target, precondition(target)
    size, tiny = np.vecdot(residual, direction), np.finfo(float).tiny
    for _ in range(MOST_STEPS):
        if size.max() < tolerance:
            break
        image = multiply(direction)
        length = (size / np.maximum(np.vecdot(direction, image), tiny))[:, None]
        solution, residual = solution + length * direction, residual - length * image
        guess = precondition(residual)
        size, earlier = np.vecdot(residual, guess), size
        direction = guess + (size / np.maximum(earlier, tiny))[:, None] * direction
    if size.max() > DRAW_TOLERANCE:
        warn(
            "The gaps could not be solved for precisely, so their draws may be off. Look for extreme values."
        )
    return solution
