"""Factors in the levels, for NUTS, SVI and EM.

The smooth unknowns are the Gaussian model's parameters, with the path and the gaps integrated out. The scales, and what
sums and means leave unknown, are drawn in between, as the Gibbs sweep draws them. A model that has neither needs no
path until its chains have ended.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from bayesmf.inference.em import averaged_climb
from bayesmf.inference.levels import em, laplace, sweep
from bayesmf.inference.levels.laplace import Metric
from bayesmf.inference.levels.path import draw_paths_at, exact_path, redraw_states
from bayesmf.inference.levels.search import find_start
from bayesmf.inference.scheme import NutsOptions, Scheme, Stage, Target, collect
from bayesmf.inference.settings import Settings
from bayesmf.models.anchor import Directions
from bayesmf.models.density import from_sites, log_prior, to_sites
from bayesmf.models.likelihood import fitted_values, standardised_innovations
from bayesmf.models.parameters import Parameters, Scale, State, state_size
from bayesmf.models.problem import Problem
from bayesmf.models.randomness import Randomness, normals_needed
from bayesmf.runtime.batches import BATCH, Tree, map_draws, take
from bayesmf.runtime.compiling import OncePerShape, compiled
from bayesmf.runtime.progress import Progress

# Exact EM stops when an iteration gains less than this in log density, far below what a draw differs by.
EM_TOLERANCE, EM_ITERATIONS = 1e-3, 500
# A run that reaches that limit still counts as converged if its last so many iterations gained this little.
LAST_ITERATIONS, NEGLIGIBLE_GAIN = 10, 0.1
# The states forget their start in so many rounds.
SETTLING_ROUNDS = 30
# The Laplace metric is near the posterior's own, so the mass matrix is not adapted.
NUTS_OPTIONS = NutsOptions(step_size=0.25, max_tree_depth=8, target_accept_prob=0.85, adapt_mass_matrix=False)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Moves:
    """What becomes of the scales' parameters, and whether their ridges may move the other parameters."""

    scales: Literal["draw", "climb", "hold"]
    ridges: bool


class _Point(NamedTuple):
    state: State
    y: Array  # with a draw of the single periods in each sum or mean


class LevelsScheme(Scheme[State]):
    def __init__(self, guesses: list[State], problem: Problem) -> None:
        self.start, self.problem = find_start(guesses, problem)
        self.prepared = sweep.prepare(self.problem).problem
        # Given the scales and the single periods, the model is Gaussian.
        self.gaussian = self.problem.without_scales()._replace(
            pattern=replace(self.problem.pattern, aggregates=None)
        )
        self.is_gaussian = self.problem.pattern.aggregates is None and not self.start.parameters.scales

    @property
    def directions(self) -> dict[str, Directions]:
        return self.problem.prior.directions

    def prepare(self, here: bool) -> None:
        (parameters, _), y = self.summit[0]
        self.metric = laplace.laplace_metric(parameters.before_the_cut(), self.gaussian._replace(y=y))

    @cached_property
    def summit(self) -> tuple[_Point, np.ndarray, bool]:
        """The mode, the objective on the way there, and whether that settled."""
        point, aggregated = _Point(self.start, self.problem.y), self.problem.pattern.aggregates is not None
        if not aggregated:  # means that are repeated over their spans would lead exact EM astray
            state, trace = em.climb(self.start.parameters, self.gaussian, EM_ITERATIONS, EM_TOLERANCE)
            point = point._replace(state=state)
            if not state.parameters.scales:
                settled = (
                    len(trace) < EM_ITERATIONS or trace[-1] - trace[-1 - LAST_ITERATIONS] < NEGLIGIBLE_GAIN
                )
                return point, trace, bool(settled)

        def steps() -> Iterator[tuple[Parameters, float]]:
            nonlocal point
            rng = np.random.default_rng(0)
            while True:
                drawn = self._redrawn(rng, point, _Moves("climb", True))
                state, objective = em.step(drawn.state.parameters, self.gaussian._replace(y=drawn.y))
                point = drawn._replace(state=state)
                yield state.parameters, float(objective)

        parameters, trace, settled = averaged_climb(steps())
        return point._replace(state=State(parameters, point.state.path)), trace, settled

    def mode(self, settings: Settings, bar: Progress) -> tuple[State, np.ndarray, bool]:
        (point, trace, settled), rng = self.summit, np.random.default_rng(settings.seed)
        parameters = point.state.kept().parameters
        repeated = jax.tree.map(
            lambda leaf: np.broadcast_to(leaf, (settings.draws, *np.shape(leaf))), parameters
        )
        has_states = any(scale.has_states for scale in parameters.scales)
        if self.problem.pattern.aggregates is None and not has_states:
            path = draw_paths_at(parameters, self.problem, settings.draws, rng)
            return State(repeated, path), trace, settled

        def states(point: _Point) -> Iterator[tuple[np.ndarray, list[dict[str, np.ndarray]]]]:
            while True:
                point = self._redrawn(rng, point, _Moves("hold", False))
                paths = [
                    {name: getattr(own, name) for name in own.paths} for own in point.state.parameters.scales
                ]
                yield take((point.state.path, paths), None)

        path, paths = collect(states(point), settings._replace(warmup=SETTLING_ROUNDS, chains=1), bar)
        scales = tuple(replace(scale, **own) for scale, own in zip(repeated.scales, paths, strict=True))
        return State(repeated._replace(scales=scales), path), trace, settled

    def chain(self, rng: np.random.Generator, new_stage: Callable[[Target], Stage]) -> Iterator[Tree]:
        """A Gaussian model's draws are only its coordinates, until they are `completed`."""
        point = self.summit[0]
        metric, gaussian, prepared = jax.device_put((self.metric, self.gaussian, self.prepared))

        def data() -> tuple[Metric, Problem, tuple[Scale, ...]]:
            problem = gaussian if prepared.pattern.aggregates is None else gaussian._replace(y=point.y)
            return metric, problem, point.state.parameters.before_the_cut().scales

        start = laplace.finite_point(*data(), rng)
        target = Target(laplace.potential, start, data(), NUTS_OPTIONS, centre=0 * start)
        stage = new_stage(target._replace(value_and_gradient=laplace.value_and_gradient))

        def move(*data: Tree) -> np.ndarray:
            for _ in range(laplace.MOST_TRIES):  # a guide reaches beyond the stable region
                z = stage.move(rng, *data)
                is_unused = self.is_gaussian and stage.is_learning
                if stage.is_exact or is_unused or _is_stable(z, metric, gaussian):
                    return z
            raise FloatingPointError(laplace.UNSTABLE)

        while self.is_gaussian:
            yield move()[None]
        given, coordinates = (gaussian, prepared, _Moves("draw", stage.is_exact)), None
        needed = _normals_needed(point, *given)
        while True:
            z = move(*data())
            point, moved = _redraw_at(point, *given, rng.standard_normal(needed), z, metric)
            if moved.any():
                coordinates = coordinates or laplace.inverse_of(self.metric)
                stage.place(z + coordinates(np.asarray(moved)))
            yield take(point.state.kept(), None)

    def completed(self, draws: Tree, seed: int, bar: Progress) -> State:
        if not self.is_gaussian:
            return draws
        given = jax.device_put((self.metric, self.gaussian))

        def batch(z: np.ndarray, rng: np.random.Generator) -> State:
            bar.advance(BATCH)
            return _states_at(z, rng.standard_normal((BATCH, *self.start.path.shape)), *given)

        bar.restart("States", len(draws))
        return map_draws(batch, draws, seed, "States", False)

    def _redrawn(self, rng: np.random.Generator, point: _Point, moves: _Moves) -> _Point:
        arguments = point, self.gaussian, self.prepared, moves
        return _redraw(*arguments, rng.standard_normal(_normals_needed(*arguments)))


