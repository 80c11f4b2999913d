"""The joint posterior of the model with factors in the innovations: NUTS, with a Metropolis step for the settings.

Fixed directions give each axis its sign, so the density jumps where an axis is perpendicular to its direction, and NUTS
sticks there. The signs are only a convention. So here the directions are auxiliary variables that follow the axes, and
the draws get the usual signs afterwards.
"""

from collections.abc import Callable, Iterator
from copy import copy
from functools import cached_property, partial
from itertools import islice

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array, lax
from numpyro import handlers
from numpyro.infer.util import log_density

from bayesmf.inference.innovations.scheme import HANDLERS, InnovationsScheme, VectorModel
from bayesmf.inference.innovations.sweep import Axes, Chains, Sweep
from bayesmf.inference.scheme import NutsOptions, Stage, Target
from bayesmf.models.component import Sites
from bayesmf.models.components.correlation import SIDES
from bayesmf.models.components.own_dynamics import SPACING
from bayesmf.models.joint import JointModel
from bayesmf.models.plan import Draws
from bayesmf.runtime.batches import AnyArray, take
from bayesmf.runtime.compiling import compiled
from bayesmf.statespace.linalg import kron

FIRST_SWEEPS = 30
# The mass matrix comes from so many sweeps of the cut posterior.
MASS_SWEEPS = 200
# The density still jumps where two axes change places. A higher target would shrink the steps without end.
NUTS_OPTIONS = NutsOptions(step_size=0.05, max_tree_depth=8, target_accept_prob=0.6, adapt_mass_matrix=False)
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
    coefficients, jumps = plan.split_effects(draws.effects)
    effects = {
        "series_coefficients": coefficients.reshape(*coefficients.shape[:2], *plan.shape),
        "jump_sizes": jumps,
    }
    sites |= {name: own for name, own in effects.items() if own.size}
    sites |= {"latent_offsets": chains.offsets[:, plan.bounded[:, 1:]]} if plan.bounded.any() else {}
    return sites | ({"unseen_innovations": chains.innovations[:, plan.absent]} if plan.absent.any() else {})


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
    signs |= {"factors_transition": both * both.T, "factors_precision_root": both * both.T}
    signs |= {"factors": both, "factors_mean": both}
    return sites | {name: sites[name] * own for name, own in signs.items()}


class JointScheme(InnovationsScheme):
    @cached_property
    def model(self) -> JointModel:
        return joint_model_of(self.sweep)

    @cached_property
    def models(self) -> list[VectorModel]:
        return [VectorModel(partial(_extended, self.model))]

    @cached_property
    def redraw_settings(self) -> Callable:
        proposal = (1 - BLIND_SHARE) * self.sweep.table.probabilities + BLIND_SHARE / self.plan.count

        def redraw(key: Array, sites: Sites, axes: Axes) -> Array:
            with HANDLERS:
                return redraw_settings(_with_directions(self.model, axes), proposal, key, sites)

        return compiled(redraw)

    def prepare(self, here: bool) -> None:
        super().prepare(here)
        if here:
            self.redraw_settings  # noqa: B018 (before the threads)

    def chain(self, rng: np.random.Generator, new_stage: Callable[[Target], Stage]) -> Iterator[Draws]:
        (smooth,), axes, vectors = self.models, self.sweep.directions, []
        for state in islice(self.sweep.run(rng, self.warm_start(rng, FIRST_SWEEPS)), MASS_SWEEPS):
            latent = take(sites_of(self.model, state), 0)
            setting = latent.pop("setting")
            vectors.append(smooth.vector(latent, setting, *axes))
        stage = new_stage(
            Target(smooth.potential, vectors[-1], (setting, *axes), NUTS_OPTIONS, np.var(vectors, 0) + 1e-8)
        )
        loadings = [
            side.loadings(rank)[0]
            for side, rank in zip(state.draws.correlations, self.plan.ranks, strict=True)
        ]
        while True:
            directions = tuple(_draw_directions(rng, own) for own in loadings)
            key = rng.integers(2**32, size=2, dtype=np.uint32)
            setting = self.redraw_settings(key, latent | {"setting": setting}, directions)
            sites = smooth.sites(stage.move(rng, setting, *directions), setting, *directions) | {
                "setting": setting
            }
            latent, loadings = (
                {name: sites[name] for name in latent},
                [sites[f"factors_{name}_loadings"] for name in SIDES],
            )
            yield self.model.draws_from(take(_with_signs_of(axes, sites), None))
