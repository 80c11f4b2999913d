"""Choosing the ranks of a matrix factor model."""

from bayesmf.estimators.ranks.result import RankSelection
from bayesmf.estimators.ranks.select import select_ranks

__all__ = ["RankSelection", "select_ranks"]
