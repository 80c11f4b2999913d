"""The panel's law, states integrated out, as a NumPyro distribution."""

from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

from bayesmf.models.components.noise_correlation import sides_of
from bayesmf.models.likelihood import cell_weights, combined_weights, design_of, dynamics_of, log_period_scale
from bayesmf.models.parameters import BlockParameters, Parameters, Side, pacf_of
from bayesmf.models.problem import Problem
from bayesmf.runtime.batches import AnyArray
from bayesmf.statespace import (
    Dynamics,
    NoiseFilter,
    Pattern,
    StateSpace,
    correlated,
    dynamics,
    log_likelihood,
    missing_pattern,
    noise,
    noise_filter,
    noise_precision,
)
from bayesmf.statespace.linalg import by_series


class Block(NamedTuple):
    """The parameters of the trends, the factors or the shocks in a `bayesmf.models.MatrixStateSpace`.

    The block adds ``row_loadings @ X[t] @ col_loadings.T`` to the panel, where X is a ``k1 × k2`` matrix with
    ``X[t] = Σ A[l] X[t-l] B[l]' + U[t]``. For trends, it is the increments of X that follow this law. Without the two
    transitions, X is white noise, or for trends a random walk.

    Parameters
    ----------
    row_loadings
        An array (rows, k1).
    col_loadings
        An array (columns, k2).
    row_transition
        A, as an array (k1, k1) for one lag, or (lags, k1, k1).
    col_transition
        B, likewise, with as many lags as A.
    row_cov
        The covariance (k1, k1) of the rows of U. The default is the identity.
    col_cov
        The covariance (k2, k2) of the columns of U. The default is the identity.
    """

    row_loadings: AnyArray
    col_loadings: AnyArray
    row_transition: AnyArray | None = None
    col_transition: AnyArray | None = None
    row_cov: AnyArray | None = None
    col_cov: AnyArray | None = None


class MatrixStateSpace(Distribution):
    """The distribution of a whole panel (time, row, col), for use as the likelihood in your own NumPyro model.

    The panel is ``mean``, plus up to three blocks of common movements, plus each series' idiosyncratic component,
    which is an autoregression. The paths of the blocks and the missing cells are integrated out. It needs 64-bit
    floats, so call ``numpyro.enable_x64()`` first. `bayesmf.predict` turns the draws of such a model into a forecast.

    Parameters
    ----------
    observed
        A boolean NumPy array (time, row, col), such as ``~np.isnan(y)``. It cannot depend on the model's sites. The
        cells where it is false are ignored, and are NaN in samples.
    noise_scale
        The standard deviation of each series' own innovations, as anything that broadcasts to (row, col).
    trends, factors, shocks
        Each is a `bayesmf.models.Block`, or None to leave that block out.
    mean
        Anything that broadcasts to (time, row, col).
    noise_pacf
        The idiosyncratic component's partial autocorrelations, each between -1 and 1, as an array (lags,) or
        (lags, row, col). By default it is white noise.
    noise_weights
        An array (time, row, col) that multiplies the precision of the series' own innovations, as for Student t errors.
    log_volatility
        An array (time,) with the log of a multiplier of every innovation's standard deviation, the blocks' included.
    row_correlation, col_correlation
        Correlation matrices, (row, row) and (col, col), of the series' own innovations. With either, ``log_prob``
        needs every cell observed, so make the gaps latent sites. Samples may have gaps.
    """

    support = constraints.independent(constraints.real, 3)
    pytree_data_fields: ClassVar = (
        "pattern",
        "blocks",
        "location",
        "noise_scale",
        "noise_pacf",
        "noise_weights",
        "log_volatility",
        "roots",
    )

    def __init__(
        self,
        observed: AnyArray,
        noise_scale: AnyArray,
        *,
        trends: Block | BlockParameters | None = None,
        factors: Block | BlockParameters | None = None,
        shocks: Block | BlockParameters | None = None,
        mean: AnyArray = 0.0,
        noise_pacf: AnyArray = (),
        noise_weights: AnyArray | None = None,
        log_volatility: AnyArray | None = None,
        row_correlation: AnyArray | None = None,
        col_correlation: AnyArray | None = None,
    ) -> None:
        require_float64()
        pacf = jnp.asarray(noise_pacf, dtype=float)
        if isinstance(observed, Pattern):
            self.pattern, shape = observed, (len(observed.observed), *jnp.shape(noise_scale))
        else:
            observed = np.asarray(observed)
            if observed.dtype != bool or observed.ndim != 3:
                raise ValueError("observed must be booleans of shape (time, row, col), such as ~np.isnan(y).")
            self.pattern, shape = missing_pattern(by_series(observed), len(pacf)), observed.shape
        given = {"trends": trends, "factors": factors, "shocks": shocks}
        self.blocks = {name: _parameters(name, block, shape) for name, block in given.items() if block}
        self.location = jnp.broadcast_to(mean, shape)
        self.noise_scale = jnp.broadcast_to(noise_scale, shape[1:])
        pacf = pacf[:, None, None] if pacf.ndim == 1 else pacf
        self.noise_pacf = jnp.broadcast_to(pacf, (len(pacf), *shape[1:]))
        self.noise_weights = None if noise_weights is None else jnp.reshape(noise_weights, (shape[0], -1))
        self.log_volatility = log_volatility
        self.roots = None
        if row_correlation is not None or col_correlation is not None:
            self.roots = _root("row", shape[1], row_correlation), _root("col", shape[2], col_correlation)
        super().__init__(event_shape=shape, validate_args=False)

    def log_prob(self, value: Array, intermediates: list[Array] | None = None) -> Array:
        """Return the log density of the observed cells of ``value``, a panel or a batch of panels."""
        observed = self.pattern.observed
        if self.roots is not None and not isinstance(observed, jax.core.Tracer) and not np.all(observed):
            raise ValueError(
                "With correlated innovations, gaps cannot be integrated out. Sample them as a latent site, put them "
                "into the panel, and mark every cell as observed."
            )
        return self._log_prob(value)

    # NumPyro first runs a model without compiling it, which would compile every operation by itself.
    @jax.jit
    def _log_prob(self, value: Array) -> Array:
        if jnp.shape(value)[-3:] != self.event_shape:
            raise ValueError(f"The panel has shape {jnp.shape(value)}, but observed has {self.event_shape}.")
        if self.roots is None:
            score, in_gaps = partial(log_likelihood, self.state_space()), 0.0
        else:
            own = self.noise_filter(self.pattern)
            score = partial(correlated.log_likelihood, *self._blocks_system(), own, self.roots)
            in_gaps = jnp.nan
        residuals = jnp.where(self.pattern.observed, by_series(value - self.location), in_gaps)
        return jnp.vectorize(score, signature="(t,n)->()")(residuals)

    @jax.jit(static_argnames="sample_shape")
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Return panels drawn with the JAX random ``key``, as an array of ``sample_shape`` + (time, row, col)."""
        periods, series = self.pattern.observed.shape
        (design, law), whole = self._blocks_system(), np.ones((periods, series), bool)
        # Correlated series must all run through every period, whether they are seen or not.
        own = self.noise_filter(
            self.pattern if self.roots is None else missing_pattern(whole, len(self.noise_pacf))
        )

        def panel(normals: Array) -> Array:
            white = normals[:, :series]
            values = noise.generate(own, white if self.roots is None else correlated.mix(self.roots, white))
            if self.blocks:
                values += dynamics.generate(law, normals[:, series:]) @ design.T
            return self.location + jnp.where(self.pattern.observed, values, jnp.nan).reshape(self.event_shape)

        normals = jax.random.normal(key, (*sample_shape, periods, series + design.shape[1]))
        return jnp.vectorize(panel, signature="(t,n)->(t,r,c)")(normals)

    def state_space(self) -> StateSpace:
        """Return the model in the form that ``bayesmf.statespace`` takes, without its mean and its correlation."""
        return StateSpace(
            *self._blocks_system(), noise_precision(self.noise_filter(self.pattern), self.pattern)
        )

    def _blocks_system(self) -> tuple[Array, Dynamics]:
        periods, series = self.pattern.observed.shape
        return design_of(self.blocks, series), dynamics_of(self.blocks, periods, self.log_volatility)

    def noise_filter(self, pattern: Pattern) -> NoiseFilter:
        """Return the idiosyncratic component's whitening filter, for a ``bayesmf.statespace.missing_pattern``."""
        weights = combined_weights(self.noise_weights, self.log_volatility)
        return noise_filter(by_series(self.noise_pacf), by_series(self.noise_scale), pattern, weights)


