"""The Gibbs chains of the default model. Unless their length is given, they double it until they agree."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from bayesmf.inference.innovations.scheme import InnovationsScheme, kept_draws
from bayesmf.inference.innovations.sweep import Chains, work_of
from bayesmf.inference.scheme import collect
from bayesmf.inference.settings import FIRST_DRAWS, MOST_DRAW_BYTES, Posterior, Settings
from bayesmf.models.anchor import Directions
from bayesmf.models.plan import Draws
from bayesmf.runtime.batches import joined
from bayesmf.runtime.parallel import Client, ordered_map
from bayesmf.runtime.progress import Progress

# Chains share each call to NumPy in groups. Short calls gain nothing from threads, so the groups are split, to run side
# by side, only as a sweep's work passes these amounts. They depend on the panel alone, and so do the draws.
GROUP, SPLITTING_WORK = 4, (50_000, 400_000)
# A chain climbs from its start, and its settings are independent draws, so a short warmup is enough.
WARMUP, MOST_DRAWS = 75, 2000
WARMUP_AFTER_A_FIT = 25


class Group(NamedTuple):
    chains: int
    rng: np.random.Generator
    state: Chains | None = None
    draws: Draws | None = None  # of the latest round
    directions: dict[str, Directions] | None = None


def run_gibbs(
    scheme: InnovationsScheme,
    settings: Settings,
    bar: Progress,
    client: Client | None,
    is_enough: Callable[[Settings, Posterior], bool],
) -> tuple[Settings, Posterior]:
    """With the settings that say what was done."""
    first = {"draws": FIRST_DRAWS, "warmup": WARMUP if scheme.earlier is None else WARMUP_AFTER_A_FIT}
    settings = this_round = settings._replace(**{name: first[name] for name in settings.open_counts})  # type: ignore[arg-type]
    size = GROUP >> int(np.searchsorted(SPLITTING_WORK, work_of(scheme.plan)))
    groups = [
        Group(min(size, settings.chains - chain), np.random.default_rng([settings.seed, chain]))
        for chain in range(0, settings.chains, size)
    ]
    scheme.prepare(client is None)
    draws: Draws | None = None
    while True:
        bar.restart(
            "Sampling on" if draws else "Sampling", settings.chains * (this_round.warmup + this_round.draws)
        )
        tasks = [partial(_run_group, scheme, this_round, group._replace(draws=None)) for group in groups]
        groups = ordered_map(tasks, bar, client, "chain", one_at_a_time=size == GROUP)
        new = joined([group.draws for group in groups])
        draws = new if draws is None else jax.tree.map(partial(_lengthened, settings.chains), draws, new)
        posterior = Posterior(
            draws, settings.chains, groups[0].directions or {}, {}, {"thin": settings.thin or 1}
        )
        has_room = (
            settings.draws < MOST_DRAWS
            and 2 * sum(own.nbytes for own in jax.tree.leaves(draws)) < MOST_DRAW_BYTES
        )
        if "draws" not in settings.open_counts or not has_room or is_enough(settings, posterior):
            return settings, posterior
        settings, this_round = settings._replace(draws=2 * settings.draws), settings._replace(warmup=0)


def _run_group(scheme: InnovationsScheme, settings: Settings, group: Group, bar: Progress) -> Group:
    sweep, rng = scheme.sweep, group.rng
    state = group.state or sweep.start(rng, group.chains)

    def states() -> Iterator[Chains]:
        nonlocal state
        for state in sweep.run(rng, state, length=settings.warmup + settings.draws):  # noqa: B020
            yield state

    draws = collect(kept_draws(states()), settings, bar)
    return Group(group.chains, rng, state, draws, scheme.directions)


def _lengthened(chains: int, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Both list chain after chain."""
    by_chain = (own.reshape(chains, len(own) // chains, *own.shape[1:]) for own in (earlier, later))
    return np.concatenate(list(by_chain), 1).reshape(len(earlier) + len(later), *earlier.shape[1:])
