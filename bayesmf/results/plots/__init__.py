"""Plots, which return their axes. matplotlib is imported only when one is drawn."""

from bayesmf.results.plots.blocks import loadings, paths
from bayesmf.results.plots.canvas import LEVELS
from bayesmf.results.plots.evidence import ranks
from bayesmf.results.plots.gaps import missing
from bayesmf.results.plots.scores import backtest_scores
from bayesmf.results.plots.series import components, fan_charts

__all__ = ["LEVELS", "backtest_scores", "components", "fan_charts", "loadings", "missing", "paths", "ranks"]
