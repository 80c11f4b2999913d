"""What every way of choosing ranks returns."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayesmf.estimators.checks import Pair

SIDES = ("rows", "cols")
# The ranks of a block that is not there.
ABSENT = (0, 0)


@dataclass(frozen=True, eq=False)
class RankSelection:
    """The ranks that `bayesmf.select_ranks` chose, with its reasons.

    Each block's ranks are a (row, column) pair. They are None if the block is absent, or if the method does not look
    for it.

    Attributes
    ----------
    method
        The name of the method.
    factors
        The ranks of the stationary factors.
    trends
        The ranks of the common trends.
    shocks
        The ranks of the common shocks, which are white noise.
    reason
        A few sentences on what was chosen and why. They are meant for reading, and their wording may change.
    evidence
        A dict of the DataFrames behind the choice. Its keys depend on the method.
    """

    method: str
    factors: Pair | None
    trends: Pair | None
    shocks: Pair | None
    reason: str
    evidence: dict[str, pd.DataFrame] = field(repr=False)


def ranks_or_none(ranks: Pair) -> Pair | None:
    """A block with no rows or no columns is absent."""
    return ranks if min(ranks) > 0 else None


def describe(ranks: Pair | None, noun: str) -> str:
    return f"no {noun}" if ranks is None else f"{ranks[0]} × {ranks[1]} {noun}"


def rank_table(first: int = 1, **columns: np.ndarray) -> pd.DataFrame:
    """Columns indexed by the candidate rank; the shorter ones end in NaN."""
    table = pd.DataFrame({name: pd.Series(values, dtype=float) for name, values in columns.items()})
    return table.set_axis(pd.RangeIndex(first, first + len(table), name="rank"))
