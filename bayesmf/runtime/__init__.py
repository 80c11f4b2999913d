"""Compiling, progress bars, and running work on every core or on a cluster. Nothing here knows the model."""
