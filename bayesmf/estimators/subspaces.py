"""Comparing and rotating loading matrices."""

import numpy as np
import numpy.typing as npt
from jaxtyping import Float
from scipy import linalg

from bayesmf.data.arguments import check_choice
from bayesmf.estimators.moments import residual_of


def _as_loadings(name: str, loadings: npt.ArrayLike) -> np.ndarray:
    matrix = np.asarray(loadings, dtype=float)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or not np.isfinite(matrix).all() or not matrix.any():
        raise ValueError(
            f"{name} must be a finite, non-zero (series, factor) matrix; got shape {matrix.shape}."
        )
    return matrix


def subspace_distance(a: npt.ArrayLike, b: npt.ArrayLike, kind: str = "normalised") -> float:
    """Return the distance between the spaces that two loading matrices span.

    Loadings are identified only up to a rotation, and this distance does not depend on it.

    Parameters
    ----------
    a, b
        Two matrices with the same number of rows, and a column for each factor. A vector counts as one column.
    kind
        Let P and Q project on the two spaces. ``"normalised"`` is ``sqrt(1 - tr(PQ) / max(rank a, rank b))``, which
        is 0 for equal spaces and 1 for orthogonal ones, as in (32) of Chen, Giannerini, Goracci and Trapani.
        ``"frobenius"`` is ``‖P - Q‖``, as in (5.1) of Jiang, Li and Gao.

    Examples
    --------
    >>> round(bmf.estimators.subspace_distance([1, 2], [-2, -4]), 3)
    0.0
    >>> round(bmf.estimators.subspace_distance([1, 0], [1, 1]), 3)
    0.707
    """
    check_choice("kind", kind, ("normalised", "frobenius"))
    a, b = _as_loadings("a", a), _as_loadings("b", b)
    if len(a) != len(b):
        raise ValueError(f"a and b must have the same number of rows; got {len(a)} and {len(b)}.")
    narrow, wide = sorted((linalg.orth(a), linalg.orth(b)), key=lambda basis: basis.shape[1])
    # Through the residual, since 1 - tr(PQ)/k would lose half the digits of a small distance.
    outside = np.sum(residual_of(narrow, wide) ** 2)
    if kind == "normalised":
        return float(np.sqrt(min(outside / wide.shape[1], 1)))
    return float(np.sqrt(outside + np.sum(residual_of(wide, narrow) ** 2)))


def varimax(
    loadings: npt.ArrayLike,
) -> tuple[Float[np.ndarray, "series factor"], Float[np.ndarray, "factor factor"]]:
    """Rotate loadings so that each factor has a few large ones, which makes the factors easier to name.

    The rotation maximises the variance of the squared loadings, without Kaiser's normalisation of the rows. The
    result is the pair of arrays ``(rotated, rotation)``, where ``rotated = loadings @ rotation`` and the rotation is
    orthogonal. The columns come in falling order of their sums of fourth powers, each with a positive sum of cubes.

    Parameters
    ----------
    loadings
        A matrix with a column for each factor, such as an estimate's ``row_loadings``.

    Examples
    --------
    >>> rotated, rotation = bmf.estimators.varimax([[2, 2], [1, -1]])
    >>> np.abs(rotated).round(2).tolist()
    [[2.83, 0.0], [0.0, 1.41]]
    """
    matrix = _as_loadings("loadings", loadings)
    rotated = matrix / np.abs(matrix).max()
    rank = matrix.shape[1]
    rotation = np.eye(rank)
    # Plane by plane the best angle is known exactly, so a symmetric start is no trap.
    for _ in range(500):
        largest = 0.0
        for pair in map(list, zip(*np.triu_indices(rank, 1), strict=True)):
            squares = (rotated[:, pair] @ [1, 1j]) ** 2
            spread = np.sum((squares - squares.mean()) ** 2)
            angle = np.angle(spread) / 4 if abs(spread) > 1e-14 else 0.0
            turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
            rotated[:, pair], rotation[:, pair] = rotated[:, pair] @ turn, rotation[:, pair] @ turn
            largest = max(largest, abs(angle))
        if largest < 1e-10:
            break
    order = np.argsort(-(rotated**4).sum(axis=0))
    rotation = (rotation * np.where((rotated**3).sum(axis=0) < 0, -1, 1))[:, order]
    return matrix @ rotation, rotation
