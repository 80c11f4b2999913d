"""Jiang, Li and Gao, §5.1."""

import numpy as np

from bayesmf.estimators import Estimate, alpha_pca, distributed_pca, select_ranks, subspace_distance
from benchmarks.papers import designs, tables

# (T, p, q), ψ: the paper's distributed PCA and α-PCA.
TABLE_1 = {
    ((10, 20, 20), 0.1): (0.560, 0.485),
    ((20, 20, 20), 0.1): (0.880, 0.815),
    ((20, 20, 50), 0.1): (0.950, 0.920),
    ((10, 50, 50), 0.1): (0.960, 0.950),
    ((10, 20, 20), 0.5): (0.475, 0.570),
    ((20, 20, 20), 0.5): (0.800, 0.790),
    ((20, 20, 50), 0.5): (0.960, 0.950),
    ((10, 50, 50), 0.5): (0.960, 0.965),
}
TABLE_2 = {(1250, 0.1): (0.052, 0.061), (2500, 0.1): (0.037, 0.044), (1250, 0.5): (0.054, 0.064)}
# (T, ψ) at 50 × 50: 100 times e_R, e_F and e_S, for distributed PCA and for α-PCA.
TABLE_3 = {
    (1250, 0.1): ((0.32, 0.73, 8.03), (0.61, 0.37, 7.85)),
    (2500, 0.1): ((0.31, 0.50, 5.60), (0.57, 0.26, 5.46)),
    (1250, 0.5): ((0.31, 0.72, 12.32), (0.60, 0.42, 12.47)),
}
TABLE_4 = {625: (4.145e-6, 6.934e-2), 1250: (8.651e-7, 6.846e-2)}


def ranks(rng: np.random.Generator, runs: int) -> None:
    """JLG Table 5.1: how often the ranks (3, 3) are found."""
    tables.header("(T, p, q)", "ψ", "Distributed, paper", "Ours", "α-PCA, paper", "Ours")
    for (shape, psi), paper in TABLE_1.items():
        panels = [designs.split_stationary(rng, shape, psi)[0] for _ in range(runs)]
        split = [distributed_pca(y).ranks == (3, 3) for y in panels]
        whole = [select_ranks(y, "eigenvalue_ratio").factors == (3, 3) for y in panels]
        tables.row(shape, psi, paper[0], tables.mean(split), paper[1], tables.mean(whole))


def node_errors(rng: np.random.Generator, runs: int) -> None:
    """JLG Table 5.2: the distance of the nodes' row loadings from the truth, at 50 × 50."""
    tables.header("T", "ψ", "Mean, paper", "Ours", "Largest, paper", "Ours")
    for (periods, psi), paper in TABLE_2.items():
        distances = np.empty((runs, 5))
        for run in range(runs):
            y, truth = designs.split_stationary(rng, (periods, 50, 50), psi)
            nodes = distributed_pca(y, (3, 3)).row_nodes
            distances[run] = [subspace_distance(node.loadings, truth.row, "frobenius") for node in nodes]
        average, largest = (tables.mean(d, ".4f") for d in (distances.mean(axis=1), distances.max(axis=1)))
        tables.row(periods, psi, paper[0], average, paper[1], largest)


def global_errors(rng: np.random.Generator, runs: int) -> None:
    """JLG Table 5.3: 100 times the errors of the pooled estimate at 50 × 50, with the paper's rotations."""
    tables.header("T", "ψ", "Method", "e_R, paper", "Ours", "e_F, paper", "Ours", "e_S, paper", "Ours")
    for (periods, psi), papers in TABLE_3.items():
        errors = []
        for _ in range(runs):
            y, truth = designs.split_stationary(rng, (periods, 50, 50), psi)
            errors.append(
                [_errors(fit, y, truth) for fit in (distributed_pca(y, (3, 3)), alpha_pca(y, (3, 3)))]
            )
        samples = 100 * np.transpose(errors, (1, 2, 0))
        for name, paper, ours in zip(("distributed", "α-PCA"), papers, samples, strict=True):
            cells = (
                cell
                for pair in zip(paper, ours, strict=True)
                for cell in (pair[0], tables.mean(pair[1], ".3f"))
            )
            tables.row(periods, psi, name, *cells)


