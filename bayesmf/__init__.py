"""Bayesian matrix factor models for matrix-valued time series."""
