"""A block adds ``R X[t] C'`` to the panel, where X, or for trends its increment, is a matrix autoregression."""

from collections.abc import Hashable
from typing import ClassVar, NamedTuple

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
from bayesmf.models.likelihood import START_VARIANCE, log_period_scale, period_weights
from bayesmf.models.observations.scaling import Scaling
from bayesmf.models.parameters import (
    BlockParameters,
    Blocks,
    Parameters,
    Side,
    State,
    is_integrated,
    spectral_radius,
    state_slices,
)
from bayesmf.models.priors import RELATIVE_SCALE_SD, shown, shown_scale
from bayesmf.models.problem import Hyperparameters
from bayesmf.models.randomness import Randomness, normal_log_density
from bayesmf.models.specification import Specification
from bayesmf.statespace.lags import lagged, shift
from bayesmf.statespace.linalg import draw_constrained, draw_normal, kron
from bayesmf.statespace.system import Common

# Of the coefficients in the regression of each innovation on those before it.
MIXING_SD = 1.0

# The share of the way that EM goes towards an unstable maximum.
PARTIAL_STEP = 1 / 8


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


class LagMoments(NamedTuple):
    """``Σ_t weight[t] X[t-l][a, b] X[t-m][c, d]``, indexed (l, a, b, m, c, d), and the number of periods."""

    products: Array
    periods: int


def update_dynamics(
    parameters: Parameters,
    prior: Hyperparameters,
    path: Array,
    randomness: Randomness,
    path_covariance: Array | None = None,
) -> Parameters:
    """For each block, A and Qr given B and Qc, then the reverse. EM adds the path's covariance."""
    blocks = {}
    for name, where in state_slices(parameters.blocks).items():
        block = parameters.blocks[name]
        covariance = None if path_covariance is None else path_covariance[:, :, where, where]
        weights = period_weights(block.lags, len(path), log_period_scale(parameters))
        moments = _moments(block, is_integrated(name), path[:, where], covariance, weights)
        row, col = block
        if block.ranks[0] > 1:
            # The column whitener carries the overall scale; lend it to the rows for their turn.
            row, col = _move_scale(col, row)[::-1]
            row = _update_side(row, col, moments, prior.directions[name].transition, prior, randomness)
            row, col = _move_scale(row, col)
        transposed = moments._replace(products=moments.products.transpose(0, 2, 1, 3, 5, 4))
        blocks[name] = BlockParameters(row, _update_side(col, row, transposed, None, prior, randomness))
    return parameters._replace(blocks=blocks)


def _moments(
    block: BlockParameters, integrated: bool, path: Array, covariance: Array | None, weights: Array
) -> LagMoments:
    depth, size = block.lags + integrated, path.shape[1]
    history = lagged(path, depth)
    # Differencing before multiplying keeps a trend's level from swamping its increments.
    difference = np.eye(block.lags + 1, depth + 1) - integrated * np.eye(block.lags + 1, depth + 1, 1)
    values = (history[:-1] - history[1:] if integrated else history).swapaxes(0, 1).reshape(len(path), -1)
    products = ((values.T * weights) @ values).reshape(block.lags + 1, size, block.lags + 1, size)
    if covariance is not None:
        ahead = jnp.stack([shift(weights, -lag) for lag in range(depth + 1)])
        sums = jnp.einsum("lt,dtab->ldab", ahead, covariance[: depth + 1])
        first, second = np.indices((depth + 1, depth + 1))
        ordered = sums[np.minimum(first, second), np.abs(first - second)]
        by_lags = jnp.where((first <= second)[..., None, None], ordered, ordered.mT)
        products += jnp.einsum("il,jm,lmab->iajb", difference, difference, by_lags)
    return LagMoments(products.reshape((block.lags + 1, *block.ranks) * 2), len(path))


def _move_scale(source: Side, target: Side) -> tuple[Side, Side]:
    size = jnp.exp(jnp.log(jnp.diag(source.whitener)).mean())
    return source._replace(whitener=source.whitener / size), target._replace(whitener=target.whitener * size)


def _update_side(
    own: Side,
    other: Side,
    moments: LagMoments,
    anchors: Array | None,
    prior: Hyperparameters,
    randomness: Randomness,
) -> Side:
    """Given the other side, this one is a vector autoregression with one observation for each column.

    With ``Z[l] = X[t-l] B[l]' Wc'``, where ``Wc'Wc = Qc⁻¹``, the columns of ``Z[0] - Σ_l A[l] Z[l]`` are independent
    ``N(0, Qr / weight[t])``. A is proposed from its conditional without the cut to the stable region, and accepted
    if it is stable, which is a Metropolis-Hastings step for the cut prior.
    """
    lags, rank, _ = own.transition.shape
    partner = other.whitener @ jnp.concatenate([jnp.eye(len(other.whitener))[None], other.transition])
    # metric[l, b, m, d] = (B[l]' Qc⁻¹ B[m])[b, d], with B[0] = I.
    metric = (partner[:, :, :, None, None] * partner.swapaxes(0, 1)[None, :, None]).sum(1)
    # gram[(l, a), (m, c)] = Σ_bd products[l, a, b, m, c, d] metric[l, b, m, d] = (Σ_t weight[t] Z[l] Z[m]')[a, c].
    gram = (moments.products * metric[:, None, :, :, None, :]).sum((2, 5)).reshape((lags + 1) * rank, -1)
    transition = own.transition
    if lags:
        proposal = _draw_transition(own, gram, anchors, prior.transition_sds(lags), randomness)
        if randomness.at_mode:
            # The objective is concave, so part of the way to its maximum is uphill too.
            reachable = _is_stable(proposal, other)
            proposal = jnp.where(reachable, proposal, transition + (proposal - transition) * PARTIAL_STEP)
        transition = jnp.where(_is_stable(proposal, other), proposal, transition)
    polynomial = jnp.hstack([jnp.eye(rank), *(-transition)])
    count = moments.periods * len(other.whitener)
    return Side(
        own.loadings,
        transition,
        _draw_whitener(own.whitener, polynomial @ gram @ polynomial.T, count, prior, randomness),
    )