def unit_roots(rng: np.random.Generator, runs: int) -> None:
    """JLG Table 5.4: errors with unit-root factors, at 50 × 50."""
    tables.header("T", "e_R, paper", "Ours", "e_S, paper", "Ours")
    for periods, paper in TABLE_4.items():
        loading_errors, signal_errors = [], []
        for _ in range(runs):
            y, truth = designs.split_unit_root(rng, (periods, 50, 50))
            fit = distributed_pca(y, (3, 3))
            row = fit.row_loadings.values
            loading_errors.append(np.linalg.norm(row - _nearest(truth.row, row), 2) ** 2 / 50)
            signal_errors.append(_signal_error(fit, truth))
        tables.row(
            periods, paper[0], tables.mean(loading_errors, ".1e"), paper[1], tables.mean(signal_errors)
        )


def coverage(rng: np.random.Generator, runs: int) -> None:
    """JLG §5.1.2: coverage of 95% intervals for the row loadings, at (T, p, q) = (200, 60, 60)."""
    tables.header("Splits", "Coverage")
    for splits in (1, 3):
        shares = []
        for _ in range(runs):
            y, truth = designs.split_normal(rng, (200, 60, 60))
            fit = distributed_pca(y, (3, 3), (splits, splits), standard_errors=True)
            row = fit.row_loadings.values
            shares.append(np.mean(np.abs(row - _nearest(truth.row, row)) < 1.96 * fit.row_errors.values))
        tables.row(splits, tables.mean(shares, ".3f"))


def _errors(fit: Estimate, y: np.ndarray, truth: designs.Block) -> tuple[float, float, float]:
    """e_R, e_F and e_S of §5.1."""
    row, col = fit.row_loadings.values, fit.col_loadings.values
    left = _rotation(y, truth, row, getattr(fit, "row_nodes", ()))
    flipped = designs.Block(truth.col, truth.row, truth.factors.swapaxes(1, 2))
    right = _rotation(y.swapaxes(1, 2), flipped, col, getattr(fit, "col_nodes", ()))
    factors = np.linalg.inv(left) @ truth.factors @ np.linalg.inv(right).T
    return (
        np.linalg.norm(row - truth.row @ left, 2) ** 2 / len(row),
        np.mean(np.linalg.norm(fit.factors.values - factors, 2, axis=(1, 2)) ** 2),
        _signal_error(fit, truth),
    )


def _rotation(y: np.ndarray, truth: designs.Block, loadings: np.ndarray, nodes: tuple) -> np.ndarray:
    """H_R of §3: the nodes' pooled or, without nodes, α-PCA's own."""

    def local(members: np.ndarray, own: np.ndarray) -> np.ndarray:
        common = truth.factors @ truth.col[members].T
        eigenvalues = np.sum((own.T @ y[:, :, members]) ** 2, axis=(0, 2)) / len(own)
        return np.einsum("taj,tbj->ab", common, common) @ truth.row.T @ own / eigenvalues

    if not nodes:
        return local(np.arange(y.shape[2]), loadings)
    stacked = np.hstack([local(node.members.to_numpy(), node.loadings) for node in nodes])
    eigenvalues = sum(np.sum((node.loadings.T @ loadings) ** 2, axis=0) for node in nodes) / len(loadings)
    return stacked @ stacked.T @ truth.row.T @ loadings / eigenvalues


def _signal_error(fit: Estimate, truth: designs.Block) -> float:
    # The error lies in six rows and columns, where its spectral norm is cheap.
    pairs = (fit.row_loadings.values, truth.row), (fit.col_loadings.values, truth.col)
    left, right = (np.linalg.qr(np.hstack(pair))[0] for pair in pairs)
    error = left.T @ (fit.signal().values - truth.signal()) @ right
    return np.mean(np.linalg.norm(error, 2, axis=(1, 2)) ** 2)


def _nearest(truth: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """R H, for the H that brings the true loadings nearest to the estimate."""
    return truth @ np.linalg.lstsq(truth, estimate)[0]


EXPERIMENTS = [(ranks, 400), (node_errors, 20), (global_errors, 10), (unit_roots, 40), (coverage, 40)]
