"""The model as one dense joint Gaussian, written from its equations and sharing no code with the package."""

import numpy as np
from scipy import linalg, stats

START_VARIANCE = 10.0


def random_block(rng, table, ranks, lags):
    def side(size, rank):
        root = np.tril(rng.normal(0, 0.3, (rank, rank)), -1) + np.diag(rng.uniform(0.7, 1.3, rank))
        return rng.normal(size=(size, rank)), rng.uniform(-0.5, 0.5, (lags, rank, rank)), root @ root.T

    (row, left, row_cov), (col, right, col_cov) = side(table[0], ranks[0]), side(table[1], ranks[1])
    return row, col, left, right, row_cov, col_cov


def path_covariance(block, integrated, volatility):
    """Of the stacked path, each matrix row by row."""
    _, _, left, right, row_cov, col_cov = block
    periods, innovation = len(volatility), np.kron(row_cov, col_cov)
    size = len(innovation)
    recursion = np.eye(periods * size)
    for lag, (a, b) in enumerate(zip(left, right, strict=True), 1):
        recursion -= np.kron(np.eye(periods, k=-lag), np.kron(a, b))
    response = np.linalg.inv(recursion)
    if integrated:
        response = np.kron(np.tri(periods), np.eye(size)) @ response
    sizes = np.where(np.arange(periods) < len(left), START_VARIANCE, 1.0) * volatility**2
    return response @ np.kron(np.diag(sizes), innovation) @ response.T


def noise_covariance(pacf, scale, periods):
    """Of a stationary autoregression, by the Lyapunov equation of its companion form."""
    coefficients = np.zeros(0)
    for partial in pacf:
        coefficients = np.append(coefficients - partial * coefficients[::-1], partial)
    lags = max(len(pacf), 1)
    companion = np.eye(lags, k=-1)
    companion[0, : len(pacf)] = coefficients
    state = linalg.solve_discrete_lyapunov(companion, np.diag([scale**2] + [0.0] * (lags - 1)))
    return linalg.toeplitz([(np.linalg.matrix_power(companion, lag) @ state)[0, 0] for lag in range(periods)])


class Dense:
    """Path (time, state) and panel (time, row, col), both flattened. The state lists blocks by name."""

    def __init__(
        self, blocks, noise_scale, noise_pacf, periods, volatility=None, correlation=None, noise_sizes=None
    ):
        volatility = np.ones(periods) if volatility is None else volatility
        series, names = noise_scale.size, sorted(blocks)
        designs = [np.kron(blocks[name][0], blocks[name][1]) for name in names]
        design = np.hstack([np.zeros((series, 0)), *designs])
        self.states = design.shape[1]
        prior, start = np.zeros((periods, self.states, periods, self.states)), 0
        for name, own in zip(names, designs, strict=True):
            size = own.shape[1]
            covariance = path_covariance(blocks[name], name == "trends", volatility)
            prior[:, start : start + size, :, start : start + size] = covariance.reshape((periods, size) * 2)
            start += size
        # A Cholesky factor maps each series' standardised innovations to its noise.
        laws = zip(noise_pacf.reshape(len(noise_pacf), series).T, noise_scale.ravel(), strict=True)
        roots = np.linalg.cholesky([noise_covariance(pacf, scale, periods) for pacf, scale in laws])
        roots *= volatility * (
            1.0 if noise_sizes is None else noise_sizes.reshape(periods, series).T[:, None]
        )
        stacked = roots.swapaxes(0, 1).reshape(periods * series, periods)
        noise = (
            stacked
            @ stacked.T
            * np.tile(np.eye(series) if correlation is None else correlation, (periods, periods))
        )
        self.prior = prior.reshape(periods * self.states, periods * self.states)
        self.loadings = np.kron(np.eye(periods), design)
        self.panel = self.loadings @ self.prior @ self.loadings.T + noise

    def log_likelihood(self, y):
        seen = ~np.isnan(y.ravel())
        return stats.multivariate_normal(cov=self.panel[np.ix_(seen, seen)]).logpdf(y.ravel()[seen])

    def path_given(self, y):
        return self._given(y, self.prior, self.prior @ self.loadings.T)

    def panel_given(self, y):
        return self._given(y, self.panel, self.panel)

    def _given(self, y, own, cross):
        seen = ~np.isnan(y.ravel())
        gain = np.linalg.solve(self.panel[np.ix_(seen, seen)], cross[:, seen].T).T
        return gain @ y.ravel()[seen], own - gain @ cross[:, seen].T
