"""How many rounds of Gibbs updates the states need after new data.

Every draw is a chain of its own, which starts from a forecast. That is near its target unless the news is a shock.
A pilot on some of the draws doubles the rounds until they are enough.
"""

from collections.abc import Callable

import numpy as np

from bayesmf.core.parameters import State
from bayesmf.data.messages import warn
from bayesmf.runtime.batches import BATCH, evenly_spaced, some_of, take
from bayesmf.runtime.threads import in_threads

PAIRS = 200
FIRST_ROUNDS, MOST_ROUNDS = 4, 512
# A mean may move by this share of a standard deviation, and so many Monte Carlo errors.
DRIFT, STANDARD_ERRORS = 0.1, 4.0
# The largest correlation that counts as forgotten. Chance gives 0.07, and a chain that only diffuses 0.7.
MEMORY = 0.35
# What may be left of the start in a Gaussian model, as a share of a standard deviation.
REMAINDER = 0.02
# The draws get half as many rounds again as the pilot took, and at least so many more.
SPARE_ROUNDS = 4

Advance = Callable[[State, np.random.Generator, int], State]


def rounds_needed(draws: State, prepare: Callable[[State], State], advance: Advance, held: int) -> int:
    """``advance`` runs a batch that ``prepare`` has made ready. The first ``held`` periods stay as they are."""
    gaussian = not any(scale.has_states for scale in draws.parameters.scales)
    rounds = FIRST_ROUNDS // 2 if gaussian else FIRST_ROUNDS
    while rounds <= MOST_ROUNDS:
        if gaussian and _couples(draws, prepare, advance, held, rounds):
            return rounds
        if not gaussian and _settles(draws, prepare, advance, held, rounds):
            return rounds + max(rounds // 2, SPARE_ROUNDS)
        rounds *= 2
    warn(
        f"After {MOST_ROUNDS} rounds of sampling, the paths of the trends, factors or volatility had not settled on "
        "the new data, so the result may be off. Use update(..., refit=True), whose chains are checked by R-hat."
    )
    return MOST_ROUNDS


def _couples(
    draws: State, prepare: Callable[[State], State], advance: Advance, held: int, rounds: int
) -> bool:
    """Whether a chain from the start meets one that has run far longer, if both get the same random numbers.

    In a Gaussian model a round is linear, so their distance is exactly what is left of the start (Johnson 1996).
    """
    start = prepare(some_of(draws, BATCH))
    later, other = in_threads(lambda seed: advance(start, np.random.default_rng(seed), 4 * rounds), (1, 2))
    first, second = in_threads(
        lambda own: advance(own, np.random.default_rng(0), rounds).path, (start, later)
    )
    variance = ((later.path - other.path) ** 2).mean(0) / 2
    return bool((((first - second) ** 2).mean(0) <= REMAINDER**2 * variance)[held:].all())


def _settles(
    draws: State, prepare: Callable[[State], State], advance: Advance, held: int, rounds: int
) -> bool:
    """With two chains from each draw: whether their mean stays put in the second half, and pairs forget their gap."""
    which = np.repeat(evenly_spaced(PAIRS, len(draws.path)), 2).reshape(-1, BATCH)

    def states(index: int) -> list[np.ndarray]:
        batch, rng, found = prepare(take(draws, which[index])), np.random.default_rng([index, rounds]), []
        for _ in range(2):
            batch = advance(batch, rng, rounds // 2)
            paths = [getattr(scale, name) for scale in batch.parameters.scales for name in scale.paths]
            found.append(np.hstack([own[:, held:].reshape(BATCH, -1) for own in (batch.path, *paths)]))
        return found

    halfway, now = np.concatenate(in_threads(states, range(len(which))), axis=1)
    first, second = (own[::2] - own[1::2] for own in (halfway, now))
    memory = (first * second).sum(0) / np.sqrt((first**2).sum(0) * (second**2).sum(0) + np.finfo(float).tiny)
    change = now - halfway
    allowed = DRIFT * np.sqrt((second**2).mean(0) / 2) + STANDARD_ERRORS * change.std(0) / np.sqrt(
        len(change)
    )
    return bool((np.abs(change.mean(0)) <= allowed).all() and (memory <= MEMORY).all())
