"""The model with factors in the innovations, as the arrays that every engine and every answer starts from."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from bayesmf.models.components import volatility
from bayesmf.models.components.factor_innovations import FactorInnovations
from bayesmf.models.components.factors import FactorDynamics
from bayesmf.models.components.own_dynamics import design_of, systems_of
from bayesmf.models.components.scales import ScalePrior, Scales
from bayesmf.models.inputs import Inputs, periods_with_data
from bayesmf.models.observations.events import WIDTHS, Events
from bayesmf.models.observations.gaps import bridged, errors_given_the_past, in_groups
from bayesmf.models.priors import innovations_log_sd
from bayesmf.runtime.batches import AnyArray, take
from bayesmf.runtime.split import WHOLE, Split
from bayesmf.statespace.correlation import Correlations
from bayesmf.statespace.filters import ChosenFilters, Filtered, Filters, Systems, run_filters
from bayesmf.statespace.linalg import array_library, by_series
from bayesmf.statespace.system import System
from bayesmf.statespace.unknowns import Effects, Gaps

# Of a series' first value about its mean, in multiples of its standard deviation.
FIRST_VALUE_SD = 2.0
# A late series' slope is judged as if it had stood still for so many more periods.
STILL_PERIODS = 10
# A link that is learnt from fewer values above zero makes each of them seem to lower the later volatility.
FEWEST_EVENTS = 12


@dataclass(frozen=True, eq=False)
class Plan:
    """Tables are (series, time), in scaled units, and end with the last period that has data.

    The first period sets each series' level, so innovations, factors and the like have one period less.
    """

    shape: tuple[int, int]
    values: np.ndarray  # with the gaps bridged, and each published mean in all the periods of its span
    published: np.ndarray
    continues: np.ndarray  # whether the cell is in one published sum or mean with the next
    widths: np.ndarray  # (series,): the periods in such a sum
    first_sd: np.ndarray  # (series,)
    design: np.ndarray
    systems: Systems
    ranks: tuple[int, int]
    prior: ScalePrior
    linked: np.ndarray  # the series that have latent values
    bounds: np.ndarray  # (2, linked series, time): of their latent values less the ``values``
    # The errors of the estimates that were taken off the ``values``. The jumps come last. They leave the gaps alone,
    # whose draws would otherwise hold them in place.
    effects: Effects
    coefficients: np.ndarray  # (regressor, series): the estimates for the series' own regressors
    units: np.ndarray  # (series,): of those, in scaled units
    jumps: np.ndarray  # the estimates of their sizes
    outliers: np.ndarray  # (series, time): what is published less the ``values``; NaN in other cells
    rare: np.ndarray  # the linked series that are nearly always zero. Their volatility is constant
    split: Split = WHOLE  # a block of a split panel has a plan of its own series

    @property
    def periods(self) -> int:
        return self.values.shape[1]

    @property
    def count(self) -> int:
        """Of the settings."""
        return len(self.systems.noise)

    @cached_property
    def absent(self) -> np.ndarray:
        """The series that are constant or never observed."""
        return self.published.sum(1) == 0

    @cached_property
    def scored(self) -> np.ndarray:
        """The published values that follow another."""
        return self.published & (self.published.cumsum(1) > 1)

    @cached_property
    def bounded(self) -> np.ndarray:
        """(linked series, time): the cells after the first period whose latent value is not known exactly."""
        return (self.bounds[0] < self.bounds[1]) & (np.arange(self.periods) > 0)

    @cached_property
    def gaps(self) -> Gaps:
        return Gaps(~self.published & ~self.absent[:, None], self.continues)

    @cached_property
    def outlier_gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates of the gaps that stand for outliers, and the values at which those would be none."""
        published = self.outliers[self.gaps.series, self.gaps.times]
        return np.flatnonzero(~np.isnan(published)), published[~np.isnan(published)]

    @cached_property
    def volatility(self) -> tuple[np.ndarray, volatility.Memory]:
        """The covariates (2, series, time), and the memory after them."""
        references = take(self.systems, slice(volatility.REFERENCES))
        errors, sds = np.empty((2, len(references.noise), *self.values.shape), np.float32)
        for own in in_groups(np.arange(len(self.values)), errors[:, 0].size):
            errors[:, own], sds[:, own] = self.given_the_past(references, own)
        memory = volatility.Memory.empty(*errors.shape[:2])
        still = volatility.standing_still(self.values, self.scored)
        still[self.linked] &= np.ptp(self.bounds, axis=0) < volatility.USUAL  # small counts repeat by chance
        # A new series' first values may be equal by chance.
        seen = self.scored & (still | ((self.values != self.values[:, :1]).cumsum(1) > 0))
        seen[self.rare] = False
        return volatility.covariates_over(memory, errors, sds, seen, still)

    @cached_property
    def final_states(self) -> np.ndarray:
        """Those of `without_gaps`."""
        return self.without_gaps(keep_errors=False).states

    def given_the_past(
        self, systems: Systems, series: np.ndarray, sums: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each published value's error and its sd, given its series' earlier ones. ``sums`` take the data's place."""
        sums = self.values[series] * self.widths[series, None] if sums is None else sums
        return errors_given_the_past(
            systems, self.design, sums, self.published[series], self.continues[series]
        )

    def without_gaps(self, keep_errors: bool = True) -> Filtered:
        """Every filter on the bridged series, on a unit impulse in each period of the gaps, and on the effects' traces.

        Filters are linear, so these give the errors and the states for any values of the gaps and the effects.
        """
        impulses = self.gaps.periods[:, None] == np.arange(self.periods)
        lines = np.vstack([self.values, impulses, self.effects.traces])
        filtered = run_filters(self.systems, self.design, lines, None, None, keep_errors)
        vars(self)["final_states"] = filtered.states
        return filtered

    def of_gaps(self, table: np.ndarray, setting: np.ndarray, which: np.ndarray | slice) -> np.ndarray:
        """From a table of `without_gaps`, each coordinate's line under its series' ``setting`` (draw, series)."""
        gaps, first = self.gaps, len(self.values)
        own, paired = setting[:, gaps.series[which]], gaps.paired[which]
        lines = table[own, first + np.searchsorted(gaps.periods, gaps.times[which])].astype(float)
        if paired.any():
            ends = first + np.searchsorted(gaps.periods, gaps.ends[which][paired])
            lines[:, paired] -= table[own[:, paired], ends]
        return lines

    def of_effects(self, table: np.ndarray, setting: np.ndarray, which: np.ndarray | slice) -> np.ndarray:
        """As `of_gaps`. A larger effect leaves less of the series, so the lines are negative."""
        first = len(self.values) + len(self.gaps.periods)
        return -table[setting[:, self.effects.series[which]], first + self.effects.lines[which]]

    def split_effects(self, effects: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The coefficients (…, regressor, series) and the jumps' sizes that these errors (…, effect) stand for."""
        errors = effects[..., : self.coefficients.size].reshape(*effects.shape[:-1], *self.coefficients.shape)
        return self.coefficients + errors / self.units, self.jumps + effects[..., self.coefficients.size :]

    def joined_effects(self, coefficients: AnyArray, jumps: AnyArray) -> AnyArray:
        """The inverse of `split_effects`."""
        errors = ((coefficients - self.coefficients) * self.units).reshape(
            *jumps.shape[:-1], self.coefficients.size
        )
        return array_library(errors).concatenate([errors, jumps - self.jumps], -1)

    def completed(self, draws: "Draws", start: int = 0) -> np.ndarray:
        """(draw, series, time): the values that the filters see, from period ``start`` on."""
        filled = self.values[:, start:] + self.gaps.moves(draws.gaps, start)
        return filled - self.effects.moves(draws.effects, len(self.values), start)


def plan_of(inputs: Inputs, split: Split = WHOLE) -> Plan:
    model, anchor, scaling, events = inputs.model, inputs.anchor, inputs.anchor.scaling, inputs.events
    assert anchor.structures is not None
    jumps, own = events.subset(events.is_jump), anchor.series_exog
    with_outliers = replace(inputs, events=jumps).scaled()
    with_outliers = with_outliers[: periods_with_data(with_outliers, inputs.part)]
    scaled, outliers = (
        events.subset(~events.is_jump).cleaned(with_outliers),
        np.full(with_outliers.shape, np.nan),
    )
    cells = tuple(drawn_outliers(inputs).cells.T)
    outliers[cells] = with_outliers[cells].clip(-WIDTHS[-1], WIDTHS[-1])
    spread, continues = scaling.measurement.spread(scaled)
    priors, values, published = (
        model.priors,
        bridged(by_series(spread).T),
        by_series(~np.isnan(scaled)).T.copy(),
    )
    positive = by_series(inputs.y.to_numpy()[: anchor.regressors.periods] > 0).sum(0)
    return Plan(
        scaled.shape[1:],
        values,
        published,
        by_series(continues).T.copy(),
        np.tile(scaling.measurement.widths, scaled.shape[1]),
        FIRST_VALUE_SD
        * (
            np.maximum(scaling.spread, 1.0).ravel()
            + _unseen_change(values, published, anchor.regressors.periods)
        ),
        design_over(inputs, inputs.exog.to_numpy()[: len(scaled)]),
        systems_of(anchor.structures, anchor.regressors),
        model.ranks["factors"],
        ScalePrior(
            np.log(priors.numbers.noise_scale),
            innovations_log_sd(priors),
            bool(model.volatility),
            model.errors != "normal",
            priors.laws.get("noise_scale"),
        ),
        scaling.linked,
        scaling.bounds(inputs.y, scaled),
        effects_over(inputs, inputs.exog.to_numpy()[: len(scaled)]).within(
            published | by_series(continues | ~np.isnan(outliers)).T
        ),
        by_series(own.estimates) if own else np.zeros((0, len(values))),
        ((own.unit if own else 1.0) / scaling.scale).ravel(),
        jumps.sizes / scaling.scale[*jumps.cells.T[1:]],
        by_series(outliers).T - values,
        scaling.linked[positive[scaling.linked] < FEWEST_EVENTS],
        split,
    )


def drawn_outliers(inputs: Inputs) -> Events:
    """Those that the sampler may find to be none. Closures, and sums and means, are plain gaps."""
    events, widths = inputs.events, inputs.anchor.scaling.measurement.widths
    return events.subset(~events.is_jump & (events.sizes != 0) & (widths[events.cells[:, 2]] == 1))


def effects_over(inputs: Inputs, exog: np.ndarray) -> Effects:
    """For as many periods as ``exog`` has. The first period sets the level, so every trace starts from zero."""
    (times, rows, cols), own = inputs.events.cells[inputs.events.is_jump].T, inputs.anchor.series_exog
    starts, lines = np.unique(times, return_inverse=True)
    series, steps = rows * inputs.y.shape[2] + cols, 1.0 * (np.arange(len(exog)) >= starts[:, None])
    if own is None:
        return Effects(series, lines, steps)
    traces = own.traces(exog, inputs.y.get_index(inputs.y.dims[0]))
    places = by_series(own.places)
    return Effects(
        np.r_[np.indices(places.shape)[1].ravel(), series],
        np.r_[places.ravel(), len(traces) + lines],
        np.vstack([traces - traces[:, :1], steps]),
    )


def _unseen_change(values: np.ndarray, published: np.ndarray, fitted: int) -> np.ndarray:
    """Twice what each series would have moved before it starts, at its later pace. Its mean knows nothing of that."""
    values, published = values[:, :fitted], published[:, :fitted]
    first = published.argmax(1)
    return 2 * first * np.abs(values[:, -1] - values[:, 0]) / (values.shape[1] - first + STILL_PERIODS)


def design_over(inputs: Inputs, exog: np.ndarray) -> np.ndarray:
    """For as many periods as ``exog`` has."""
    return design_of(inputs.anchor.regressors.matrix(exog, inputs.y.get_index(inputs.y.dims[0])))


class Draws(NamedTuple):
    """Each array has the draws on its first axis."""

    setting: np.ndarray  # (series,)
    scales: Scales
    correlations: Correlations
    dynamics: FactorDynamics
    path: np.ndarray  # (factor, time)
    last_mean: np.ndarray  # (factor,)
    precisions: np.ndarray  # (time,)
    gaps: np.ndarray  # (coordinate,)
    effects: np.ndarray  # (effect,)

    def compact(self) -> "Draws":
        """Single precision is far finer than the posterior's spread, and halves a fit's size."""
        large = {
            name: getattr(self, name) for name in ("correlations", "path", "precisions", "gaps", "effects")
        }
        small = jax.tree.map(lambda leaf: leaf.astype(np.float32), large)
        # A view of the last period would hold the whole path of the mean in memory.
        return self._replace(setting=self.setting.astype(np.int16), last_mean=self.last_mean.copy(), **small)

    def some(self, which: np.ndarray | slice | int) -> "Draws":
        """In double precision."""
        return jax.tree.map(lambda leaf: leaf[which].astype(float if leaf.dtype.kind == "f" else int), self)

    def multipliers(self, covariates: np.ndarray) -> np.ndarray:
        """(draw, series, time): what turns the filters' standardised errors into the innovations Z."""
        return np.exp(-self.scales.log_sizes(covariates[..., 1:])) * np.sqrt(self.precisions)[:, None]

    def innovations(self, ranks: tuple[int, int], mean: np.ndarray | float | None = 0.0) -> FactorInnovations:
        """The law of Z."""
        sides = self.correlations
        return FactorInnovations(sides, sides.loadings(ranks), sides.projection(ranks), self.dynamics, mean)

    def system(self, ranks: tuple[int, int], filters: Filters, covariates: np.ndarray, start: int) -> System:
        """From period ``start`` on, as the other arguments are. Periods after the data have a precision of one."""
        sizes, precisions = np.exp(self.scales.log_sizes(covariates)), self.precisions[:, None, start - 1 :]
        sizes[..., : precisions.shape[2]] /= np.sqrt(precisions)
        return System(ChosenFilters(filters, self.setting), sizes, self.innovations(ranks))

    def variances(self, ranks: tuple[int, int]) -> np.ndarray:
        """(draw, series): of Z, with the factors' variances as they were along their path."""
        sides = (side.loadings(rank) for side, rank in zip(self.correlations, ranks, strict=True))
        row, col = ((own[..., None] * own[..., None, :]).reshape(*own.shape[:2], -1) for own in sides)
        excess = self.path @ self.path.mT / self.path.shape[2] - np.eye(self.path.shape[1])
        paired = excess.reshape(-1, *ranks, *ranks).swapaxes(2, 3).reshape(len(row), row.shape[2], -1)
        return 1 + by_series(row @ paired @ col.mT)
