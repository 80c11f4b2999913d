"""The joint posterior of the model with factors in the innovations: NUTS, with a Metropolis step for the settings."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer import NUTS, HMCGibbs, init_to_value
from numpyro.infer.util import log_density

from bayesmf.inference.cut.engine import directions_of, sweeps
from bayesmf.inference.cut.sweep import Axes, Chains, Sweep
from bayesmf.inference.settings import Posterior, Settings
from bayesmf.models.components.own_dynamics import SPACING
from bayesmf.models.joint import JointModel
from bayesmf.models.plan import Plan
from bayesmf.runtime.batches import take
from bayesmf.runtime.parallel import ordered_map
from bayesmf.runtime.progress import Progress, progress_bar

Sites = dict[str, np.ndarray]
FIRST_SWEEPS, MOST_TREE_DEPTH = 30, 8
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


def redraw_settings(model: JointModel, proposal: np.ndarray, key: Array, sites: dict[str, Array]) -> Array:
    """Series by series, under the whole model. ``proposal`` has the probabilities (series, setting)."""
    log_proposal, (first, second) = jnp.log(proposal), jax.random.split(key)
    proposed, thresholds = (
        jax.random.categorical(first, log_proposal),
        -jax.random.exponential(second, (len(proposal),)),
    )

    def density(value: Array) -> Array:
        return log_density(model, (), {}, sites | {"setting": value})[0]

    def step(series: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        value, current = carry
        settings = model.urn.settings(value).ravel()
        centres = model.urn.centres(settings.at[series].set(proposed[series]).reshape(value.shape))
        moved = centres + value - SPACING * jnp.round(value / SPACING)
        new = density(moved)
        ratio = (
            new - current + log_proposal[series, settings[series]] - log_proposal[series, proposed[series]]
        )
        return jax.tree.map(partial(jnp.where, thresholds[series] < ratio), (moved, new), carry)

    return lax.fori_loop(0, len(proposal), step, (sites["setting"], density(sites["setting"])))[0]


def run_joint(
    plan: Plan, axes: Axes | None, settings: Settings, progress: bool, client: object = None
) -> Posterior:
    with progress_bar("Sampling", settings.chains * (settings.warmup + settings.draws), progress) as bar:
        return ordered_map([partial(_run_chains, plan, axes, settings)], bar, client, "chain")[0]


def _run_chains(plan: Plan, axes: Axes | None, settings: Settings, bar: Progress) -> Posterior:
    sweep = Sweep(plan, axes)
    model, lines = joint_model_of(sweep), []
    proposal = (1 - BLIND_SHARE) * sweep.table.probabilities + BLIND_SHARE / plan.count

    def gibbs_step(
        rng_key: Array, gibbs_sites: dict[str, Array], hmc_sites: dict[str, Array]
    ) -> dict[str, Array]:
        return {"setting": redraw_settings(model, proposal, rng_key, gibbs_sites | hmc_sites)}

    for chain in range(settings.chains):
        rng = np.random.default_rng([settings.seed, chain])
        start = init_to_value(values=start_of(model, sweep, rng))
        kernel = HMCGibbs(
            NUTS(model, 0.01, max_tree_depth=MOST_TREE_DEPTH, init_strategy=start), gibbs_step, ["setting"]
        )
        state = kernel.init(jax.random.key(rng.integers(2**31)), settings.warmup, None, (), {})
        state = state._replace(z=state.z | {"setting": jnp.asarray(start.keywords["values"]["setting"])})
        advance = jax.jit(partial(kernel.sample, model_args=(), model_kwargs={}))
        constrain = jax.jit(kernel.postprocess_fn((), {}))
        for index in range(-settings.warmup, settings.draws):
            state = advance(state)
            stats = {"diverging": state.hmc_state.diverging, "n_steps": state.hmc_state.num_steps}
            line = jax.device_get((constrain(state.z), stats))
            lines += [line] * (index >= 0)
            bar.advance(1)
    sites, stats = jax.tree.map(lambda *own: np.stack(own), *lines)
    stats = {name: own.reshape(settings.chains, -1) for name, own in stats.items()}
    stats["tree_depth"] = np.log2(stats["n_steps"]).astype(int) + 1
    return Posterior(model.draws_from(sites), settings.chains, directions_of(sweep.directions), stats, {})
