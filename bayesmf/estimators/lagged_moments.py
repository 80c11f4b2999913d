"""Sums of squared covariances, whose eigenvectors are the directions of the factors and of the noise (Gao and Tsay)."""

from typing import NamedTuple

import numpy as np

from bayesmf.estimators.moments import Bases, flip, ratio_rank, residual_of, row_moment, spectrum


def autocovariance_moments(values: np.ndarray, lags: int, convention: str = "gao_tsay") -> Bases:
    """The matrices M1 and M2 of Gao and Tsay's (2.13)."""
    periods = len(values)
    if convention == "gao_tsay":
        values = values - values.mean(axis=0)
        pairs = [(slice(lag, None), slice(None, -lag), periods) for lag in range(1, lags + 1)]
    else:
        pairs = [(slice(None, -lag), slice(lag, None), periods - lag) for lag in range(1, lags + 1)]
    return _squared_covariances(values, values.reshape(periods, -1), pairs)


class NoiseSpectrum(NamedTuple):
    eigenvalues: np.ndarray
    vectors: np.ndarray
    shocks: int


def noise_spectra(values: np.ndarray, bases: Bases) -> list[NoiseSpectrum]:
    """For each side, the spectrum of (2.15), and the number of its spikes by the ratio rule (3.2)."""
    periods = len(values)
    corner = values = values - values.mean(axis=0)
    for basis in bases:
        # A side that the factors fill has no complement; the other side's alone removes them.
        corner = flip(residual_of(basis, corner) if basis.shape[1] < len(basis) else corner)
    corner = corner.reshape(periods, -1)
    moments = _squared_covariances(values, corner, [(slice(None), slice(None), periods)])
    spectra = []
    for moment, basis, side in zip(moments, bases, (values, flip(values)), strict=True):
        eigenvalues, vectors = spectrum(moment)
        size, rank = basis.shape
        limit = int(min(np.sqrt(size), np.sqrt(periods), size - rank, 5))
        count = ratio_rank(eigenvalues, limit) if limit else 0
        # Without spikes, the top of the spectrum is the factors' own chance covariance with the corner,
        # and avoiding it would destroy them. So a spike must be twice what chance gives its direction.
        chance = (
            np.sum((vectors[:, :count].T @ side) ** 2, axis=(0, 2)) * np.vdot(corner, corner) / periods**3
        )
        count = int(np.cumprod(eigenvalues[:count] > 2 * chance).sum())
        # Nor can a spike be avoided that all but coincides with a direction of the loadings.
        while count and np.linalg.norm(vectors[:, :count].T @ basis, 2) ** 2 > 0.99:
            count -= 1
        spectra.append(NoiseSpectrum(eigenvalues, vectors, count))
    return spectra


def _squared_covariances(
    values: np.ndarray, other: np.ndarray, pairs: list[tuple[slice, slice, int]]
) -> Bases:
    """Sum `S S'` over the covariances S between each column (then each row) of Y and all of `other`.

    Each pair holds the periods of Y, the periods of `other` that go with them, and the divisor.
    """
    periods, rows, cols = values.shape
    flat = values.reshape(periods, -1)
    if periods < rows * cols:
        # Through inner products between periods, so that no array has (p1·p2)² entries.
        inner, kernel = other @ other.T, np.zeros((periods, periods))
        for left, right, divisor in pairs:
            kernel[left, left] += inner[right, right] * (periods / divisor**2)
        mixed = (kernel @ flat).reshape(values.shape)
        return row_moment(values, mixed), row_moment(flip(values), flip(mixed))
    row, col = np.zeros((rows, rows)), np.zeros((cols, cols))
    for left, right, divisor in pairs:
        covariances = (other[right].T @ flat[left] / divisor).reshape(-1, rows, cols)
        row += len(covariances) * row_moment(covariances)
        col += len(covariances) * row_moment(flip(covariances))
    return row, col
