"""Putting the blocks' records together into the record that one process would hold."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.cluster.store import Store, read_block
from bayesmf.data.checks import describe_bytes, describe_size
from bayesmf.inference.settings import MOST_DRAW_BYTES
from bayesmf.models.anchor import Anchor
from bayesmf.models.observations.measurement import by_position
from bayesmf.models.observations.scaling import Scaling
from bayesmf.models.observations.series_exog import SeriesExog
from bayesmf.models.plan import Draws
from bayesmf.results.record import InnovationsRecord, Record, of_its_kind
from bayesmf.statespace.correlation import CorrelationMatrix, Correlations

MOST_CELLS = 25_000_000


def gathered(store: Store, remedy: str) -> Record:
    outline, side = store.contents.outline, store.part.side
    size = sum(path.stat().st_size for path in store.files if path.exists())
    if outline.y.size > MOST_CELLS or size > MOST_DRAW_BYTES:
        raise MemoryError(
            f"This needs the whole fit in one process, but its panel has {describe_size(outline.y.shape)} and its "
            f"blocks take {describe_bytes(size)}. The limits are {MOST_CELLS:,} cells and "
            f"{describe_bytes(int(MOST_DRAW_BYTES))}. {remedy}"
        )
    blocks = list(map(read_block, store.files))
    y = xr.DataArray(np.concatenate([own.y for own in blocks], 1 + side), outline.y.coords, outline.y.dims)
    exog = pd.concat([own.exog for own in blocks], axis=1)
    exog = exog.loc[:, ~exog.columns.duplicated()]
    anchor = _anchor([own.anchor for own in blocks], store)
    posterior = outline.posterior._replace(draws=_draws(blocks, store), directions=anchor.directions)
    return of_its_kind(replace(outline, y=y, exog=exog, anchor=anchor, posterior=posterior, part=None))


def joined_correlations(parts: Sequence[Correlations], side: int) -> Correlations:
    sides = list(parts[0])
    sides[side] = CorrelationMatrix(
        *(np.concatenate([own[side][field] for own in parts], 1) for field in (0, 1))
    )
    return Correlations(*sides)


def _draws(blocks: list[InnovationsRecord], store: Store) -> Draws:
    side, shape, first = store.part.side, store.contents.outline.y.shape[1:], blocks[0].draws
    places = [
        np.arange(np.prod(shape)).reshape(shape).take(range(own.start, own.stop), side).ravel()
        for own in store.spans
    ]

    def in_order(parts: list[np.ndarray], keys: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(parts, -1)[..., np.argsort(np.concatenate(keys), kind="stable")]

    draws, plans = [own.draws for own in blocks], [own.plan for own in blocks]
    coefficients = [
        own.effects[:, : plan.coefficients.size].reshape(len(own.effects), *plan.coefficients.shape)
        for own, plan in zip(draws, plans, strict=True)
    ]
    jumps = [own.effects[:, plan.coefficients.size :] for own, plan in zip(draws, plans, strict=True)]
    jump_keys = [
        own.events.cells[own.events.is_jump, 0] * np.prod(shape)
        + series[own.plan.effects.series[own.plan.coefficients.size :]]
        for own, series in zip(blocks, places, strict=True)
    ]
    return first._replace(
        setting=in_order([own.setting for own in draws], places),
        scales=first.scales._replace(
            log_noise_scale=in_order([own.scales.log_noise_scale for own in draws], places)
        ),
        correlations=joined_correlations([own.correlations for own in draws], side),
        gaps=in_order(
            [own.gaps for own in draws],
            [series[plan.gaps.series] for plan, series in zip(plans, places, strict=True)],
        ),
        effects=np.hstack(
            [in_order(coefficients, places).reshape(len(first.effects), -1), in_order(jumps, jump_keys)]
        ),
    )


def _anchor(anchors: list[Anchor], store: Store) -> Anchor:
    side, first, outline = store.part.side, anchors[0], store.contents.outline
    name, axes, borrowed = ("row", "col")[side], first.directions["factors"], None
    axes = axes._replace(
        **{name: np.concatenate([getattr(own.directions["factors"], name) for own in anchors])}
    )
    if any(own.borrowed is not None for own in anchors):
        count = len(first.regressors.kinds)
        parts = [
            np.zeros((count, *own.scaling.scale.shape)) if own.borrowed is None else own.borrowed
            for own in anchors
        ]
        borrowed = np.concatenate(parts, 1 + side)
    return replace(
        first,
        scaling=_scaling([own.scaling for own in anchors], store),
        directions={"factors": axes},
        labels=outline.anchor.labels,
        series_exog=first.series_exog
        and _series_exog([cast(SeriesExog, own.series_exog) for own in anchors], side),
        borrowed=borrowed,
    )


def _scaling(parts: list[Scaling], store: Store) -> Scaling:
    side, outline = store.part.side, store.contents.outline
    tables = {
        name: np.concatenate([getattr(own, name) for own in parts], side)
        for name in ("centre", "spread", "unobserved", "constants", "own_scale")
    }
    name = ("row_scale", "col_scale")[side]
    tables[name] = np.concatenate([getattr(own, name) for own in parts])
    links = {
        (row + span.start * (side == 0), col + span.start * (side == 1)): link
        for own, span in zip(parts, store.spans, strict=True)
        for (row, col), link in own.links.items()
    }
    transform = by_position("transform", outline.model.transform, outline.y)
    return replace(parts[0], transform=transform, links=dict(sorted(links.items())), **tables)  # type: ignore[arg-type]


def _series_exog(parts: list[SeriesExog], side: int) -> SeriesExog:
    """Each block counts its own columns first, and then the holidays, which all share."""
    columns = pd.Index(dict.fromkeys(name for own in parts for name in own.columns))
    later = len(columns) + np.arange(len(parts[0].centres) - len(parts[0].columns))
    centres, places = np.zeros(len(columns) + len(later)), list[np.ndarray]()
    for own in parts[::-1]:
        positions = np.r_[columns.get_indexer(pd.Index(own.columns)), later]
        centres[positions] = own.centres
        places.insert(0, positions[own.places])
    return replace(
        parts[0],
        columns=tuple(columns),
        places=np.concatenate(places, 1 + side),
        centres=centres,
        unit=np.concatenate([own.unit for own in parts], side),
        estimates=np.concatenate([own.estimates for own in parts], 1 + side),
    )
