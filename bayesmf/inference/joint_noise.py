"""Drawing the missing cells of all series jointly, under correlated innovations.

With K the filter from the noise e to its standardised innovations, and Ω their correlation, e has the precision
``K'Ω⁻¹K``. If z is a draw of the innovations, the missing values that minimise ``‖Ke - z‖²`` in the metric Ω⁻¹ are a
draw from their conditional law (Papandreou and Yuille 2010). A few are found by a dense solve, and many by conjugate
gradients, with each series' own banded precision as the preconditioner. After the last period with data, the
innovations are simply z.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bayesmf.conditionals import gaussian
from bayesmf.conditionals.randomness import Randomness, normals_needed
from bayesmf.core.parameters import State
from bayesmf.core.problem import Problem
from bayesmf.core.system import fitted_values, noise_of
from bayesmf.runtime.batches import BATCH, map_draws, some_of, take
from bayesmf.runtime.compiling import OncePerShape, compiled
from bayesmf.statespace import NoiseFilter, missing_pattern, noise
from bayesmf.statespace.aggregates import Aggregates
from bayesmf.statespace.cross_section import CrossSection
from bayesmf.statespace.gaps import solve_gaps
from bayesmf.statespace.lags import materialise, shift, sum_lags
from bayesmf.statespace.pattern import gap_cells, known_cells, paired_cells, round_length
from bayesmf.terms import scale_terms
from bayesmf.terms.correlation.term import sides_of

# No sum of cells may be off by more than this share of its conditional standard deviation.
TOLERANCE = 0.05
# A small residual does not ensure that, as it hides what all series share. So the first draws go on until theirs
# is negligible, and show how many steps the others need. Strongly correlated sides need a few hundred.
NEGLIGIBLE, MOST_STEPS = 1e-8, 1000
# Up to so many unknown cells, a dense solve costs less than those steps.
MOST_DENSE = 256
# Those steps work on the series with unknown cells alone, through their part of Ω⁻¹, if they are no more than this.
MOST_INVOLVED = 200


class Window(NamedTuple):
    problem: Problem  # every series' span is the whole window
    informed: Any  # (time, 1): whether a period is the last with data, or before it
    unknown: Any  # (time, series): the gaps, and the transfers within aggregates, to draw in those periods
    few: Any  # (2, cell): their periods and series, padded with -1; empty if there are many
    involved: Any  # the series that conjugate gradients work on, padded with others
    gaps: Any  # the cells among those, from gap_cells; empty if there are few
    patterns: Any  # from departures
    steps: Any = np.int64(MOST_STEPS)  # of conjugate gradients


class _System(NamedTuple):
    """B, from the unknowns to the change in the noise; and B'K', from innovations back to the unknowns."""

    law: NoiseFilter
    aggregates: Aggregates | None
    unknown: Any

    def change(self, sizes: Array) -> Array:
        return sizes if self.aggregates is None else self.aggregates.transfer(sizes)

    def pull(self, innovations: Array) -> Array:
        on_cells = _unwhiten(self.law, innovations)
        return self.unknown * (on_cells if self.aggregates is None else self.aggregates.gather(on_cells))


def redraw(
    draws: State, problem: Problem, values: np.ndarray, held: int, patterns: np.ndarray, seed: Any
) -> np.ndarray:
    """Joint draws of the problem's missing cells, (draw, cell), in the order of ``np.nonzero``.

    ``values`` are draws of the same cells for each series alone. Those in the first ``held`` periods are kept.
    """
    observed, aggregates, lags = problem.pattern.observed, problem.pattern.aggregates, problem.noise_lags
    drawn_cells, free = ~known_cells(problem.pattern), ~observed | paired_cells(problem.pattern)
    time = np.arange(len(observed))[:, None]
    informed = time <= max([held - 1, *np.flatnonzero(observed.any(1))[-1:]])
    unknown, whole = free & informed & (time >= held), missing_pattern(np.ones_like(observed), lags)
    many = unknown.sum() > MOST_DENSE
    few = _padded(np.argwhere(unknown & ~many), -1).T
    count = min(round_length(int(unknown.any(0).sum())), unknown.shape[1])
    involved = np.argsort(~unknown.any(0), kind="stable")[:count]
    involved = involved if many and count <= MOST_INVOLVED else np.arange(unknown.shape[1])
    among = replace(
        missing_pattern(whole.observed[:, involved], lags), observed=~(unknown & many)[:, involved]
    )
    gaps = gap_cells(among, lags + (aggregates is not None))
    problem = problem._replace(pattern=replace(whole, aggregates=aggregates))
    window = Window(problem, informed, unknown, few, involved, gaps, _padded(patterns, 0))
    each = _normals_needed(take(draws, 0), problem.y, window)

    def run(batch: tuple[State, np.ndarray], rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        panels, normals = np.tile(problem.y, (BATCH, 1, 1)), rng.standard_normal((BATCH, each))
        panels[:, drawn_cells] = batch[1]
        drawn, steps = _redraw_batch(batch[0], panels, window, normals)
        return np.asarray(drawn)[:, drawn_cells], np.asarray(steps)

    if many:
        trial = some_of((draws, values), BATCH)
        window = window._replace(steps=run(trial, np.random.default_rng(seed))[1].max())
    return map_draws(run, (draws, values), seed, "Joint noise", False)[0]


def _padded(lines: np.ndarray, filling: int) -> np.ndarray:
    """To a round number of lines, so that similar windows share compiled code."""
    return np.pad(lines, ((0, round_length(len(lines)) - len(lines)), (0, 0)), constant_values=filling)


def _redraw(state: State, panel: Array, window: Window, randomness: Randomness) -> tuple[Array, Array]:
    """The panel with its missing cells drawn, and the steps that were needed."""
    problem, fitted = window.problem, fitted_values(state, window.problem)
    errors, parameters = panel - fitted, state.parameters.resumed(problem.y.shape, problem.covariates)
    # Weights that the draws do not keep follow from the innovations of each series alone.
    surprises = _whiten(noise_of(parameters, problem.pattern), errors)
    for name in problem.prior.scale_terms:
        term = scale_terms()[name]
        parameters, surprises = term.draw_states(
            State(parameters, state.path), problem, surprises, len(panel), randomness
        )
    sides = {side.axis: side.standardised() for side in sides_of(parameters) if side.loadings.size}
    law = noise_of(parameters, problem.pattern)
    correlation = CrossSection(sides, window.patterns, problem.shape[1:])
    drawn, steps = correlation.draw(len(panel), randomness.normal), jnp.zeros((), int)
    past = NoiseFilter(law.taps, law.weights * window.informed)

    system = _System(past, problem.pattern.aggregates, window.unknown)
    target = system.pull(correlation.solve(drawn - _whiten(past, errors)))
    if window.few.size:
        errors += system.change(_dense_solve(past, correlation, target, window.few, system.aggregates))
    elif window.gaps.size:
        change, steps = _iterative_solve(system, correlation, target, window)
        errors += system.change(change)
    return fitted + noise.generate(law, jnp.where(window.informed, _whiten(law, errors), drawn)), steps


@OncePerShape
def _normals_needed(state: State, panel: np.ndarray, window: Window) -> int:
    return normals_needed(_redraw, state, panel, window)


@compiled
def _redraw_batch(batch: State, panels: Array, window: Window, normals: Array) -> tuple[Array, Array]:
    return lax.map(lambda own: _redraw(own[0], own[1], window, Randomness(own[2])), (batch, panels, normals))


def _whiten(law: NoiseFilter, errors: Array) -> Array:
    """K times the noise."""
    return jnp.sqrt(law.weights) * noise.innovations(law, errors)


def _unwhiten(law: NoiseFilter, innovations: Array) -> Array:
    """K' times innovations."""
    weighted = jnp.sqrt(law.weights) * innovations
    return sum_lags(lambda lag: shift(law.taps[lag] * weighted, -lag), len(law.taps))


