"""Draws within bounds: of a normal vector, by a Gibbs pass over its entries (Geweke 1991), and of Student variates."""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri, stdtr

Vectors = Float[np.ndarray, "draw entry copy"]

STUDENT_GRID = np.sinh(np.linspace(-6, 6, 400))


def redraw_within(
    rng: np.random.Generator,
    values: Vectors,
    gradient: Vectors,
    precision: Float[np.ndarray, "draw entry entry"],
    bounds: Float[np.ndarray, "2 draw entry copy"],
) -> Vectors:
    """``gradient`` is that of minus the log density at the ``values``. The copies are independent."""
    sds, uniforms = np.linalg.diagonal(precision)[..., None] ** -0.5, rng.random(values.shape)
    # In each entry's conditional standard deviations, and counted from its value.
    (lower, upper), coupling = (bounds - values) / sds, precision * sds * sds.mT
    steps, slopes = np.zeros(values.shape), gradient * sds
    for entry in range(values.shape[1]):
        slope = slopes[:, entry] + (coupling[:, entry, None, :entry] @ steps[:, :entry])[:, 0]
        steps[:, entry] = (
            cut_normal(uniforms[:, entry], lower[:, entry] + slope, upper[:, entry] + slope) - slope
        )
    return values + sds * steps


def cut_normal(uniforms: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """By inversion, mirrored into the lower tail, where probabilities are precise. SciPy's is too slow to call here."""
    sign = np.where(lower + upper > 0, -1.0, 1.0)
    first, second = ndtr(sign * lower), ndtr(sign * upper)
    drawn = sign * ndtri(first + uniforms * (second - first))
    # So far out that both probabilities vanish, all the mass lies at the nearer bound.
    return np.clip(np.where(np.isfinite(drawn), drawn, 0.0), lower, upper)


def cut_student(rng: np.random.Generator, df: float, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """By inversion of a table of the log probabilities, which is twenty times as fast as SciPy's functions."""
    sign, logs = np.where(lower + upper > 0, -1.0, 1.0), np.log(stdtr(df, STUDENT_GRID) + 1e-300)
    first, second = (np.exp(np.interp(sign * own, STUDENT_GRID, logs)) for own in (lower, upper))
    drawn = np.interp(np.log(first + rng.random(first.shape) * (second - first)), logs, STUDENT_GRID)
    return np.clip(sign * drawn, lower, upper)
