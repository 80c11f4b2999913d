"""How many rounds of Gibbs updates the states need after new data.

Every draw is a chain of its own, which starts from a forecast. That is near its target unless the news is a shock.
A pilot runs two chains from each of some draws, for twice as long each time, until two things hold: the chains' mean
has stopped moving, and the difference within a pair has forgotten what it was halfway.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from bayesmf.core.parameters import State
from bayesmf.data.messages import warn
from bayesmf.runtime.batches import BATCH, take
from bayesmf.runtime.threads import in_threads

PAIRS = 200
FIRST_ROUNDS, MOST_ROUNDS = 4, 512
# A mean may move by this share of a standard deviation, and so many Monte Carlo errors.
DRIFT, STANDARD_ERRORS = 0.1, 4.0
# The largest correlation that counts as forgotten. Chance gives 0.07, and a chain that only diffuses 0.7.
MEMORY = 0.35
# The draws get half as many rounds again as the pilot took, and at least so many more.
SPARE_ROUNDS = 4

Advance = Callable[[State, np.random.Generator, int], State]


def rounds_needed(draws: State, prepare: Callable[[State], State], advance: Advance, held: int) -> int:
    """``advance`` runs a batch that ``prepare`` has made ready. The first ``held`` periods stay as they are."""
    which = np.repeat(np.arange(PAIRS) * len(draws.path) // PAIRS, 2).reshape(-1, BATCH)

    def states(index: int, rounds: int) -> list[np.ndarray]:
        """Halfway and at the end. Each trial starts afresh, as the weights of all its chains may not fit in memory."""
        batch, rng, found = prepare(take(draws, which[index])), np.random.default_rng([index, rounds]), []
        for _ in range(2):
            batch = advance(batch, rng, rounds // 2)
            paths = [getattr(scale, name) for scale in batch.parameters.scales for name in scale.paths]
            found.append(np.hstack([own[:, held:].reshape(BATCH, -1) for own in (batch.path, *paths)]))
        return found

    rounds = FIRST_ROUNDS
    while rounds <= MOST_ROUNDS:
        if _has_settled(
            *np.concatenate(in_threads(partial(states, rounds=rounds), range(len(which))), axis=1)
        ):
            return rounds + max(rounds // 2, SPARE_ROUNDS)
        rounds *= 2
    warn(
        f"After {MOST_ROUNDS} rounds the states had not settled on the new data, so the result may be off. "
        "Use update(..., refit=True), whose chains are checked by R-hat."
    )
    return MOST_ROUNDS


def _has_settled(halfway: np.ndarray, now: np.ndarray) -> bool:
    """Of states (chain, entry), in which neighbours are pairs."""
    first, second = (own[::2] - own[1::2] for own in (halfway, now))
    memory = (first * second).sum(0) / np.sqrt((first**2).sum(0) * (second**2).sum(0) + np.finfo(float).tiny)
    change = now - halfway
    allowed = DRIFT * np.sqrt((second**2).mean(0) / 2) + STANDARD_ERRORS * change.std(0) / np.sqrt(
        len(change)
    )
    return bool((np.abs(change.mean(0)) <= allowed).all() and (memory <= MEMORY).all())
