"""Where the engines start: the best of several short EM runs, and dispersed points about it."""

from typing import NamedTuple

import numpy as np

from bayesmf.inference import em, spectral
from bayesmf.inference.gibbs import State
from bayesmf.inference.runtime import in_threads
from bayesmf.models import priors
from bayesmf.models.anchor import Directions, align, own_directions
from bayesmf.models.parameters import BlockParameters, Parameters, Side, Tails, Volatility
from bayesmf.models.problem import Problem
from bayesmf.models.specification import Specification
from bayesmf.statespace import missing_pattern

# Each round of EM iterations ends by moving the anchor to where the loadings have got, unless it is fixed.
ROUND = 12
TRIAL_ROUNDS = 2
FINAL_ROUNDS = 4
# Small panels have the most modes, and can afford the most starts: so many cells, over all of them.
MOST_RANDOM_STARTS, RANDOM_START_CELLS = 32, 400_000
# Of a gain in log density, for up to so many cells, and in proportion beyond.
TOLERANCE, TOLERANCE_CELLS = 0.05, 60_000


class Guess(NamedTuple):
    """What an earlier result knows, in this fit's scaled units."""

    loadings: spectral.Loadings
    parameters: Parameters | None = None  # of the same model, if there are any


class Start(NamedTuple):
    state: State
    problem: Problem  # with its directions


def first_guesses(model: Specification, problem: Problem, guesses: list[Guess]) -> list[State]:
    data, states = spectral.detrend(problem, model.ranks), []
    for known, parameters in guesses:
        candidates = spectral.candidate_loadings(data.residuals, model.ranks, known)
        if not known:
            count = min(MOST_RANDOM_STARTS, RANDOM_START_CELLS // problem.y.size)
            candidates += spectral.random_loadings(data.residuals, model.ranks, count)
            if directions := problem.prior.directions:
                candidates.append({name: (own.row, own.col) for name, own in directions.items()})
        for loadings in candidates:
            state = spectral.complete(loadings, data, model, problem)
            if parameters is not None:
                state = state._replace(parameters=parameters._replace(coefficients=data.coefficients))
            states.append(state)
    return states


def anchored(state: State, problem: Problem, directions: dict[str, Directions] | None = None) -> Start:
    """The state under these directions, or else under its own."""
    directions = directions or own_directions(state.parameters.blocks, state.path)
    blocks, path = align(state.parameters.blocks, state.path, directions)
    return Start(State(state.parameters._replace(blocks=blocks), path), problem.with_directions(directions))


def quick_problem(problem: Problem) -> Problem:
    """With normal errors, and noise that starts afresh after a gap: EM then costs little whatever the gaps."""
    pattern = missing_pattern(problem.pattern.observed, problem.noise_lags, bridge=False)
    return problem._replace(pattern=pattern, prior=problem.prior.without_robust_terms())


def find_start(guesses: list[State], problem: Problem) -> Start:
    """Run EM from each guess and carry on from the best. Directions that the problem has already are kept."""
    fixed = problem.prior.directions
    quick, tolerance = quick_problem(problem), TOLERANCE * max(1, problem.y.size / TOLERANCE_CELLS)

    def improve(state: State, rounds: int) -> tuple[float, State]:
        for _ in range(rounds):
            state, own = anchored(state, quick, fixed)
            state, trace = em.climb(state.parameters, own, ROUND, tolerance)
            if not np.isfinite(trace[-1]):
                return -np.inf, state
            if len(trace) < ROUND / 2:
                break
        return trace[-1], state

    trials = in_threads(lambda state: improve(state, TRIAL_ROUNDS), guesses)
    objective, best = max(trials, key=lambda trial: trial[0])
    if np.isfinite(objective):
        objective, best = improve(best, FINAL_ROUNDS)
    if not np.isfinite(objective):
        raise FloatingPointError(
            "EM found no finite starting point. Look for extreme values in the data, or try lower ranks."
        )
    return anchored(with_robust_terms(best, problem), problem, fixed)


def with_robust_terms(state: State, problem: Problem) -> State:
    """Add Student weights and a volatility path, at their neutral values, if the model has them."""
    tails = Tails(np.float64(priors.LOG_EXCESS_DF[0]), np.ones_like(problem.y))
    law = np.float64(priors.ATANH_VOLATILITY_PERSISTENCE[0]), np.float64(priors.LOG_VOLATILITY_SCALE[0])
    parameters = state.parameters._replace(
        tails=tails if problem.prior.student else None,
        volatility=Volatility(np.zeros(len(problem.y)), *law) if problem.prior.volatility else None,
    )
    return state._replace(parameters=parameters)


def disperse(start: Start, rng: np.random.Generator, strength: float = 1.0) -> State:
    """A point many posterior standard deviations from the start, so that R-hat can see a chain that sticks."""

    def jitter(values: np.ndarray, sd: float) -> np.ndarray:
        return values + strength * sd * rng.standard_normal(np.shape(values))

    def move(side: Side, direction: np.ndarray) -> Side:
        noise = jitter(np.zeros_like(side.loadings), 0.25)
        return side._replace(loadings=side.loadings + noise - direction @ (direction.T @ noise) / len(noise))

    parameters, blocks = start.state.parameters, {}
    for name, (row, col) in sorted(parameters.blocks.items()):
        directions = start.problem.prior.directions[name]
        # Scaling lag l by the l-th power of one number scales every root, so the law stays stable.
        damping = rng.uniform(1 - strength / 2, 1.0) ** np.arange(1, len(col.transition) + 1)[:, None, None]
        col = Side(col.loadings, col.transition * damping, col.whitener * np.exp(jitter(np.zeros(()), 0.5)))
        blocks[name] = BlockParameters(move(row, directions.row), move(col, directions.col))
    parameters = parameters._replace(
        blocks=blocks,
        log_noise_scale=jitter(parameters.log_noise_scale, 0.3),
        atanh_pacf=jitter(parameters.atanh_pacf, 0.2 / np.sqrt(max(1, len(parameters.atanh_pacf)))),
        log_spreads=jitter(parameters.log_spreads, 0.5),
    )
    return State(parameters, start.state.path)
