"""The start: the best of several short EM runs, unless the first guess leaves no doubt."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import subspace_angles

from bayesmf.estimators import projected
from bayesmf.estimators.misfit import unchecked
from bayesmf.estimators.moments import oriented
from bayesmf.inference.levels import em
from bayesmf.inference.levels.clear_start import is_clear
from bayesmf.inference.levels.guesses import scattered_block, scattered_noise, with_scales
from bayesmf.models.anchor import Directions
from bayesmf.models.components.blocks import transform_side
from bayesmf.models.likelihood import fitted_values
from bayesmf.models.observations.scaling import NOISE_FLOOR
from bayesmf.models.parameters import BlockParameters, Blocks, Side, State, state_slices
from bayesmf.models.problem import Problem
from bayesmf.runtime.batches import evenly_spaced, take
from bayesmf.runtime.compiling import compiled
from bayesmf.runtime.threads import in_threads
from bayesmf.statespace import missing_pattern
from bayesmf.statespace.linalg import kron

# A round is so many EM iterations. It ends by moving the anchor to where the loadings have got, unless that is
# fixed, since an anchor far from the loadings slows EM.
ROUND = 12
# Enough rounds to tell the guesses' modes apart, and then to bring the best near its top.
TRIAL_ROUNDS, FINAL_ROUNDS = 2, 4
# If so many guesses, spectral and random, all reach the same height, the others are not tried.
FIRST_TRIALS = 8
# A round that converges in fewer iterations than this has nothing to gain from a new anchor.
SETTLED_WITHIN = ROUND / 2
# An iteration's gain in log density that is too small to go on for. It holds up to so many cells and grows in
# proportion beyond, as the density does.
TOLERANCE, TOLERANCE_CELLS = 0.05, 60_000
# The log density that a trial may still gain on the best one in the final rounds.
WITHIN_REACH = 15.0

# A mode is as good as the best if its log density is within this: a twentieth of the probability, at equal widths.
TIED_WITHIN = 3.0
# Modes are distinct if one has a direction at this angle, in radians, to all of the other's.
DISTINCT_ANGLE = np.pi / 4
# So many draws show where the chains have been.
COMPARED_DRAWS = 40

_fitted_values = compiled(fitted_values)

# Of the pools' log spreads: half their prior's standard deviation.
LOG_SPREAD_SCATTER = 0.5


class Start(NamedTuple):
    state: State
    problem: Problem  # with its directions


def anchored(state: State, problem: Problem, directions: dict[str, Directions] | None = None) -> Start:
    """The state under these directions, or else under its own."""
    with_data = np.flatnonzero(problem.pattern.observed.any(1))[-1] + 1
    directions = directions or own_directions(state.parameters.blocks, state.path[:with_data])
    blocks, path = align(state.parameters.blocks, state.path, directions)
    return Start(State(state.parameters._replace(blocks=blocks), path), problem.with_directions(directions))


def quick_problem(problem: Problem) -> Problem:
    """With no scale term, and noise that starts afresh after a gap: EM then costs little whatever the gaps."""
    problem = problem.without_aggregates()
    pattern = missing_pattern(problem.pattern.observed, problem.noise_lags, bridge=False)
    return problem.without_scales()._replace(pattern=pattern)


def find_start(guesses: list[State], problem: Problem) -> Start:
    """The top of the best mode, under the anchor of `start_and_rival`."""
    if (clear := _clear_start(guesses[0], problem)) is not None:
        guesses, problem = [State(clear.state.parameters.without_scales(), clear.state.path)], clear.problem
    return _search(guesses, problem)[0]


def start_and_rival(guesses: list[State], problem: Problem) -> tuple[Start, Blocks | None]:
    """A point in the best mode, and the blocks of a distinct mode that is about as good, if there is one."""
    clear = _clear_start(guesses[0], problem)
    return _search(guesses, problem) if clear is None else (clear, None)


def _clear_start(guess: State, problem: Problem) -> Start | None:
    if problem.pattern.aggregates is not None or not is_clear(guess, problem):
        return None
    return anchored(with_scales(guess, problem), problem, problem.prior.directions)


def _search(guesses: list[State], problem: Problem) -> tuple[Start, Blocks | None]:
    """Run EM from each guess and carry on from the best. Directions that the problem has already are kept."""
    fixed = problem.prior.directions
    quick, tolerance = quick_problem(problem), TOLERANCE * max(1, problem.y.size / TOLERANCE_CELLS)

    def improve(state: State, rounds: int) -> tuple[float, State]:
        for _ in range(rounds):
            state, own = anchored(state, quick, fixed)
            state, trace = em.climb(state.parameters, own, ROUND, tolerance)
            if not np.isfinite(trace[-1]):
                return -np.inf, state
            if len(trace) < SETTLED_WITHIN:
                break
        return trace[-1], state

    trial = partial(improve, rounds=TRIAL_ROUNDS)
    trials = in_threads(trial, guesses[:FIRST_TRIALS])
    scores = [score for score, _ in trials]
    if not min(scores) > max(scores) - TIED_WITHIN:
        trials += in_threads(trial, guesses[FIRST_TRIALS:])
    objective, best = max(trials, key=lambda trial: trial[0])
    if len(guesses) > 1 and np.isfinite(objective):  # a single guess is the user's choice of a mode
        trials += in_threads(trial, challengers(best, quick))
    finalists = _finalists([trial for trial in trials if np.isfinite(trial[0])])
    finals = sorted(
        in_threads(lambda state: improve(state, FINAL_ROUNDS), finalists), key=lambda final: -final[0]
    )
    (objective, best), *others = finals or trials
    if not np.isfinite(objective):
        raise FloatingPointError(
            "EM found no finite starting point. Look for extreme values in the data"
            + (", or try lower ranks." if guesses[0].parameters.blocks else ".")
        )
    tied = (state.parameters.blocks for score, state in others if score > objective - TIED_WITHIN)
    best = best if fixed else _unlinked(best, problem, quick)
    return anchored(with_scales(best, problem), problem, fixed), next(tied, None)


def _unlinked(state: State, problem: Problem, quick: Problem) -> State:
    """With zero loadings in the aggregated columns, which EM did not see.

    Its values for them are arbitrary, and the anchor would centre their prior on those.
    """
    seen, fitted = (own.pattern.observed.reshape(own.shape).any((0, 1)) for own in (problem, quick))
    blocks, kept = dict(state.parameters.blocks), (fitted | ~seen)[:, None]
    for name, block in blocks.items():
        if not kept.all() and np.linalg.matrix_rank(block.col.loadings * kept) == block.ranks[1]:
            blocks[name] = block._replace(col=block.col._replace(loadings=block.col.loadings * kept))
    return State(state.parameters._replace(blocks=blocks), state.path)


def _finalists(trials: list[tuple[float, State]]) -> list[State]:
    """The best, and the best of those that are distinct from it and could still draw level."""
    if not trials:
        return []
    (objective, best), *others = sorted(trials, key=lambda trial: -trial[0])
    for score, state in others if best.parameters.blocks else ():
        apart = angle(best.parameters.blocks, state.parameters.blocks) > DISTINCT_ANGLE
        if apart and score > objective - WITHIN_REACH:
            return [best, state]
    return [best]


def challengers(best: State, problem: Problem) -> list[State]:
    """For each block, the best state with that block turned to what the state leaves unexplained."""
    left = np.where(problem.pattern.observed, problem.y - np.asarray(_fitted_values(best, problem)), 0.0)
    left += NOISE_FLOOR * np.random.default_rng(0).standard_normal(left.shape)  # for full rank
    turned, blocks = [], best.parameters.blocks
    for name, (row, col) in blocks.items():
        with unchecked():
            found = projected(left.reshape(problem.shape), (row.loadings.shape[1], col.loadings.shape[1]))
        block = BlockParameters(
            row._replace(loadings=found.row_loadings.to_numpy()),
            col._replace(loadings=found.col_loadings.to_numpy()),
        )
        turned.append(State(best.parameters._replace(blocks=blocks | {name: block}), best.path))
    return turned


def angle(first: Blocks, second: Blocks) -> float:
    """The largest between the spaces of series that two sets of blocks span."""
    spans = (
        np.hstack([kron(np.asarray(row.loadings), np.asarray(col.loadings)) for row, col in blocks.values()])
        for blocks in (first, second)
    )
    return float(subspace_angles(*spans).max())


def was_missed(rival: Blocks, draws: Blocks, count: int) -> bool:
    """Whether the ``count`` draws keep together and away from the rival. A weak block's draws go everywhere."""
    some = [take(draws, draw) for draw in evenly_spaced(COMPARED_DRAWS, count)]
    spread = np.median([angle(some[0], other) for other in some[1:]])
    return min(angle(rival, draw) for draw in some) > max(DISTINCT_ANGLE, 2 * spread)


