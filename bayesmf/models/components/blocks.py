"""A block adds ``R X[t] C'`` to the panel, where X, or for trends its increment, is a matrix autoregression."""

from collections.abc import Hashable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jaxtyping import Float
from scipy.linalg import helmert

from bayesmf.estimators import varimax
from bayesmf.models.anchor import Directions
from bayesmf.models.component import Component, Description, Sites, SiteSource, Variables, normal_site
from bayesmf.models.likelihood import START_VARIANCE
from bayesmf.models.observations.scaling import Scaling
from bayesmf.models.parameters import (
    BlockParameters,
    Blocks,
    Side,
    State,
    is_integrated,
    spectral_radius,
    state_slices,
)
from bayesmf.models.priors import RELATIVE_SCALE_SD, shown, shown_scale
from bayesmf.models.problem import Hyperparameters
from bayesmf.models.specification import Specification
from bayesmf.statespace.linalg import kron
from bayesmf.statespace.system import Common

# Of the coefficients in the regression of each innovation on those before it.
MIXING_SD = 1.0


class BlockComponent(Component):
    """Its name is also the model's argument for its ranks. The paths of all blocks are drawn together."""

    symbol: ClassVar[str]
    summand: ClassVar[str]
    # The model's argument for its lags, if it can have any.
    lags_argument: ClassVar[str | None] = None

    def __init_subclass__(cls) -> None:
        cls.result_names = (cls.name, *(f"{cls.name}_{part}*" for part in ("row", "col", "lag")))

    @classmethod
    def describe(cls, model: Specification) -> Description | None:
        if (ranks := getattr(model, cls.name)) is None:
            return None
        priors, lags = model.priors, model.block_lags[cls.name]
        size = "ranks chosen from the data" if ranks == "auto" else f"{ranks[0]} × {ranks[1]}"
        moving = f"Δ{cls.symbol}" if is_integrated(cls.name) else cls.symbol
        earlier = [f"A{lag} {moving}[t-{lag}] B{lag}'" for lag in range(1, lags + 1)]
        earlier = earlier if lags < 3 else [earlier[0], "…", earlier[-1]]
        law = f"{moving}[t] = {' + '.join([*earlier, 'U[t]'])}" + (", stable" if lags else "")
        lines = {
            "loadings": f"Normal(anchor, {shown(priors, 'loading_sd')})",
            "A, B": f"Normal(0, {priors.transition_sd:g} / √lag), cut to the stable region",
            "scale of U": shown_scale(priors, "innovation_scale", priors.innovation_log_sd),
        }
        if not (cls.lags_argument and getattr(model, cls.lags_argument)):
            del lines["A, B"]
        return Description(cls.symbol, f"{cls.name}, {size}: {law}", lines, cls.summand)

    @classmethod
    def visit_sites(cls, site: SiteSource, prior: Hyperparameters) -> BlockParameters:
        directions = prior.directions[cls.name]
        values = {key: site(f"{cls.name}_{key}", law) for key, law in block_priors(prior, directions).items()}
        return block_from_sites(values, directions)

    @classmethod
    def to_sites(cls, block: BlockParameters, prior: Hyperparameters) -> Sites:
        own = sites_from_block(block, prior.directions[cls.name])
        return {f"{cls.name}_{key}": value for key, value in own.items()}

    @classmethod
    def summary_lines(cls, block: BlockParameters) -> dict[str, np.ndarray]:
        """A number for each draw, by its title in the summary."""
        if not block.lags:
            return {}
        label = "trend increments" if is_integrated(cls.name) else cls.name
        roots = map(spectral_radius, block.row.transition, block.col.transition)
        return {f"{label}: largest root": np.array(list(roots))}


class Trends(BlockComponent):
    name, symbol, summand, lags_argument = "trends", "G", "R1 G[t] C1'", "trend_lags"


class Factors(BlockComponent):
    name, symbol, summand, lags_argument = "factors", "F", "R0 F[t] C0'", "lags"


class Shocks(BlockComponent):
    name, symbol, summand = "shocks", "W", "Rs W[t] Cs'"


def loadings_of(blocks: Blocks, series: np.ndarray) -> Float[np.ndarray, "draw series state"]:
    rows, cols = np.divmod(series, next(iter(blocks.values())).col.loadings.shape[1])
    sides = (blocks[name] for name in sorted(blocks))
    return np.concatenate(
        [kron(row.loadings[:, rows, None], col.loadings[:, cols, None])[:, :, 0] for row, col in sides], 2
    )


