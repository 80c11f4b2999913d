"""Drawing the noise in the gaps of its spans. ``gaps`` are from `gap_cells`.

In a lane the gaps form a chain that is no wider than the noise's band.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bayesmf.runtime.batches import AnyArray, Tree
from bayesmf.statespace.lags import materialise, shift, widen
from bayesmf.statespace.noise import CellBand, Cells, levinson, multiply
from bayesmf.statespace.pattern import Pattern
from bayesmf.statespace.spans import standardised


def fill_gaps(band: CellBand, values: Cells, gaps: AnyArray, normals: Array) -> Cells:
    """Draw the noise in the gaps given the rest. ``band`` is the span's; ``values`` is zero in gaps."""
    (time, series), (linked, distance) = gaps, _links(gaps, len(band) - 1)
    linear = -materialise(multiply(band, values))
    cell = jnp.where(linked, (distance * len(values) + time + distance) * values.shape[1] + series, 0)
    entries = band.reshape(-1).at[materialise(cell)].get(mode="promise_in_bounds")
    return values + _draw(entries, linked, linear[time, series], gaps, normals, values)


def fill_gaps_by_filter(
    pacf: Array,
    scale: Array,
    pattern: Pattern,
    weights: Cells | float,
    values: Cells,
    gaps: AnyArray,
    normals: Array,
) -> Cells:
    """As `fill_gaps`, but it works out the precision at the gaps alone, and draws within aggregates too."""
    innovations = standardised(pacf, scale, pattern, weights, values)
    return values + gap_change(pacf, scale, pattern, weights, innovations, gaps, normals)


def gap_change(
    pacf: Array,
    scale: Array,
    pattern: Pattern,
    weights: Cells | float,
    innovations: Cells,
    gaps: AnyArray,
    normals: Array,
) -> Cells:
    """A draw of the change in the noise that the data allow, where the standardised ``innovations`` are its own.

    With zeros for ``normals``, it is the change that makes those innovations smallest.
    """
    (time, series), (polynomial, precision), aggregates = gaps, levinson(pacf), pattern.aggregates
    lags = len(pacf) + (aggregates is not None)
    ahead, polynomial = np.arange(lags + 1)[:, None, None], widen(polynomial.swapaxes(0, 1), lags + 1)
    cells = jnp.minimum(time + ahead, len(innovations) - 1), series
    order, inside = jnp.asarray(pattern.order)[cells], (series >= 0) & (time + ahead < len(innovations))
    roots = jnp.sqrt(jnp.asarray(weights * pattern.span)[cells] * precision[order, series]) / scale[series]
    own = polynomial[ahead, order, series]
    if aggregates is not None:
        own -= jnp.asarray(aggregates.paired)[time, series] * shift(polynomial, 1)[ahead, order, series]
    # How a gap enters the standardised innovation so many periods later.
    entries = materialise(inside * roots * own)
    linear = -(entries * innovations[cells]).sum(0)
    linked, distance = _links(gaps, lags)
    own = jnp.take_along_axis(widen(entries, 2 * lags + 1)[None], distance[:, None] + ahead, 1, mode="clip")
    products = (own.swapaxes(1, 2) * shift(entries.swapaxes(0, 1), -np.arange(lags + 1))).sum(2)
    change = _draw(products, linked, linear, gaps, normals, innovations)
    return change if aggregates is None else aggregates.transfer(change)


def _links(gaps: AnyArray, lags: int) -> tuple[Array, Array]:
    """(d, gap, lane): whether a gap is linked to the one d places on in its lane, and by how many periods."""
    (time, series), later = gaps, -np.arange(lags + 1)
    later_time, later_series = materialise((shift(time, later), shift(series + 1, later) - 1))
    linked = (series >= 0) & (series == later_series) & (later_time - time <= lags)
    return linked, jnp.where(linked, later_time - time, 0)


def _draw(entries: Array, linked: Array, linear: Array, gaps: AnyArray, normals: Array, like: Cells) -> Cells:
    """From the precision's ``entries`` at the links, and the linear term at the gaps."""
    (time, series), on_diagonal = gaps, np.arange(len(entries))[:, None, None] == 0
    chains, real = jnp.where(linked, entries, on_diagonal).swapaxes(0, 1), series >= 0
    return jnp.zeros_like(like).at[time, series].add(_draw_chains(chains, linear * real, normals) * real)


def _draw_chains(columns: Array, linear: Array, normals: Array) -> Array:
    """A banded Cholesky draw in every lane at once. ``columns[k, d]`` is entry (k + d, k) of the precisions."""
    width = columns.shape[1]
    ahead = np.add.outer(np.arange(1, width), np.arange(width))

    def forward(carry: tuple[Array, Array], own: tuple) -> tuple[tuple, Tree]:
        # What the earlier columns have taken from the next ones, and from their linear terms.
        taken, carried = (widen(part, width) for part in carry)
        column = own[0] - taken[0]
        root = column / jnp.sqrt(column[0])
        whitened = (own[1] - carried[0]) / root[0]
        taken = taken[1:] + root[1:, None] * widen(root, 2 * width)[ahead]
        return (taken, carried[1:] + root[1:] * whitened), (root, whitened)

    def backward(later: Array, own: tuple) -> tuple[Array, Array]:
        root, right = own
        value = (right - (root[1:] * later).sum(0)) / root[0]
        return jnp.concatenate([value[None], later])[:-1], value

    empty = jnp.zeros_like(columns[0, 1:])
    _, (roots, whitened) = lax.scan(forward, (empty[:, None] * columns[0], empty), (columns, linear))
    return lax.scan(backward, empty, (roots, whitened + normals), reverse=True)[1]