def _is_stable(transition: Array, other: Side) -> Array:
    return spectral_radius(transition, other.transition) < 1


def _draw_transition(
    own: Side, gram: Array, anchors: Array | None, sd: Array, randomness: Randomness
) -> Array:
    """``a = (A[1] … A[L])``, row by row, is normal with precision ``Qr⁻¹ ⊗ G₁₁ + diag(sd⁻²)``.

    Its linear term is ``Qr⁻¹ G₀₁``, where G is ``gram``, with 0 for the present and 1 for all lags.
    With ``anchors``, it is conditioned on ``⟨A₀[l], A[l]⟩ = rank``. Stability is left to the caller.
    """
    lags, rank, _ = own.transition.shape
    size, inverse_cov = lags * rank**2, own.whitener.T @ own.whitener
    precision = jnp.kron(inverse_cov, gram[rank:, rank:]) + jnp.diag(
        jnp.broadcast_to(sd**-2, (rank, lags, rank)).reshape(-1)
    )
    linear, normals = (inverse_cov @ gram[:rank, rank:]).reshape(-1), randomness.normal(size)
    if anchors is None:
        drawn = draw_normal(precision, linear, normals)
    else:
        constraint = (anchors.swapaxes(0, 1)[..., None] * np.eye(lags)[:, None, :]).reshape(1, size, lags)
        target = jnp.full(lags, float(rank))
        drawn = draw_constrained(precision[None], linear[None], normals[None], constraint, target)
    return drawn.reshape(rank, lags, rank).swapaxes(0, 1)


def _draw_whitener(
    whitener: Array, scatter: Array, count: int, prior: Hyperparameters, randomness: Randomness
) -> Array:
    """Each innovation is regressed on those before it; then the scales of what remains are drawn.

    The whitener is ``diag(1 / σ) M``, with M unit lower triangular. Given σ, the free entries of row k of M are
    normal, with precision ``scatter[:k, :k] / σ[k]² + I / MIXING_SD²`` and linear term ``-scatter[k, :k] / σ[k]²``.
    Then ``p(log σ[k] | rest) ∝ N(log σ[k]; level, sd²) × σ[k]^-count exp(-(M scatter M')[k, k] / 2σ[k]²)``,
    where the level is an auxiliary unknown, drawn just before from its normal law given σ.
    """
    rank, log_scales = len(whitener), -jnp.log(jnp.diag(whitener))
    mixing = jnp.eye(rank)
    if rank > 1:
        earlier, weights = np.tri(rank, k=-1), jnp.exp(-2 * log_scales)[:, None]
        precision = weights[..., None] * scatter * (earlier[:, :, None] * earlier[:, None, :])
        precision += np.eye(rank) / MIXING_SD**2
        mixing += earlier * draw_normal(
            precision, -weights * scatter * earlier, randomness.normal(rank, rank)
        )
    squares = ((mixing @ scatter) * mixing).sum(1)
    if prior.scale_law is not None:
        return jnp.exp(-_move_scales(log_scales, squares, count, prior, randomness))[:, None] * mixing

    # The prior (an overall scale, and contrasts about it) is that of independent scales about one level.
    own_variance = RELATIVE_SCALE_SD**2 / rank
    level_variance = prior.innovation_log_sd**2 - own_variance
    share = level_variance / prior.innovation_log_sd**2
    level = prior.log_innovation_scale + share * (log_scales.mean() - prior.log_innovation_scale)
    level += jnp.sqrt(share * own_variance) * randomness.normal()

    def log_density(value: Array) -> Array:
        fit = -count * value - squares * jnp.exp(-2 * value) / 2
        return fit + normal_log_density(value, level, RELATIVE_SCALE_SD)

    return jnp.exp(-randomness.update_scalars(log_density, log_scales, (2 * count) ** -0.5))[:, None] * mixing


def _move_scales(
    log_scales: Array, squares: Array, count: int, prior: Hyperparameters, randomness: Randomness
) -> Array:
    """Under the user's prior of their mean, no level makes them independent. So the mean moves, then each contrast."""
    assert prior.scale_law is not None
    rank, width = len(log_scales), (2 * count) ** -0.5
    steps = np.vstack(
        [np.full(rank, min(width / rank**0.5, prior.scale_law.log_spread)), width * helmert(rank)]
    )

    def move(current: Array, which: Array, randomness: Randomness) -> Array:
        step = jnp.asarray(steps)[which]

        def log_density(sizes: Array) -> Array:
            values = current + sizes[:, None] * step
            fit = -count * values - squares * jnp.exp(-2 * values) / 2
            fit += normal_log_density(values, values.mean(1, keepdims=True), RELATIVE_SCALE_SD)
            return fit.sum(1) + prior.log_scale_prior().log_prob(values.mean(1))

        return current + randomness.update_scalars(log_density, jnp.zeros(()), 1.0) * step

    return randomness.loop(move, log_scales, rank)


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