def common_of(blocks: Blocks, periods: np.ndarray, series: np.ndarray) -> Common:
    """The blocks' piece of the system. A trend's increments have the law that a stationary block's values have."""
    loadings, depth = (
        loadings_of(blocks, series),
        max(own.lags + is_integrated(name) for name, own in blocks.items()),
    )
    count, _, states = loadings.shape
    transitions, root = np.zeros((count, depth, states, states)), np.zeros((count, states, states))
    sizes = np.empty((1, states, len(periods)))
    for name, own in state_slices(blocks).items():
        row, col = block = blocks[name]
        root[:, own, own] = np.linalg.inv(kron(row.whitener, col.whitener))
        sizes[:, own] = np.where(periods < block.lags, np.sqrt(START_VARIANCE), 1.0)
        transitions[:, : block.lags, own, own] = steps = kron(row.transition, col.transition)
        if is_integrated(name):
            transitions[:, 0, own, own] += np.eye(own.stop - own.start)
            transitions[:, 1 : block.lags + 1, own, own] -= steps
    return Common(loadings, transitions, root, sizes)


def block_priors(prior: Hyperparameters, directions: Directions) -> dict[str, dist.Distribution]:
    laws = {
        "transitions": StableTransitions(
            directions.transition, directions.col.shape[1], prior.transition_sds(len(directions.transition))
        ),
        "log_scale": prior.log_scale_prior(),
    }
    for label, (size, rank) in (("row", directions.row.shape), ("col", directions.col.shape)):
        laws[f"{label}_loadings"] = normal_site(0.0, prior.loading_sd, size - rank, rank)
        laws[f"{label}_scales"] = normal_site(0.0, RELATIVE_SCALE_SD, rank - 1)
        laws[f"{label}_mixing"] = normal_site(0.0, MIXING_SD, rank * (rank - 1) // 2)
    return laws


class StableTransitions(dist.Distribution):
    """Normal coordinates of A and B, cut to the stable region. The density omits the cut's constant."""

    support = dist.constraints.independent(dist.constraints.real, 2)
    pytree_data_fields: ClassVar = ("anchors", "sd")
    pytree_aux_fields: ClassVar = ("col_rank",)

    def __init__(self, anchors: Array, col_rank: int, sd: Array) -> None:
        self.anchors, self.col_rank, self.sd = anchors, col_rank, sd
        lags, row_rank, _ = anchors.shape
        super().__init__(event_shape=(lags, row_rank**2 - 1 + col_rank**2))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        def propose(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            key, use = jax.random.split(carry[0])
            return key, self.sd * jax.random.normal(use, self.event_shape)

        def one(key: Array) -> Array:
            return lax.while_loop(lambda carry: ~self._stable(carry[1]), propose, propose((key, key)))[1]

        keys = jax.random.split(key, int(np.prod(sample_shape)))
        return lax.map(one, keys).reshape(*sample_shape, *self.event_shape)

    @jax.jit
    def log_prob(self, value: Array, intermediates: list[Array] | None = None) -> Array:
        stable = jnp.vectorize(self._stable, signature="(l,k)->()")(value)
        return jnp.where(stable, normal_site(0.0, self.sd, *self.event_shape).log_prob(value), -jnp.inf)

    def _stable(self, value: Array) -> Array:
        return (
            spectral_radius(*transitions_from_site(lax.stop_gradient(value), self.anchors, self.col_rank)) < 1
        )


@jax.jit
def block_from_sites(sites: Sites, directions: Directions) -> BlockParameters:
    row_rank, col_rank = directions.row.shape[1], directions.col.shape[1]
    row_transition, col_transition = transitions_from_site(
        sites["transitions"], directions.transition, col_rank
    )
    row = Side(
        directions.row + _complement(directions.row) @ sites["row_loadings"],
        row_transition,
        _whitener(sites["row_scales"], sites["row_mixing"], 0.0, row_rank),
    )
    col = Side(
        directions.col + _complement(directions.col) @ sites["col_loadings"],
        col_transition,
        _whitener(sites["col_scales"], sites["col_mixing"], sites["log_scale"], col_rank),
    )
    return BlockParameters(row, col)


def sites_from_block(block: BlockParameters, directions: Directions) -> Sites:
    lags, (row_rank, col_rank) = block.lags, block.ranks
    anchors = directions.transition.reshape(lags, row_rank**2, 1)
    free = _complement(anchors).mT @ block.row.transition.reshape(anchors.shape)
    sites = {"transitions": jnp.hstack([free[..., 0], block.col.transition.reshape(lags, col_rank**2)])}
    for label, side, direction in (("row", block.row, directions.row), ("col", block.col, directions.col)):
        rank, log_scales = len(side.whitener), -jnp.log(jnp.diag(side.whitener))
        sites[f"{label}_loadings"] = _complement(direction).T @ side.loadings
        sites[f"{label}_scales"] = helmert(rank) @ log_scales
        sites[f"{label}_mixing"] = (side.whitener * jnp.exp(log_scales)[:, None])[np.tril_indices(rank, -1)]
    return sites | {"log_scale": -jnp.log(jnp.diag(block.col.whitener)).mean()}


def transitions_from_site(values: Array, anchors: Array, col_rank: int) -> tuple[Array, Array]:
    """A and B from an array (lags, k1² - 1 + k2²)."""
    lags, row_rank, _ = anchors.shape
    free, col = values[:, : row_rank**2 - 1], values[:, row_rank**2 - 1 :]
    moves = _complement(anchors.reshape(lags, row_rank**2, 1)) @ free[..., None]
    return anchors + moves.reshape(anchors.shape), col.reshape(lags, col_rank, col_rank)


def _complement(columns: Array) -> Array:
    """An orthonormal basis of what is orthogonal to the columns."""
    *batch, size, rank = columns.shape
    if size == rank or not columns.size:
        return jnp.zeros((*batch, size, size - rank))
    return jnp.linalg.qr(columns, mode="complete")[0][..., rank:]


def _whitener(contrasts: Array, mixing: Array, log_scale: Array | float, rank: int) -> Array:
    unit_triangle = jnp.eye(rank).at[np.tril_indices(rank, -1)].set(mixing)
    return jnp.exp(-log_scale - contrasts @ helmert(rank))[:, None] * unit_triangle


def block_variables(
    draws: State, name: str, scaling: Scaling, dims: tuple[Hashable, ...], rotate: bool = False
) -> Variables:
    """Keyed by the fields of `Loadings`."""
    block = draws.parameters.blocks[name]
    path = draws.path[..., state_slices(draws.parameters.blocks)[name]].reshape(
        len(draws.path), -1, *block.ranks
    )
    sides: list[Side] = list(block)
    if rotate:
        # In scaled units, so that no column's unit decides the rotation.
        left, right = (varimax(side.loadings.mean(0))[1].T for side in block)
        sides = [transform_side(block.row, left), transform_side(block.col, right)]
        path = left @ path @ right.T
    variables: Variables = {"path": ((dims[0], f"{name}_row", f"{name}_col"), path)}
    units = scaling.row_scale, scaling.col_scale
    for label, side, dim, unit in zip(("row", "col"), sides, dims[1:], units, strict=True):
        own, root = f"{name}_{label}", np.linalg.inv(side.whitener)
        variables[label] = (dim, own), side.loadings * unit[:, None]
        variables[f"{label}_transition"] = (f"{name}_lag", own, f"{own}_from"), side.transition
        variables[f"{label}_cov"] = (own, f"{own}_with"), root @ root.mT
    return variables


def free_variables(draws: State, name: str, scaling: Scaling, dims: tuple[Hashable, ...]) -> Variables:
    """Under their names in the posterior. What the constraints fix would only give diagnostics of 0 / 0."""
    block = draws.parameters.blocks[name]
    fixed = {
        side for side, own in zip(("row", "col"), block, strict=True) if np.equal(*own.loadings.shape[1:])
    }
    fixed |= {"row_transition", "row_cov"} if block.ranks[0] == 1 else set()
    titles = {"path": name, "row": f"{name}_row_loadings", "col": f"{name}_col_loadings"}
    own = block_variables(draws, name, scaling, dims)
    return {titles.get(key, f"{name}_{key}"): own[key] for key in own if key not in fixed}


def transform_side(side: Side, change: np.ndarray) -> Side:
    """The side for a path that is multiplied by ``change``. Leading axes broadcast."""
    inverse = np.linalg.inv(change)
    # The triangular root of the new precision, from a QR factorisation taken back to front.
    whitener = np.linalg.qr((side.whitener @ inverse)[..., ::-1]).R[..., ::-1, ::-1]
    whitener = whitener * np.sign(np.diagonal(whitener, axis1=-2, axis2=-1))[..., None]
    return Side(side.loadings @ inverse, change @ side.transition @ inverse, whitener)
