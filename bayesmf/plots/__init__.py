"""Plots of labelled arrays. They return their axes, and matplotlib is imported only when one is drawn.

The two exported here need no fit. The others are methods of `bayesmf.Fit`, `bayesmf.Prediction` and
`bayesmf.Backtest`.
"""

from bayesmf.plots.evidence import ranks
from bayesmf.plots.gaps import missing

__all__ = ["missing", "ranks"]