def own_directions(blocks: Blocks, path: np.ndarray) -> dict[str, Directions]:
    """The blocks' principal axes, strongest first and mostly positive."""
    directions = {}
    for name, where in state_slices(blocks).items():
        block = blocks[name]
        rows, row_part = np.linalg.qr(block.row.loadings)
        cols, col_part = np.linalg.qr(block.col.loadings)
        values = row_part @ path[:, where].reshape(-1, *block.ranks) @ col_part.T
        values = values - values.mean(0)
        row, col = _principal(rows, values), _principal(cols, values.mT)
        transition = _aligned(block.row, row)[0].transition
        size = np.linalg.norm(transition, axis=(1, 2), keepdims=True)
        sign = np.where(np.trace(transition, axis1=1, axis2=2) < 0, -1.0, 1.0)[:, None, None]
        unit = sign * transition * np.sqrt(block.ranks[0]) / np.maximum(size, 1e-12)
        directions[name] = Directions(row, col, np.where(size > 1e-12, unit, np.eye(block.ranks[0])))
    return directions


def align(blocks: Blocks, path: np.ndarray, directions: dict[str, Directions]) -> tuple[Blocks, np.ndarray]:
    """The same blocks and path, in the coordinates that meet the directions' constraints."""
    aligned, path = {}, np.array(path)
    for name, where in state_slices(blocks).items():
        block, target = blocks[name], directions[name]
        (row, left), (col, right) = _aligned(block.row, target.row), _aligned(block.col, target.col)
        path[:, where] = (left @ path[:, where].reshape(-1, *block.ranks) @ right.T).reshape(len(path), -1)
        overlap = (row.transition * target.transition).sum((1, 2), keepdims=True) / block.ranks[0]
        usable = np.abs(overlap) > 1e-9
        row_transition = np.where(usable, row.transition / np.where(usable, overlap, 1.0), target.transition)
        size = np.exp(np.log(np.diag(row.whitener)).mean())
        aligned[name] = BlockParameters(
            Side(row.loadings, row_transition, row.whitener / size),
            Side(col.loadings, col.transition * overlap, col.whitener * size),
        )
    return aligned, path


def _aligned(side: Side, direction: np.ndarray) -> tuple[Side, np.ndarray]:
    change = direction.T @ side.loadings / len(direction)
    return transform_side(side, change), change


def _principal(basis: np.ndarray, values: np.ndarray) -> np.ndarray:
    _, axes = np.linalg.eigh(np.einsum("tac,tbc->ab", values, values))
    return oriented(basis @ axes[:, ::-1] * np.sqrt(len(basis)))


def disperse(start: Start, rng: np.random.Generator, strength: float = 1.0) -> State:
    """A point many posterior standard deviations from the start, so that R-hat can see a chain that sticks."""
    (parameters, path), prior = start.state, start.problem.prior
    blocks = {
        name: scattered_block(block, prior.directions[name], rng, strength)
        for name, block in sorted(parameters.blocks.items())
    }
    parameters = scattered_noise(parameters, rng, strength)
    log_spreads = {}
    for name in prior.pools.names:
        own = parameters.log_spreads[name]
        log_spreads[name] = own + strength * LOG_SPREAD_SCATTER * rng.standard_normal(own.shape)
    return State(parameters._replace(blocks=blocks, log_spreads=log_spreads), path)
