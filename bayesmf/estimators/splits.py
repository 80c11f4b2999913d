"""The numbers of nodes that give distributed PCA the best out-of-sample R² (Jiang, Li and Gao, §5.2)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesmf.estimators.allocation import USUAL_SPLITS, even_runs
from bayesmf.estimators.centre import centre_loadings
from bayesmf.estimators.checks import Pair
from bayesmf.estimators.gaps import fill_gaps
from bayesmf.estimators.measures import reproduced, share_explained
from bayesmf.estimators.node_data import HeldNodeData, Part
from bayesmf.estimators.nodes import node_loadings

HELD_OUT_SHARE = 0.15


def score_splits(
    values: np.ndarray, orders: Sequence[np.ndarray], ranks: Pair, alpha: float, project: bool
) -> pd.DataFrame:
    """(5.7) on the last periods, for loadings from the earlier ones, by the number of groups on each side."""
    periods = np.flatnonzero(~np.isnan(values).all(axis=(1, 2)))
    count = round(HELD_OUT_SHARE * len(periods))
    held_out = values[periods[len(periods) - count :]]
    if count < 2 or not np.any(np.fmax.reduce(held_out) > np.fmin.reduce(held_out)):
        raise ValueError(
            f'splits="auto" scores the last {HELD_OUT_SHARE:.0%} of the periods, but y does not vary within '
            f"those {count}. Give splits as a pair."
        )
    training = values[: periods[-count]]
    unseen = np.isnan(training).all(axis=0)
    if unseen.all(axis=0).any() or unseen.all(axis=1).any():  # a row or column starts in the periods held out
        training = fill_gaps(values, ranks)[: len(training)]

    def basis(side: int, splits: int) -> np.ndarray:
        blocks = (Part(side, members).of(training) for members in even_runs(orders[1 - side], splits))
        nodes = [
            node_loadings(HeldNodeData(block), ranks[side], ranks[1 - side], alpha, project, scores=False)
            for block in blocks
        ]
        return centre_loadings(nodes, ranks[side])[0]

    # A side's loadings depend only on how the other side is split, so ten fits serve all 25 pairs.
    rows, cols = (range(1, min(USUAL_SPLITS, len(order)) + 1) for order in orders)
    row_bases, col_bases = [basis(0, splits) for splits in cols], [basis(1, splits) for splits in rows]
    scores = [
        [share_explained(held_out, reproduced(held_out, [(row, col)])) for row in row_bases]
        for col in col_bases
    ]
    return pd.DataFrame(scores, pd.Index(rows, name="row_groups"), pd.Index(cols, name="col_groups"))
