"""A fit as plain data."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import jax
import numpy as np
from scipy.sparse import csr_array

from bayesmf.data.arguments import check_count
from bayesmf.inference.levels.stacking import resampled_positions
from bayesmf.inference.levels.warm import LastDraw
from bayesmf.inference.settings import Posterior, Settings
from bayesmf.models.components.own_dynamics import DRIFT
from bayesmf.models.components.spikes import without_spikes
from bayesmf.models.components.volatility import covariates_ahead
from bayesmf.models.inputs import Inputs
from bayesmf.models.parameters import State
from bayesmf.models.plan import Draws, Plan, design_over, effects_over, plan_of
from bayesmf.runtime.batches import BATCH_ENTRIES, Own, evenly_spaced, in_batches, take
from bayesmf.statespace.filters import Filters, filters_of
from bayesmf.statespace.system import Start, System
from bayesmf.statespace.unknowns import Effects

# A later fit's chains choose their starts among so many draws.
STARTING_DRAWS = 20
# The blocks of a split panel share random numbers, so they must cut the draws into batches of one size.
BLOCK_BATCH = 20


@dataclass(frozen=True, eq=False)
class Record(Inputs):
    """The inputs, with the engine's settings and its draws. It is what a saved file holds."""

    settings: Settings
    posterior: Posterior

    @property
    def draws(self) -> State:
        return self.posterior.draws

    @property
    def count(self) -> int:
        """Of the draws."""
        return len(self.draws.path)

    @property
    def stacked_draws(self) -> State:
        """For predicting. If the chains were stacked they repeat some draws, so no diagnostic may read them."""
        return self.resampled(self.draws)

    def resampled(self, draws: Own) -> Own:
        """``draws``, which are in the order of the fit's own, in proportion to the weights of any modes."""
        report = self.posterior.report
        if "mode_weights" not in report:
            return draws
        return take(draws, resampled_positions(report["chain_modes"], report["mode_weights"], self.count))

    @property
    def event_sizes(self) -> dict[tuple[int, ...], np.ndarray]:
        """By cell, the draws of each event's size after the transform, where the engine draws it."""
        return {}

    def with_draws(self, draws: State | Draws) -> "Record":
        return replace(self, posterior=self.posterior._replace(draws=draws))

    @cached_property
    def draws_without_spikes(self) -> State:
        """For describing the factors. They cannot predict, as part of their noise is gone."""
        return without_spikes(self.draws, self.model)

    def thinned(self, draws: int) -> Self:
        """With about so many draws in all, evenly spaced in each chain."""
        posterior = self.posterior
        length = len(posterior.draws.path) // posterior.chains
        count = min(-(-check_count("draws", draws, 1) // posterior.chains), length)
        within = evenly_spaced(count, length)
        which = (within + length * np.arange(posterior.chains)[:, None]).reshape(-1)
        stats = {name: values[:, within] for name, values in posterior.sample_stats.items()}
        return replace(
            self, posterior=posterior._replace(draws=take(posterior.draws, which), sample_stats=stats)
        )

    def last_draw(self) -> LastDraw:
        """If the chains were stacked, that of the mode with the most weight."""
        report, last = self.posterior.report, -1
        if "mode_weights" in report:
            chain = np.flatnonzero(report["chain_modes"] == report["mode_weights"].argmax())[-1]
            last += (chain + 1) * len(self.draws.path) // self.posterior.chains
        return LastDraw(self.model, self.anchor, jax.tree.map(np.array, take(self.draws.parameters, last)))


@dataclass(frozen=True, eq=False)
class InnovationsRecord(Record):
    """With what several answers work out from a fit with factors in the innovations."""

    @property
    def draws(self) -> Draws:  # type: ignore[override]
        return self.posterior.draws

    @property
    def draws_without_spikes(self) -> Draws:  # type: ignore[override]
        return self.draws

    @cached_property
    def plan(self) -> Plan:
        return plan_of(self)

    @cached_property
    def past(self) -> tuple[Filters, np.ndarray]:
        """The filters of the periods with data, and the covariance of the state after them."""
        return filters_of(self.plan.systems, self.plan.design)

    @cached_property
    def coefficient_roots(self) -> np.ndarray:
        """For each setting, of the covariance of the last drift, season and regressors' coefficients.

        They are symmetric, so that the same normals move the same coefficient under any setting.
        """
        values, vectors = np.linalg.eigh(self.past[1][:, DRIFT:, DRIFT:])
        return vectors * np.sqrt(np.maximum(values, 0))[:, None] @ vectors.mT

    @cached_property
    def event_sizes(self) -> dict[tuple[int, ...], np.ndarray]:
        plan, draws, (which, published) = self.plan, self.draws, self.plan.outlier_gaps
        outliers = plan.gaps.times[which], *np.divmod(plan.gaps.series[which], plan.shape[1])
        cells = np.vstack([np.column_stack(outliers), self.events.cells[self.events.is_jump]])
        jumps = plan.split_effects(draws.effects)[1]
        sizes = np.hstack([published - draws.gaps[:, which], jumps]) * self.anchor.scaling.scale[*cells.T[1:]]
        return dict(zip(map(tuple, cells.tolist()), sizes.T, strict=True))

    @cached_property
    def effects(self) -> Effects:
        """Those of the plan, in the gaps too."""
        return effects_over(self, self.exog.to_numpy()[: self.plan.periods])

    def filters_over(self, exog: np.ndarray, start: int) -> Filters:
        """From period ``start`` to the end of ``exog``, which begins with the panel."""
        (past, covariance), design = self.past, design_over(self, exog)
        if len(design) == len(past.design):
            return past.during(slice(start, None))
        ahead = filters_of(self.plan.systems, design[len(past.design) :], covariance)[0]
        kept = min(start, len(past.design))
        both = zip(past.during(slice(kept, None))[1:], ahead[1:], strict=True)
        return Filters(past.persistence, *map(np.concatenate, both)).during(slice(start - kept, None))

    def systems(self, exog: np.ndarray, start: int) -> Callable[[Draws], System]:
        """The system of any draws, from period ``start`` to the end of ``exog``."""
        (past, memory), filters = self.plan.volatility, self.filters_over(exog, start)
        covariates = np.concatenate([past, covariates_ahead(memory, len(exog) - self.plan.periods)], 2)[
            ..., start:
        ]
        return lambda draws: draws.system(self.plan.ranks, filters, covariates, start)

    def start(self, draws: Draws) -> Start:
        """After the last period with data."""
        return Start(self.final_states(draws), np.hstack([draws.path[..., -1], draws.last_mean])[..., None])

    def in_batches(
        self, which: np.ndarray | slice, entries: int, task: Callable[[Draws, int], np.ndarray]
    ) -> np.ndarray:
        """``task`` takes some draws and the position of the first. It works on so many ``entries`` for each."""
        positions, plan = np.arange(self.count)[which], self.plan
        entries = max(entries, (len(plan.values) + len(plan.gaps)) * plan.design.shape[1])
        entries = BATCH_ENTRIES // BLOCK_BATCH if self.part else entries
        plan.final_states, plan.volatility  # noqa: B018 (before the threads, or each would work them out)
        return in_batches(
            len(positions), entries, lambda own: task(self.draws.some(positions[own]), own.start)
        )

    def final_states(self, draws: Draws) -> np.ndarray:
        """(draw, series, state): what each series' filter expects after the last period with data."""
        plan, gaps = self.plan, self.plan.gaps
        states = plan.final_states[draws.setting, np.arange(len(plan.values))]
        if len(gaps):
            moves = plan.of_gaps(plan.final_states, draws.setting, slice(None)) * draws.gaps[..., None]
            members = csr_array(
                (np.ones(len(gaps)), (gaps.series, np.arange(len(gaps)))), (len(plan.values), len(gaps))
            )
            states += np.stack([members @ own for own in moves])
        for own in plan.effects.rounds:
            lines = plan.of_effects(plan.final_states, draws.setting, own)
            states[:, plan.effects.series[own]] += draws.effects[:, own, None] * lines
        return states

    def completed(self, series: int, which: np.ndarray | slice) -> np.ndarray:
        """(time, draw): one series, with its gaps as they were drawn."""
        gaps, own = self.plan.gaps, self.plan.gaps.of_series(series)
        coordinates, paired = self.draws.gaps[which, own].T, gaps.paired[own]
        values = np.repeat(self.plan.values[series, :, None], coordinates.shape[1], 1)
        values[gaps.times[own]] += coordinates
        values[gaps.ends[own][paired]] -= coordinates[paired]
        if len(self.plan.effects.series):
            whole, seen = (
                each.of_series(series, self.draws.effects[which])
                for each in (self.effects, self.plan.effects)
            )
            values += (whole - seen).T
        return values

    def innovations(self, draws: Draws) -> np.ndarray:
        """Z (draw, series, time). It is zero for a series with no data."""
        errors = self.past[0].whiten(draws.setting, self.plan.completed(draws))
        return errors[..., 1:] * draws.multipliers(self.plan.volatility[0])

    def last_draw(self) -> LastDraw:
        some = self.draws.some(evenly_spaced(STARTING_DRAWS, self.count))
        return LastDraw(self.model, self.anchor, None, some.correlations)

    def __getstate__(self) -> dict[str, object]:
        return {item.name: getattr(self, item.name) for item in fields(self)}


def of_its_kind(record: Record) -> Record:
    if record.model.factors_in != "innovations":
        return record
    return InnovationsRecord(**{item.name: getattr(record, item.name) for item in fields(record)})