def _states_given(
    point: _Point, gaussian: Problem, problem: Problem, moves: _Moves, randomness: Randomness
) -> _Point:
    """The path, exactly; and given that, whatever else the likelihood does not integrate out."""
    parameters, y, aggregates = point.state.parameters, point.y, problem.pattern.aggregates
    normals = randomness.normal(len(y), state_size(parameters.blocks))
    state = State(parameters, exact_path(parameters, gaussian._replace(y=y), normals))
    # Aggregates tie the path down, unless it is also drawn with their noise held.
    state, errors = redraw_states(state, problem, randomness, None if aggregates is None else 0)
    if aggregates is not None:
        y = jnp.where(aggregates.cells, fitted_values(state, problem) + errors, y)
    innovations = standardised_innovations(parameters, problem.pattern, errors)
    if moves.scales == "hold":
        return _Point(sweep.draw_scale_states(state, problem, innovations, 0, randomness), y)
    randomness.climbing = moves.scales == "climb"
    state, innovations = sweep.draw_scales(state, problem, innovations, randomness, ridges=moves.ridges)
    return _Point(sweep.draw_scales(state, problem, innovations, randomness, cut=True)[0], y)


@OncePerShape
def _normals_needed(point: _Point, gaussian: Problem, problem: Problem, moves: _Moves) -> int:
    return normals_needed(_states_given, point, gaussian, problem, moves)


@compiled
def _redraw(point: _Point, gaussian: Problem, problem: Problem, moves: _Moves, normals: Array) -> _Point:
    return _states_given(point, gaussian, problem, moves, Randomness(normals))


@compiled
def _redraw_at(
    point: _Point,
    gaussian: Problem,
    problem: Problem,
    moves: _Moves,
    normals: Array,
    z: Array,
    metric: Metric,
) -> tuple[_Point, Array]:
    """With the parameters at ``z``. Also returns how far the ridges moved their sites."""
    parameters = from_sites(laplace.sites_at(z, metric), gaussian)
    state = point.state._replace(parameters=parameters._replace(scales=point.state.parameters.scales))
    point = _states_given(point._replace(state=state), gaussian, problem, moves, Randomness(normals))
    if not (moves.ridges and state.parameters.scales):
        return point, jnp.zeros(1)
    before, after = (ravel_pytree(to_sites(own.parameters, gaussian))[0] for own in (state, point.state))
    return point, after - before


@compiled
def _is_stable(z: Array, metric: Metric, gaussian: Problem) -> Array:
    return jnp.isfinite(log_prior(laplace.sites_at(z, metric), gaussian)[0])


@compiled
def _states_at(z: Array, normals: Array, metric: Metric, gaussian: Problem) -> State:
    def one(own: tuple[Array, Array]) -> State:
        parameters = from_sites(laplace.sites_at(own[0], metric), gaussian)
        return State(parameters, exact_path(parameters, gaussian, own[1]))

    return lax.map(one, (z, normals))
