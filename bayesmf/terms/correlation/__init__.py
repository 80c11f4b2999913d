"""Correlation between the noise innovations of different rows, and of different columns."""
