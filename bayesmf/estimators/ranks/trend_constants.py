"""The six constants of Chen, Giannerini, Goracci and Trapani's (28) to (30), tuned on subsamples.

Their §3.3 points to Hallin and Liška (2007): a good constant gives the same rank in nested subsamples.
"""

import numpy as np

from bayesmf.estimators.ranks.trend_search import Constants, Ratios, TrendSearch

# The subsamples' shares of the periods, the rows and the columns, and the multiples of the usual constant
# that are tried. The paper leaves both open.
_SHARES = (0.7, 0.8, 0.9)
_MULTIPLES = 2.0 ** np.arange(-4, 4.5, 0.5)


def tuned_constants(whole: TrendSearch) -> Constants:
    """For each kind of ratio and each side, a multiple of the usual constant that gives a stable rank."""
    start = whole.choose("it1")[2]
    searches = [TrendSearch(_subsample(whole, share), whole.max_rank) for share in _SHARES] + [whole]
    stages = {
        "flattened": [search.flattened for search in searches],
        "stationary": [search.run(start).stationary for search in searches],
        "refined": [search.run(start).trend for search in searches],
    }
    return {kind: (_stable(found, 0), _stable(found, 1)) for kind, found in stages.items()}


def _subsample(whole: TrendSearch, share: float) -> np.ndarray:
    """The first periods of evenly spaced rows and columns, enough of each to allow the same ranks."""

    def kept(size: int, least: int) -> int:
        return max(round(share * size), min(size, least))

    periods, *sides = whole.values.shape
    rows, cols = (
        np.linspace(0, size - 1, kept(size, 2 * whole.max_rank)).round().astype(int) for size in sides
    )
    return whole.values[: kept(periods, whole.max_rank + 1), rows[:, None], cols]


def _stable(subsamples: list[Ratios], side: int) -> float:
    """The middle of the first run of multiples in which the subsamples' ranks differ least.

    The first run counts because a large enough constant gives every subsample the lowest rank.
    """
    ranks = np.array(
        [[np.argmax(found.side_ratios(side, multiple)) for found in subsamples] for multiple in _MULTIPLES]
    )
    spread = ranks.var(axis=1)
    first = int(np.argmin(spread))
    length = int(np.cumprod((ranks[first:] == ranks[first]).all(axis=1)).sum())
    return float(_MULTIPLES[first + (length - 1) // 2])
