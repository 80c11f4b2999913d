"""Plots that need no fit. The others are methods of `Fit` and `Prediction`."""

from bayesmf.results.plots import backtest_scores, missing, ranks

__all__ = ["backtest_scores", "missing", "ranks"]
