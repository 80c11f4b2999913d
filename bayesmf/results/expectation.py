"""The expected panel under one draw of the parameters, as a linear function of the data. Sparse algebra, SciPy.

With r the data less the regressors' part, the noise is ``e = r + Bu - Λs``: s is the path, and u holds the gaps and
the transfers within aggregates. As in the fit's two stages, s minimises ``‖Ke‖² + ‖Ds‖²`` over s and u, where K
and D whiten the noise and the path. Then u minimises ``‖Ke‖²`` in the metric of the innovations' correlation.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from bayesmf.core.parameters import Parameters, by_series, is_integrated, kron, pacf_of
from bayesmf.core.problem import Problem
from bayesmf.core.system import START_VARIANCE, cell_weights, log_period_scale
from bayesmf.statespace.cross_section import CrossSection
from bayesmf.statespace.pattern import paired_cells
from bayesmf.terms.correlation.term import sides_of
from bayesmf.terms.noise.simulation import prediction_filters

# Of the conjugate gradients, which each series' own precision preconditions.
TOLERANCE, MOST_STEPS = 1e-10, 2000


class Expectation:
    """``parameters`` are one draw, `resumed` for the problem. Panels are (time, series)."""

    def __init__(self, parameters: Parameters, problem: Problem, patterns: np.ndarray) -> None:
        (periods, series), pattern = problem.y.shape, problem.pattern
        self.shape, self.mean = problem.y.shape, problem.regressors @ by_series(parameters.coefficients)
        paired = paired_cells(pattern)
        unknown = np.flatnonzero(~pattern.observed | paired)
        moves = sparse.diags_array(
            [np.ones(paired.size), -1.0 * paired.ravel()[:-series]], offsets=[0, -series]
        )
        self.free, self.whitener = moves.tocsc()[:, unknown], _noise_whitener(parameters, periods)
        self.white_free = self.whitener @ self.free
        # After the last data the innovations are expected to be zero, correlated or not.
        self.informed = np.flatnonzero(pattern.observed.any(1)).max(initial=-1) + 1
        sides = {side.axis: side.standardised() for side in sides_of(parameters) if side.loadings.size}
        self.correlation = CrossSection(sides, patterns, problem.shape[1:]) if sides else None
        self.alone = _factorised(self.white_free.T @ self.white_free)

        self.states = periods * sum(np.prod(block.ranks) for block in parameters.blocks.values())
        if self.states:
            blocks = sorted(parameters.blocks.items())
            designs = (kron(block.row.loadings, block.col.loadings) for _, block in blocks)
            self.loadings = sparse.hstack(
                [sparse.kron(sparse.eye_array(periods), own) for own in designs], "csr"
            )
            self.white_all = sparse.hstack([-self.whitener @ self.loadings, self.white_free], "csr")
            roots = [_path_whitener(parameters, name, periods) for name, _ in blocks]
            prior = sparse.block_diag(
                [*(root.T @ root for root in roots), sparse.csr_array((len(unknown),) * 2)]
            )
            self.first_stage = _factorised(self.white_all.T @ self.white_all + prior)

    def completed(self, y: np.ndarray, signal: np.ndarray | None = None) -> np.ndarray:
        """The expected value of every cell. ``signal`` takes the place of the blocks' expected part."""
        noise = (y - self.mean).ravel()
        if signal is not None:
            noise = noise - signal.ravel()
        elif self.states:
            noise = (
                noise
                + self.loadings
                @ self.first_stage.solve(self.white_all.T @ (self.whitener @ noise))[: self.states]
            )
        change = self._solve(self.white_free.T @ self._decorrelated(self.whitener @ noise))
        return y - (self.free @ change).reshape(self.shape)

    def weights(self, target: np.ndarray) -> np.ndarray:
        """The derivative of ``(target * completed(y)).sum()`` with respect to y."""
        pull = self.whitener.T @ self._decorrelated(
            self.white_free @ self._solve(self.free.T @ target.ravel())
        )
        if self.states:
            on_path = np.pad(self.loadings.T @ pull, (0, self.free.shape[1]))
            pull = pull + self.whitener.T @ (self.white_all @ self.first_stage.solve(on_path))
        return target - pull.reshape(self.shape)

    def noise_covariance(self, targets: np.ndarray) -> np.ndarray:
        """Of the sums ``(target * panel).sum()``, given the path, with future innovations uncorrelated."""
        pulls = self.free.T @ targets.reshape(len(targets), -1).T
        return pulls.T @ np.column_stack([self._solve(pull) for pull in pulls.T])

    def _decorrelated(self, innovations: np.ndarray) -> np.ndarray:
        if self.correlation is None:
            return innovations
        cells = innovations.reshape(self.shape)
        return np.vstack([self.correlation.solve(cells[: self.informed]), cells[self.informed :]]).ravel()

    def _solve(self, pull: np.ndarray) -> np.ndarray:
        """By the unknowns' precision, ``(KB)'Ω⁻¹KB``. Factoring it would cost the cube of the series with gaps."""
        if self.correlation is None or not pull.size:
            return self.alone.solve(pull)

        def multiply(sizes: np.ndarray) -> np.ndarray:
            return self.white_free.T @ self._decorrelated(self.white_free @ sizes)

        precision, alone = (
            LinearOperator((len(pull),) * 2, own, dtype=float) for own in (multiply, self.alone.solve)
        )
        return cg(precision, pull, rtol=TOLERANCE, maxiter=MOST_STEPS, M=alone)[0]


def _factorised(precision: sparse.sparray) -> "sparse.linalg.SuperLU":
    return splu(
        sparse.csc_array(precision), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
    )


def _noise_whitener(parameters: Parameters, periods: int) -> sparse.csr_array:
    """K, for series that all start from their stationary laws in the first period."""
    taps, relative = prediction_filters(by_series(pacf_of(parameters.atanh_pacf)))
    order = np.minimum(np.arange(periods), len(taps) - 1)
    weights = cell_weights(parameters)
    logs = log_period_scale(parameters)
    roots = (1.0 if weights is None else np.sqrt(weights)) / (
        by_series(parameters.noise_scale()) * relative[order]
    )
    roots *= 1.0 if logs is None else np.exp(-logs)[:, None]
    diagonals = [(taps[order, lag] * roots)[lag:].ravel() for lag in range(len(taps))]
    return sparse.diags_array(diagonals, offsets=-roots.shape[1] * np.arange(len(taps)), format="csr")


def _path_whitener(parameters: Parameters, name: str, periods: int) -> sparse.sparray:
    """D, for one block."""
    (row, col), logs = parameters.blocks[name], log_period_scale(parameters)
    whitener, transitions = kron(row.whitener, col.whitener), kron(row.transition, col.transition)
    roots = np.where(np.arange(periods) < len(transitions), START_VARIANCE**-0.5, 1.0)
    weighted = sparse.diags_array(roots if logs is None else roots * np.exp(-logs))
    steps = sparse.eye_array(periods) - is_integrated(name) * sparse.eye_array(periods, k=-1)
    taps = [whitener, *(-whitener @ transitions)]
    return sum(
        sparse.kron(weighted @ sparse.eye_array(periods, k=-lag) @ steps, tap) for lag, tap in enumerate(taps)
    )
