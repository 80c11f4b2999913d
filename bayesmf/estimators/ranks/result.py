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
    """Chosen (row, column) ranks, each None where the block is absent or the method does not look for it.

    `reason` says in words what was chosen and why, and `evidence` holds the tables behind it.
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
