"""Plots that need no fit. The others are methods of `Fit`, `Prediction` and `Backtest`."""

from bayesmf.results.plots import missing, ranks

__all__ = ["missing", "ranks"]
