"""The blocks' expected part of the panel as a linear function of the data, and its transpose. News needs both.

With B the gaps' directions and Λ the loadings, the path s and the gaps u minimise ``‖K(y + Bu - Λs)‖² + ‖Ds‖²``, where
K and D whiten the noise and the path. As in the fit, the series' innovations count as independent here.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from bayesmf.statespace.autoregressions import Autoregressions
from bayesmf.statespace.system import Common, System, Table
from bayesmf.statespace.unknowns import Gaps


class BlockSmoother:
    """The gaps' table covers all of the system's periods. Sparse matrices list the cells period by period."""

    def __init__(self, system: System, gaps: Gaps) -> None:
        own, blocks, (count, series, periods) = system.own, system.blocks, system.sizes.shape
        assert isinstance(own, Autoregressions)
        assert blocks is not None
        cells = sparse.eye_array(series * periods, format="csc")
        free = cells[:, gaps.times * series + gaps.series]
        free -= cells[:, gaps.ends * series + gaps.series] * gaps.paired
        lags = np.arange(min(own.memory + 1, periods))
        entries = own.entries(np.arange(series), np.arange(periods)[:, None], lags[:, None, None])
        self.parts = []
        for draw in range(count):
            diagonals = [(entries[draw, lag] / system.sizes[draw].T)[lag:].ravel() for lag in lags]
            whitener = sparse.diags_array(diagonals, offsets=-series * lags, format="csr")
            loadings = sparse.kron(sparse.eye_array(periods), blocks.loadings[draw], "csr")
            white, prior = whitener @ sparse.hstack([loadings, free], "csr"), _whitener(blocks, draw, periods)
            precision = white.T @ white + sparse.block_diag(
                [prior.T @ prior, sparse.csr_array((len(gaps),) * 2)]
            )
            options = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
            signal = sparse.hstack([loadings, 0 * free], "csr")
            self.parts.append(
                (signal, splu(precision.tocsc(), "MMD_AT_PLUS_A", **options), whitener.T @ white)
            )

    def signal(self, values: Table) -> Table:
        pairs = zip(self.parts, values, strict=True)
        flat = [signal @ factor.solve(data.T @ own.T.ravel()) for (signal, factor, data), own in pairs]
        return np.reshape(flat, values.mT.shape).mT

    def transposed(self, weights: Table) -> Table:
        pairs = zip(self.parts, weights, strict=True)
        flat = [data @ factor.solve(signal.T @ own.T.ravel()) for (signal, factor, data), own in pairs]
        return np.reshape(flat, weights.mT.shape).mT


def _whitener(blocks: Common, draw: int, periods: int) -> sparse.sparray:
    inverse = np.linalg.inv(blocks.root[draw])
    sizes = np.broadcast_to(blocks.sizes, (*blocks.root.shape[:2], periods))[draw]
    steps = enumerate([inverse, *(-inverse @ blocks.transitions[draw])])
    return sparse.diags_array(1 / sizes.T.ravel()) @ sum(
        sparse.kron(sparse.eye_array(periods, k=-lag), sparse.csr_array(own)) for lag, own in steps
    )