def _dense_solve(
    law: NoiseFilter, correlation: CrossSection, target: Array, cells: Array, aggregates: Aggregates | None
) -> Array:
    """``(K'Ω⁻¹K)⁻¹ target`` within these cells."""
    (time, series), periods = cells, np.arange(len(target))
    real = series >= 0

    def entering(lag: Array) -> Array:
        """How each cell enters its series' innovations, (cell, time)."""
        taps = law.taps[lag.clip(0, len(law.taps) - 1), periods, series[:, None]]
        return jnp.sqrt(law.weights.T[series]) * taps * (real[:, None] & (lag >= 0) & (lag < len(law.taps)))

    entries = entering(periods - time[:, None])
    if aggregates is not None:
        entries -= aggregates.paired[time, series, None] * entering(periods - time[:, None] - 1)
    across = correlation.solve(jax.nn.one_hot(series, target.shape[1]))[:, series]
    precision = entries @ entries.T * across + jnp.diag(~real)
    solved = gaussian.draw(precision, target[time, series] * real, jnp.zeros(len(real)))
    return jnp.zeros_like(target).at[time, series].add(solved)


def _iterative_solve(
    system: _System, correlation: CrossSection, target: Array, window: Window
) -> tuple[Array, Array]:
    """As `_dense_solve`, with the steps that it took."""
    involved = window.involved
    own, inverse = materialise(jax.tree.map(lambda cells: cells[..., involved], system)), None
    if len(involved) <= MOST_INVOLVED:
        inverse = correlation.solve(jax.nn.one_hot(involved, target.shape[1]))[:, involved]

    def multiply(sizes: Array) -> Array:
        innovations = _whiten(own.law, own.change(sizes))
        return own.pull(correlation.solve(innovations) if inverse is None else innovations @ inverse)

    band = noise.span_band(own.law) * correlation.precision_diagonal()[:, involved]
    band = band if own.aggregates is None else own.aggregates.transfer_band(band)
    precondition = partial(solve_gaps, band, gaps=window.gaps, normals=jnp.zeros(window.gaps.shape[1:]))
    solved, steps = _conjugate_gradients(multiply, precondition, target[:, involved], window.steps)
    return jnp.zeros_like(target).at[:, involved].set(solved), steps


def _conjugate_gradients(
    multiply: Callable[[Array], Array], precondition: Callable[[Array], Array], target: Array, steps: Array
) -> tuple[Array, Array]:
    """The solution, and after how many steps it was within `TOLERANCE` of that.

    Each step lowers the squared error, in the matrix's own metric, by its length times the residual's size
    (Hestenes and Stiefel 1952). JAX's solver keeps no such record.
    """

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, residual, direction, size, count, gains = carry
        image = multiply(direction)
        length = size / (direction * image).sum()
        residual -= length * image
        guess = precondition(residual)
        new_size = (residual * guess).sum()
        return (
            solution + length * direction,
            residual,
            guess + new_size / size * direction,
            new_size,
            count + 1,
            gains.at[count].set(length * size),
        )

    guess = precondition(target)
    start: tuple[Array, ...] = (
        jnp.zeros_like(target),
        target,
        guess,
        (target * guess).sum(),
        jnp.zeros((), int),
        jnp.zeros(MOST_STEPS),
    )
    solution, *_, gains = lax.while_loop(lambda own: (own[3] > NEGLIGIBLE) & (own[4] < steps), step, start)
    return solution, (jnp.cumsum(gains[::-1]) > TOLERANCE**2).sum()
