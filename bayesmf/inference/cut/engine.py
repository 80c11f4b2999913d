"""Running the sweep: by Gibbs, by NUTS or by SVI."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np

from bayesmf.core.anchor import Anchor, Directions
from bayesmf.inference.cut.gradients import SVI_STEPS, GradientSweep, NutsStage, SviStage
from bayesmf.inference.cut.sweep import Axes, Chains, Sweep
from bayesmf.inference.limits import MOST_DRAW_BYTES
from bayesmf.inference.settings import Posterior, Settings
from bayesmf.inference.svi import gains, pareto_k
from bayesmf.models.draws import Draws
from bayesmf.models.plan import Plan
from bayesmf.runtime.parallel import ordered_map
from bayesmf.runtime.progress import Progress, progress_bar

# Chains share each call to NumPy in groups of this size. Its calls are so short that threads would gain nothing.
GROUP = 4
# A chain draws about so many gaps in all, but all of them at least so often. The sweeps between keep the settings.
GAP_DRAWS, FEWEST_REFRESHES = 3e5, 400


def run_cut(
    plan: Plan, axes: Axes | None, settings: Settings, progress: bool, client: object = None
) -> Posterior:
    total = settings.chains * (settings.warmup + settings.draws)
    with progress_bar("Starting", None if settings.method == "svi" else total, progress) as bar:
        if settings.method == "svi":
            return _run_svi(Sweep(plan, axes), settings, bar)
        # The tables are large and quick to make, so each worker makes its own.
        sweep = Sweep(plan, axes) if client is None else None
        bar.restart("Sampling")
        size = GROUP if settings.method == "gibbs" else settings.chains
        groups = np.split(np.arange(settings.chains), range(size, settings.chains, size))
        run = partial(_run_gibbs if settings.method == "gibbs" else _run_nuts, settings)
        tasks = [partial(_with_sweep, run, sweep or (plan, axes), group) for group in groups]
        parts = ordered_map(tasks, bar, client, "chain", one_at_a_time=True)
    draws = jax.tree.map(lambda *own: np.concatenate(own), *(part.draws for part in parts))
    return parts[0]._replace(draws=draws, chains=settings.chains)


def axes_of(anchor: Anchor) -> Axes | None:
    own = anchor.directions.get("factors")
    return None if own is None else (own.row, own.col)


def directions_of(axes: Axes) -> dict[str, Directions]:
    return {"factors": Directions(*axes, np.eye(axes[0].shape[1])[None])}


def sweeps(sweep: Sweep, rng: np.random.Generator, chains: int, length: int = 0) -> Iterator[Chains]:
    """Without end. Given the ``length`` that will be used, a panel with many gaps has them drawn less often."""
    interval = max(length // int(max(GAP_DRAWS / max(len(sweep.plan.gaps), 1), FEWEST_REFRESHES)), 1)
    state = sweep.start(rng, chains)
    while True:
        state = sweep.refresh(rng, state)
        for _ in range(interval):
            yield (state := sweep.relate(rng, state))


def _with_sweep(
    run: Callable[..., Posterior], sweep: Sweep | tuple[Plan, Axes | None], chains: np.ndarray, bar: Progress
) -> Posterior:
    return run(sweep if isinstance(sweep, Sweep) else Sweep(*sweep), chains, bar)


def _collect(
    states: Iterator[Chains], settings: Settings, bar: Progress, record: Callable[[], None] = lambda: None
) -> Draws:
    """Chain after chain."""
    kept = None
    for index in range(-settings.warmup, settings.draws):
        for _ in range(settings.thin or 1):
            draws = next(states).draws
        if kept is None:
            _check_memory(draws, settings)
            example, structure = jax.tree.flatten(draws.compact())
            kept = [np.empty((len(leaf), settings.draws, *leaf.shape[1:]), leaf.dtype) for leaf in example]
        if index >= 0:
            record()
            for store, leaf in zip(kept, jax.tree.leaves(draws), strict=True):
                store[:, index] = leaf
        bar.advance(len(draws.setting))
    assert kept is not None
    return jax.tree.unflatten(
        structure, [own.reshape(len(own) * settings.draws, *own.shape[2:]) for own in kept]
    )


def _check_memory(example: Draws, settings: Settings) -> None:
    each, count = (
        sum(leaf[0].nbytes for leaf in jax.tree.leaves(example.compact())),
        settings.draws * settings.chains,
    )
    if count * each > MOST_DRAW_BYTES:
        raise ValueError(
            f"{count:,} draws would take {1e-9 * count * each:.1f} GB, past the limit of {MOST_DRAW_BYTES / 1e9:g} "
            f"GB. Keep draws × chains below {int(MOST_DRAW_BYTES / each):,}."
        )


def _run_gibbs(settings: Settings, sweep: Sweep, chains: np.ndarray, bar: Progress) -> Posterior:
    rng, length = np.random.default_rng([settings.seed, chains[0]]), settings.warmup + settings.draws
    draws = _collect(sweeps(sweep, rng, len(chains), length), settings, bar)
    return Posterior(draws, len(chains), directions_of(sweep.directions), {}, {"thin": settings.thin or 1})


def _run_nuts(settings: Settings, gibbs: Sweep, chains: np.ndarray, bar: Progress) -> Posterior:
    sweep, lines = GradientSweep(gibbs, partial(NutsStage, warmup=settings.warmup)), []

    def record() -> None:
        lines.append([(bool(own.state.diverging), int(own.state.num_steps)) for own in sweep.stages])

    rngs = (np.random.default_rng([settings.seed, chain]) for chain in chains)
    parts = [_collect(sweeps(sweep, rng, 1), settings, bar, record) for rng in rngs]
    diverging, steps = np.reshape(lines, (len(chains), -1, 2, 2)).transpose(3, 0, 1, 2)
    stats = {
        "diverging": diverging.any(2),
        "n_steps": steps.sum(2),
        "tree_depth": np.log2(steps.max(2)).astype(int) + 1,
    }
    draws = jax.tree.map(lambda *own: np.concatenate(own), *parts)
    return Posterior(draws, len(chains), directions_of(sweep.directions), stats, {})


def _run_svi(gibbs: Sweep, settings: Settings, bar: Progress) -> Posterior:
    sweep, rng = GradientSweep(gibbs, SviStage), np.random.default_rng(settings.seed)
    bar.restart("Optimising")
    count = settings.chains * settings.draws
    draws = _collect(sweeps(sweep, rng, 1), settings._replace(warmup=SVI_STEPS, draws=count, chains=1), bar)
    elbo = np.sum([stage.elbo for stage in sweep.stages], 0)
    weights = np.sum([stage.log_weights(rng, min(count, 500)) for stage in sweep.stages], 0)
    earlier, later = np.split(elbo[-SVI_STEPS // 2 :], 2)
    # The data of the stages change from step to step, which makes the ELBO noisy, so a gain must be clear.
    report = {
        "elbo": elbo,
        "pareto_k": pareto_k(weights),
        "converged": not gains(earlier + earlier.std(), later),
    }
    return Posterior(draws, 1, directions_of(sweep.directions), {}, report)
