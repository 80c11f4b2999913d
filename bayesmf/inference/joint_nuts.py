"""The joint posterior of the model with factors in the innovations: NUTS, with a Metropolis step for the settings.

Fixed directions give each axis its sign, so the density jumps where an axis is perpendicular to its direction, and NUTS
sticks there. The signs are only a convention. So here the directions are auxiliary variables that follow the axes, and
the draws get the usual signs afterwards.
"""

from copy import copy
from functools import partial
from itertools import islice

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array, lax
from numpyro import handlers
from numpyro.infer.util import log_density

from bayesmf.core.parameters import kron
from bayesmf.inference.cut.engine import directions_of, sweeps
from bayesmf.inference.cut.gradients import NutsStage
from bayesmf.inference.cut.sweep import Axes, Chains, Sweep
from bayesmf.inference.settings import Posterior, Settings
from bayesmf.models.components.kronecker import SIDES
from bayesmf.models.components.own_dynamics import SPACING
from bayesmf.models.joint import JointModel
from bayesmf.models.plan import Plan
from bayesmf.runtime.arrays import AnyArray
from bayesmf.runtime.batches import take
from bayesmf.runtime.compiling import compiled
from bayesmf.runtime.parallel import ordered_map
from bayesmf.runtime.progress import Progress, progress_bar

Sites = dict[str, np.ndarray]
FIRST_SWEEPS = 30
# The mass matrix comes from so many sweeps of the cut posterior.
MASS_SWEEPS = 200
# The density still jumps where two axes change places. A higher target would shrink the steps without end.
NUTS_OPTIONS = {"max_tree_depth": 8, "target_accept_prob": 0.6, "adapt_mass_matrix": False, "step_size": 0.05}
# A setting is proposed from the cut posterior, or with this probability from all alike.
BLIND_SHARE = 0.1


def joint_model_of(sweep: Sweep) -> JointModel:
    return JointModel(sweep.plan, sweep.likeliest.reshape(sweep.plan.shape), sweep.directions)


def sites_of(model: JointModel, chains: Chains) -> Sites:
    """Every latent site, with the chains on the first axis."""
    plan, draws = model.plan, chains.draws
    sites = plan.prior.to_sites(draws.scales) | chains.covariances.to_sites() | draws.dynamics.to_sites()
    sites["setting"] = model.urn.centres(draws.setting.reshape(-1, *plan.shape))
    sites["factors_mean_steps"] = draws.dynamics.mean_steps(chains.mean)
    sites |= {"period_precision": draws.precisions} if plan.prior.heavy_tails else {}
    sites |= {"gaps": draws.gaps} if len(plan.gaps) else {}
    return sites | ({"unseen_innovations": chains.innovations[:, plan.absent]} if plan.absent.any() else {})


def start_of(model: JointModel, sweep: Sweep, rng: np.random.Generator) -> Sites:
    """A draw of the cut posterior."""
    states = sweeps(sweep, rng, 1)
    return take(sites_of(model, [next(states) for _ in range(FIRST_SWEEPS)][-1]), 0)


