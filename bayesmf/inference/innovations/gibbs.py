"""The Gibbs chains of the default model. Unless their length is given, they double it until they agree."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from bayesmf.inference.innovations.scheme import InnovationsScheme, kept_draws
from bayesmf.inference.innovations.sweep import Chains, work_on_tables
from bayesmf.inference.scheme import collect
from bayesmf.inference.settings import FIRST_DRAWS, MOST_DRAW_BYTES, Posterior, Settings
from bayesmf.models.anchor import Directions
from bayesmf.models.plan import Draws
from bayesmf.runtime.batches import joined
from bayesmf.runtime.parallel import Client, ordered_map
from bayesmf.runtime.progress import Progress

# Chains share each call to NumPy in groups. Short calls gain nothing from threads, so the groups are split, to run side
# by side, only as the work in long ones passes these amounts. They depend on the panel alone, and so do the draws.
GROUP, SPLITTING_WORK = 4, (50_000, 400_000)
# A chain climbs from its start, and its settings are independent draws, so a short warmup is enough.
WARMUP, MOST_DRAWS = 75, 2000
WARMUP_AFTER_A_FIT = 25


class Group(NamedTuple):
    chains: int
    rng: np.random.Generator
    state: Chains | None = None
    directions: dict[str, Directions] | None = None


class Run(NamedTuple):
    """All that the chains need to go on."""

    settings: Settings  # with the draws that this round leads to
    length: int  # of the round
    made: int  # the draws of each chain, which are negative during the warmup
    groups: list[Group]
    parts: list[Draws]


def run_gibbs(
    scheme: InnovationsScheme,
    settings: Settings,
    bar: Progress,
    client: Client | None,
    is_enough: Callable[[Settings, Posterior], bool],
) -> tuple[Settings, Posterior]:
    """With the settings that say what was done."""
    first = {"draws": FIRST_DRAWS, "warmup": WARMUP if scheme.earlier is None else WARMUP_AFTER_A_FIT}
    settings = settings._replace(**{name: first[name] for name in settings.open_counts})  # type: ignore[arg-type]
    split, size = scheme.plan.split, group_size(work_on_tables(scheme.plan))
    groups = [
        Group(min(size, settings.chains - chain), np.random.default_rng([settings.seed, chain]))
        for chain in range(0, settings.chains, size)
    ]
    scheme.prepare(client is None)
    run = split.resumed() or Run(settings, settings.warmup + settings.draws, -settings.warmup, groups, [])
    while True:
        settings = run.settings
        bar.restart(
            "Sampling on" if run.made > 0 else "Sampling", settings.chains * (settings.draws - run.made)
        )
        while run.made < settings.draws:
            end = min(run.made + split.leg, settings.draws)
            leg = settings._replace(
                warmup=min(end, 0) - min(run.made, 0), draws=max(end, 0) - max(run.made, 0)
            )
            tasks = [partial(_run_group, scheme, leg, run.length, group) for group in run.groups]
            moved, new = zip(
                *ordered_map(tasks, bar, client, "chain", one_at_a_time=size == GROUP), strict=True
            )
            run = run._replace(made=end, groups=list(moved), parts=[*run.parts, split.kept(joined(new))])
            split.checkpoint(run)
        draws = split.kept(jax.tree.map(partial(_lengthened, settings.chains), *run.parts))
        run = run._replace(parts=[draws])
        report = {"thin": settings.thin or 1}
        posterior = Posterior(draws, settings.chains, run.groups[0].directions or {}, {}, report)
        is_full = split.total(int(2 * sum(own.nbytes for own in jax.tree.leaves(draws)) >= MOST_DRAW_BYTES))
        has_room = settings.draws < MOST_DRAWS and not is_full
        if "draws" not in settings.open_counts or not has_room or is_enough(settings, posterior):
            return settings, posterior
        run = run._replace(settings=settings._replace(draws=2 * settings.draws), length=settings.draws)


def group_size(work: float) -> int:
    return GROUP >> int(np.searchsorted(SPLITTING_WORK, work))


def _run_group(
    scheme: InnovationsScheme, settings: Settings, length: int, group: Group, bar: Progress
) -> tuple[Group, Draws]:
    sweep, rng = scheme.sweep, group.rng
    state = group.state or sweep.start(rng, group.chains)

    def states() -> Iterator[Chains]:
        nonlocal state
        for state in sweep.run(rng, state, length=length):  # noqa: B020
            yield state

    draws = sweep.split.kept(collect(kept_draws(states()), settings, bar))
    return Group(group.chains, rng, state, scheme.directions), draws


def _lengthened(chains: int, *parts: np.ndarray) -> np.ndarray:
    """Each lists chain after chain."""
    if len(parts) == 1:
        return parts[0]
    by_chain = (own.reshape(chains, len(own) // chains, *own.shape[1:]) for own in parts)
    return np.concatenate(list(by_chain), 1).reshape(sum(map(len, parts)), *parts[0].shape[1:])
