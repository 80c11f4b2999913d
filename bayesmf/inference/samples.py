"""Draws of the NumPyro model from the user's own sampler or guide, as the posterior that an engine would return."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro import handlers
from numpyro.infer import MCMC

from bayesmf.data.messages import show_some, warn
from bayesmf.inference.innovations.scheme import HANDLERS
from bayesmf.inference.numpyro_model import NumPyroModel, Received
from bayesmf.inference.settings import Posterior
from bayesmf.models.component import Sites
from bayesmf.runtime.batches import Tree, map_draws, take
from bayesmf.runtime.compiling import compiled

Samples: TypeAlias = Mapping[str, Any] | MCMC
# A site that is worked out again may differ by this much, which allows for draws that were kept in single precision.
TOLERANCE = 0.01
SAME_INPUTS = "Give from_samples the same model, y, exog and anchor that numpyro_model had."


class Latent(NamedTuple):
    shape: tuple[int, ...]
    is_needed: bool  # false if a handler gives it a value


def posterior_from(
    model: NumPyroModel, samples: Samples, sampled: Callable[[], object] | None, seed: int
) -> Posterior:
    """``sampled`` is the function that was sampled, if handlers made it from the ``model``."""
    stats = {}
    if isinstance(samples, MCMC) and samples.last_state is not None:
        extra, own = samples.get_extra_fields(group_by_chain=True), getattr(samples.sampler, "model", None)
        stats = {"diverging": np.asarray(extra["diverging"])} if "diverging" in extra else {}
        sampled = sampled or (own if isinstance(own, NumPyroModel | None) else _with_arguments(own, samples))
        samples = samples.get_samples(group_by_chain=True)
    if not isinstance(samples, Mapping):
        raise TypeError(
            f"samples must be an MCMC that has run, or a dict of draws by site, not {type(samples).__name__}."
        )
    latent = _latent_sites(model)
    given = samples if sampled is None else _received(model, latent, sampled, samples)
    sites, chains = _by_draw(given, latent, model._optional)
    sites = {name: values.astype(float) for name, values in sites.items()}
    is_whole, count = sites.keys() == latent.keys(), len(next(iter(sites.values())))

    def evaluate(draw: tuple[Sites, Array]) -> tuple[Sites, Sites, Tree]:
        absent = {name: model.init_values[name] for name in latent.keys() - sites.keys()}
        with HANDLERS:
            trace = handlers.trace(handlers.substitute(model, draw[0] | absent)).get_trace()
        derived = {name: site["value"] for name, site in trace.items() if site["type"] == "deterministic"}
        possible = {
            name: jnp.isfinite(site["fn"].log_prob(site["value"]).sum() + jnp.sum(site["value"]))
            for name, site in trace.items()
            if site["type"] == "sample" and name != "y"
        }
        return derived, possible, model._states(trace, draw[1], is_whole)

    keys = np.random.default_rng(seed).integers(2**32, size=(count, 2), dtype=np.uint32)
    derived, possible, states = _for_each(evaluate, (sites, keys))
    _compare(derived, samples)
    kept = _possible_draws(possible)
    if not kept.all():
        chains, stats = 1, {name: values.reshape(1, -1)[:, kept] for name, values in stats.items()}
    draws = model._draws(*take((sites | derived, states), kept), is_whole, seed)
    return Posterior(draws, chains, model._directions, stats, {})


def _with_arguments(function: Callable[..., object], mcmc: MCMC) -> Callable[[], object]:
    return partial(function, *getattr(mcmc, "_args", ()), **getattr(mcmc, "_kwargs", {}))


def _for_each(function: Callable[[Tree], Tree], draws: Tree) -> Tree:
    run = compiled(lambda batch: lax.map(function, batch))
    return map_draws(lambda batch, _: run(batch), draws, 0, "Reading", False)


def _latent_sites(model: Callable[[], object]) -> dict[str, Latent]:
    """The model is traced with zeros for its sites, and nothing is computed."""
    found = {}

    def note(site: dict[str, Any]) -> Array | None:
        if site["type"] == "param":
            found[site["name"]] = Latent(jnp.shape(site["args"][0]), True)
        if site["type"] != "sample" or site["is_observed"]:
            return None
        shape = site["fn"].shape(site["kwargs"]["sample_shape"])
        found[site["name"]] = Latent(shape, site["value"] is None)
        return jnp.zeros(shape, int if site["fn"].support.is_discrete else float)

    def run() -> None:
        handlers.substitute(handlers.seed(model, 0), substitute_fn=note)()

    with HANDLERS:
        jax.eval_shape(run)
    return found


def _received(
    model: NumPyroModel, wanted: dict[str, Latent], sampled: Callable[[], object], samples: Mapping[str, Any]
) -> Sites:
    """(chain, draw, …): what the package's model gets for its ``wanted`` sites when ``sampled`` runs on the draws."""
    latent, inner = _latent_sites(sampled), []
    sites, chains = _by_draw(samples, latent, model._optional)
    absent = [name for name, own in latent.items() if own.is_needed and name not in sites]
    shapes = {name: own.shape for name, own in wanted.items() if name not in absent}

    def run(draw: Sites) -> Sites:
        with HANDLERS, (received := Received()).listening():
            handlers.substitute(handlers.seed(sampled, 0), draw)()
        inner.append(received.model)
        return {name: site["value"] for name, site in received.sites.items() if name in shapes}

    values = _for_each(run, sites)
    if inner[0] is None:
        raise ValueError("The function that was sampled must call the model that numpyro_model returned.")
    theirs = inner[0].init_values
    if not all(_agree(own, theirs.get(name, ())) for name, own in model.init_values.items()):
        warn(f"The draws seem to come from another model than this one. {SAME_INPUTS}")
    # A handler may fix all entries of a site at one number.
    values |= {
        name: np.multiply.outer(own, np.ones(shapes[name])) for name, own in values.items() if own.ndim == 1
    }
    return {name: own.reshape(chains, -1, *own.shape[1:]) for name, own in values.items()}