def panel_law(parameters: Parameters, problem: Problem) -> MatrixStateSpace:
    return MatrixStateSpace(
        problem.pattern,
        parameters.noise_scale(),
        **parameters.blocks,
        mean=jnp.tensordot(problem.regressors, parameters.coefficients, 1),
        noise_pacf=pacf_of(parameters.atanh_pacf),
        noise_weights=cell_weights(parameters),
        log_volatility=log_period_scale(parameters),
        **{side.name: side.matrices() for side in sides_of(parameters)},
    )


def require_float64() -> None:
    if jnp.result_type(float) != jnp.float64:
        raise RuntimeError(
            "This model needs 64-bit floats, and JAX is in 32-bit mode. Call numpyro.enable_x64() first, "
            "or run it inside `with jax.enable_x64(True):`."
        )


def _root(name: str, size: int, correlation: AnyArray | None) -> Array:
    matrix = jnp.eye(size) if correlation is None else jnp.asarray(correlation, dtype=float)
    if matrix.shape != (size, size):
        raise ValueError(f"{name}_correlation must be {size} × {size}, not {matrix.shape}.")
    return jnp.linalg.cholesky(matrix)


def _parameters(name: str, block: Block | BlockParameters, shape: tuple[int, ...]) -> BlockParameters:
    if isinstance(block, BlockParameters):
        return block
    row = _side(f"{name}.row", shape[1], block.row_loadings, block.row_transition, block.row_cov)
    col = _side(f"{name}.col", shape[2], block.col_loadings, block.col_transition, block.col_cov)
    if len(row.transition) != len(col.transition):
        raise ValueError(f"{name} needs as many lags in row_transition as in col_transition.")
    return BlockParameters(row, col)


def _side(
    name: str, size: int, loadings: AnyArray, transition: AnyArray | None, cov: AnyArray | None
) -> Side:
    loadings = jnp.asarray(loadings, dtype=float)
    if loadings.ndim != 2 or len(loadings) != size:
        raise ValueError(f"{name}_loadings must have shape ({size}, rank), not {loadings.shape}.")
    rank = loadings.shape[1]
    transition = jnp.zeros((0, rank, rank)) if transition is None else jnp.asarray(transition, dtype=float)
    cov = jnp.eye(rank) if cov is None else jnp.asarray(cov, dtype=float)
    for label, matrix, most in (("transition", transition, 3), ("cov", cov, 2)):
        if matrix.shape[-2:] != (rank, rank) or matrix.ndim > most:
            raise ValueError(
                f"{name}_{label} must be {rank} × {rank}, to suit the loadings, not {matrix.shape}."
            )
    whitener = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(cov), jnp.eye(rank), lower=True)
    return Side(loadings, transition if transition.ndim == 3 else transition[None], whitener)