def redraw_settings(model: JointModel, proposal: np.ndarray, key: Array, sites: dict[str, Array]) -> AnyArray:
    """Series by series, under the whole model. ``proposal`` has the probabilities (series, setting).

    Series that share a setting hold each other to it, so each also proposes to take all of them to an unused one.
    """
    log_proposal, (first, second), count = jnp.log(proposal), jax.random.split(key), len(proposal)
    proposed = jax.random.categorical(first, log_proposal, shape=(2, count)).ravel()
    thresholds = -jax.random.exponential(second, proposed.shape)

    def density(value: Array) -> Array:
        return log_density(model, (), {}, sites | {"setting": value})[0]

    def step(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (value, current), series, together = carry, turn % count, turn >= count
        settings, target = model.urn.settings(value).ravel(), proposed[turn]
        moving = jnp.where(together, settings == settings[series], jnp.arange(count) == series)
        centres = model.urn.centres(jnp.where(moving, target, settings).reshape(value.shape))
        moved = centres + value - SPACING * jnp.round(value / SPACING)
        new = density(moved)
        ratio = new - current + log_proposal[series, settings[series]] - log_proposal[series, target]
        accepted = (thresholds[turn] < ratio) & ~(together & (settings == target).any())
        return jax.tree.map(partial(jnp.where, accepted), (moved, new), carry)

    return lax.fori_loop(0, 2 * count, step, (sites["setting"], density(sites["setting"])))[0]


def _with_directions(model: JointModel, directions: Axes) -> JointModel:
    other = copy(model)
    other.directions = directions
    return other


def _extended(model: JointModel, setting: Array, *directions: np.ndarray) -> None:
    """The model given the settings, times the density of `_draw_directions`, which vanishes where a sign would flip."""
    with handlers.trace() as trace, handlers.condition(data={"setting": setting}):
        _with_directions(model, (directions[0], directions[1]))()
    for name, own in zip(SIDES, directions, strict=True):
        axes = trace[f"factors_{name}_loadings"]["value"]
        cosines = (axes * own).sum(0) / jnp.linalg.norm(axes, axis=0)
        numpyro.factor(f"{name}_directions", (len(own) + 1) * jnp.log(cosines).sum())


def _draw_directions(rng: np.random.Generator, axes: np.ndarray) -> np.ndarray:
    """For each axis of length p, a unit vector whose density is its positive cosine with that to the power p + 1."""
    units, normals = axes / np.linalg.norm(axes, axis=0), rng.standard_normal(axes.shape)
    along = np.sqrt(rng.chisquare(len(axes) + 2, axes.shape[1]))
    drawn = normals + units * (along - (normals * units).sum(0))
    return drawn / np.linalg.norm(drawn, axis=0)


def _with_signs_of(directions: Axes, sites: Sites) -> Sites:
    """The sites that `JointModel.draws_from` reads, with the factors' signs that these directions give."""
    row, col = (
        np.where((sites[f"factors_{name}_loadings"] * own).sum(0) < 0, -1.0, 1.0)[:, None]
        for name, own in zip(SIDES, directions, strict=True)
    )
    both = kron(row, col)
    signs = {"factors_row_transition": row * row.T, "factors_col_transition": col * col.T}
    signs |= dict.fromkeys(("factors_transition", "factors_precision_root"), both * both.T)
    signs |= dict.fromkeys(("factors", "factors_mean"), both)
    return sites | {name: sites[name] * own for name, own in signs.items()}


def run_joint(
    plan: Plan, axes: Axes | None, settings: Settings, progress: bool, client: object = None
) -> Posterior:
    with progress_bar("Sampling", settings.chains * (settings.warmup + settings.draws), progress) as bar:
        return ordered_map([partial(_run_chains, plan, axes, settings)], bar, client, "chain")[0]


def _run_chains(plan: Plan, axes: Axes | None, settings: Settings, bar: Progress) -> Posterior:
    sweep = Sweep(plan, axes)
    model, lines = joint_model_of(sweep), []
    proposal = (1 - BLIND_SHARE) * sweep.table.probabilities + BLIND_SHARE / plan.count
    nuts = NutsStage(partial(_extended, model), settings.warmup, **NUTS_OPTIONS)
    redraw = compiled(
        lambda key, sites, axes: redraw_settings(_with_directions(model, axes), proposal, key, sites)
    )
    for chain in range(settings.chains):
        rng, vectors = np.random.default_rng([settings.seed, chain]), []
        for state in islice(sweeps(sweep, rng, 1), FIRST_SWEEPS, FIRST_SWEEPS + MASS_SWEEPS):
            latent = take(sites_of(model, state), 0)
            setting = latent.pop("setting")
            vectors.append(nuts.vector(latent, setting, *sweep.directions))
        nuts.begin(latent, setting, *sweep.directions, variances=np.var(vectors, 0) + 1e-8)
        loadings = [
            side.loadings(rank)[0] for side, rank in zip(state.draws.correlations, plan.ranks, strict=True)
        ]
        for index in range(-settings.warmup, settings.draws):
            directions = tuple(_draw_directions(rng, own) for own in loadings)
            key = rng.integers(2**32, size=2, dtype=np.uint32)
            setting = redraw(key, latent | {"setting": setting}, directions)
            sites = nuts.move(rng, setting, *directions) | {"setting": setting}
            latent = {name: sites[name] for name in latent}
            loadings = [sites[f"factors_{name}_loadings"] for name in SIDES]
            if index >= 0:
                stats = {"diverging": nuts.state.diverging, "n_steps": nuts.state.num_steps}
                lines.append((_with_signs_of(sweep.directions, sites), stats))
            bar.advance(1)
    sites, stats = jax.tree.map(lambda *own: np.stack(own), *lines)
    stats = {name: own.reshape(settings.chains, -1) for name, own in stats.items()}
    stats["tree_depth"] = np.log2(stats["n_steps"]).astype(int) + 1
    return Posterior(model.draws_from(sites), settings.chains, directions_of(sweep.directions), stats, {})
