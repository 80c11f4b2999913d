"""What each block has found in its own series, and how that is pooled so that their anchors are the parts of one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesmf.auto.links import ceilings
from bayesmf.data import additive_fit
from bayesmf.models.anchor import Anchor, Structures
from bayesmf.models.inputs import Inputs
from bayesmf.models.observations.events import Events
from bayesmf.models.observations.scaling import Scaling


class Findings(NamedTuple):
    """Of one block's inputs. Tables are (row, col)."""

    events: Events  # at their places in the whole panel
    unobserved: np.ndarray
    constants: np.ndarray
    # For each label of the other side, the mean over the block; NaN without data.
    log_scales: np.ndarray
    levels: np.ndarray
    largest: np.ndarray  # of each column's transformed values
    spreads: np.ndarray  # of the regressors that differ by series

    @classmethod
    def of(cls, inputs: Inputs, side: int, first: int) -> "Findings":
        scaling, term = inputs.anchor.scaling, inputs.anchor.series_exog
        moving = ~scaling.unobserved & np.isnan(scaling.constants)
        rows, cols = additive_fit(np.where(moving, scaling.centre / _unit_of_levels(scaling), np.nan))
        tables = np.log(np.outer(scaling.row_scale, scaling.col_scale)), rows[:, None] + cols
        log_scales, levels = (np.where(moving.any(side), own.mean(side), np.nan) for own in tables)
        return cls(
            inputs.events._replace(cells=inputs.events.cells + first * (np.arange(3) == 1 + side)),
            scaling.unobserved,
            scaling.constants,
            log_scales,
            levels,
            np.fmax.reduce(scaling.measurement.forward(inputs.y), (0, 1), initial=0.0),
            term.spreads if term else np.zeros(0),
        )


class Pooled(NamedTuple):
    structures: Structures | None
    side: int
    block_scales: np.ndarray  # the geometric mean over each block's labels
    other_scales: np.ndarray
    # (block, label of the other side): how far a level that the block lacks lies from its usual one. Else NaN.
    shifts: np.ndarray
    largest: np.ndarray | None  # of each column, unless every block has its columns whole
    spreads: np.ndarray

    @classmethod
    def of(cls, findings: list[Findings], sample: Anchor, side: int) -> "Pooled":
        scales = map(np.exp, additive_fit(np.array([own.log_scales for own in findings])))
        blocks, others = additive_fit(levels := np.array([own.levels for own in findings]))
        shifts = np.where(np.isnan(levels), (blocks - np.nanmean(levels, 1))[:, None] + others, np.nan)
        largest = None if side else np.max([own.largest for own in findings], 0)
        squares = np.ma.masked_invalid([own.spreads**2 for own in findings]).mean(0)
        spreads = np.sqrt(np.ma.filled(squares, np.inf))
        return cls(sample.structures, side, next(scales), next(scales), shifts, largest, spreads)

    def applied(self, inputs: Inputs, number: int) -> Inputs:
        anchor = replace(inputs.anchor, structures=self.structures)
        if len(self.block_scales) == 1:
            return replace(inputs, anchor=anchor)
        scaling, term = self._scaling(anchor.scaling, number), anchor.series_exog
        if self.largest is not None:
            seen = np.isfinite(scaling.cleaned(inputs.y, inputs.events))
            scaling = replace(scaling, links=scaling.links | ceilings(scaling, seen, self.largest))
        if term is not None:  # each regressor's effect stays as it is
            typical = np.median((self.block_scales, self.other_scales)[self.side])
            unit = np.where(scaling.is_plain, scaling.row_scale[:, None], typical) * scaling.col_scale
            ratios = np.divide(
                self.spreads, term.spreads, out=np.zeros(len(term.spreads)), where=np.isfinite(term.spreads)
            )
            estimates = term.estimates * term.unit / unit * ratios[:, None, None]
            term = replace(term, unit=unit, spreads=self.spreads, estimates=estimates)
        return replace(inputs, anchor=replace(anchor, scaling=scaling, series_exog=term))

    def _scaling(self, old: Scaling, number: int) -> Scaling:
        """In common units. Each series keeps its scale and level, unless only other blocks have data on its label."""
        sides, own = [self.other_scales] * 2, (old.row_scale, old.col_scale)[self.side]
        sides[self.side] = own * self.block_scales[number] / np.exp(np.log(own).mean())
        shifts = np.expand_dims(self.shifts[number], self.side)
        unknown = old.unobserved & ~np.isnan(shifts)
        own_scale = np.where(unknown, old.own_scale, old.scale / np.outer(*sides))
        new = replace(old, row_scale=sides[0], col_scale=sides[1], own_scale=own_scale)
        centre = (old.centre / _unit_of_levels(old) + shifts) * _unit_of_levels(new)
        return replace(
            new,
            centre=np.where(unknown, centre, old.centre),
            spread=np.where(unknown & ~old.is_plain, old.spread * old.scale / new.scale, old.spread),
        )


def _unit_of_levels(scaling: Scaling) -> np.ndarray:
    """That in which `learn_scaling` takes a level as the sum of its row's and its column's."""
    return np.where(scaling.is_plain, np.outer(scaling.row_scale, scaling.col_scale), 1.0)