def _by_draw(
    samples: Mapping[str, Any], latent: dict[str, Latent], optional: Collection[str]
) -> tuple[Sites, int]:
    """The ``latent`` sites, with one first axis that lists chain after chain; and the number of chains."""
    missing = [name for name, own in latent.items() if own.is_needed and name not in (*samples, *optional)]
    if missing:
        raise ValueError(
            f"samples lacks the sites {show_some(missing)}. If handlers fixed or reparametrised them, pass the "
            f"function that was sampled as sampled=, or add their values, as in samples | {{{missing[0]!r}: value}}. "
            f"Otherwise the draws are of another model. {SAME_INPUTS}"
        )
    values, axes = {name: np.asarray(samples[name]) for name in latent if name in samples}, {}
    for name, own in values.items():
        count = own.ndim - len(latent[name].shape)
        axes[name] = (
            own.shape[:count] if 0 <= count <= 2 and own.shape[count:] == latent[name].shape else None
        )
    leading = [own for own in axes.values() if own]
    usual = max(leading, key=leading.count, default=())
    if wrong := [name for name, own in values.items() if own.ndim and axes[name] not in (usual, ())]:
        shapes = (f"{name!r} has {values[name].shape}, not {(*usual, *latent[name].shape)}" for name in wrong)
        raise ValueError(
            f"Some sites in samples have the wrong shape: {show_some(shapes, written=str)}. Each needs the same first "
            f"axes, (draw,) or (chain, draw), or none if it is fixed, and then its own. {SAME_INPUTS}"
        )
    if not usual or 0 in usual:
        raise ValueError(
            "samples holds no draws. Give each site a first axis of draws, as get_samples() does."
        )
    count, sites = int(np.prod(usual)), {}
    for name, own in values.items():
        shape = count, *latent[name].shape
        sites[name] = own.reshape(shape) if axes[name] == usual else np.broadcast_to(own, shape)
    return sites, count // usual[-1]


def _agree(ours: np.ndarray, theirs: Any) -> bool:
    return ours.size == np.size(theirs) and np.allclose(
        ours.ravel(), np.ravel(theirs), TOLERANCE, TOLERANCE, equal_nan=True
    )


def _compare(derived: Sites, samples: Mapping[str, Any]) -> None:
    if apart := [name for name, own in derived.items() if not _agree(own, samples.get(name, own))]:
        warn(
            f"The sites {show_some(apart)} in samples are not what this model makes of the others, and were worked "
            f"out again. {SAME_INPUTS}"
        )


def _possible_draws(possible: Sites) -> np.ndarray:
    """A guide reaches beyond the stable region, where forecasts would explode."""
    kept = np.all(list(possible.values()), 0)
    names = show_some(name for name in possible if not possible[name].all())
    cause = f"impossible under the prior of {names}: unstable, out of bounds or not finite"
    if not kept.any():
        raise ValueError(f"All draws are {cause}. Start the sampler or the guide at the model's init_values.")
    if not kept.all():
        warn(f"{(~kept).sum():,} of {len(kept):,} draws are {cause}. The others are kept, as one chain.")
    return kept
