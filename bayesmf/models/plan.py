"""The model with factors in the innovations, as the arrays that every engine and every answer starts from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesmf.core.parameters import by_series
from bayesmf.models.components import volatility
from bayesmf.models.components.own_dynamics import design_of, systems_of
from bayesmf.models.components.scales import ScalePrior
from bayesmf.models.inputs import Inputs
from bayesmf.models.observations.gaps import Gaps, Pattern, bridged, patterns_of
from bayesmf.runtime.batches import take
from bayesmf.statespace.innovations import Filtered, Systems, run_filters

# Of a series' first value about its mean, in multiples of its standard deviation.
FIRST_VALUE_SD = 2.0
# A late series' slope is judged as if it had stood still for so many more periods.
STILL_PERIODS = 10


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
    def gaps(self) -> Gaps:
        return Gaps(~self.published & ~self.absent[:, None], self.continues)

    @cached_property
    def patterns(self) -> list[Pattern]:
        return patterns_of(self.published, self.continues)

    @cached_property
    def volatility(self) -> tuple[np.ndarray, volatility.Memory]:
        """The covariates (2, series, time), and the memory after them."""
        references = take(self.systems, slice(volatility.REFERENCES))
        errors, sds = np.zeros((2, len(references.noise), *self.values.shape))
        for pattern in self.patterns:
            own = self.given_the_past(references, pattern)
            errors[:, pattern.series], sds[:, pattern.series] = own.errors, own.sds[:, None]
        memory = volatility.Memory.empty(*errors.shape[:2])
        return volatility.covariates_over(memory, errors, sds, self.scored)

    @cached_property
    def final_states(self) -> np.ndarray:
        """Those of `without_gaps`."""
        return self.without_gaps(keep_errors=False).states

    def given_the_past(self, systems: Systems, pattern: Pattern, sums: np.ndarray | None = None) -> Filtered:
        """Each published value's error, given the earlier ones of its series. ``sums`` take the data's place."""
        sums = self.values[pattern.series] * self.widths[pattern.series, None] if sums is None else sums
        return run_filters(systems, self.design, sums, pattern.seen, pattern.continues)

    def without_gaps(self, keep_errors: bool = True) -> Filtered:
        """Every filter on the bridged series, and then on a unit impulse in each period of the gaps.

        Filters are linear, so these give the errors and the states for any values of the gaps.
        """
        impulses = self.gaps.periods[:, None] == np.arange(self.periods)
        filtered = run_filters(
            self.systems, self.design, np.vstack([self.values, impulses]), None, None, keep_errors
        )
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


def plan_of(inputs: Inputs) -> Plan:
    model, anchor, scaling = inputs.model, inputs.anchor, inputs.anchor.scaling
    assert anchor.structures is not None
    scaled = scaling.encode(inputs.y)
    scaled = scaled[: np.flatnonzero(~np.isnan(scaled).all((1, 2)))[-1] + 1]
    spread, continues = scaling.measurement.spread(scaled)
    priors, values, published = (
        model.priors,
        bridged(by_series(spread).T),
        by_series(~np.isnan(scaled)).T.copy(),
    )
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
            np.log(priors.noise_scale), priors.noise_log_sd, bool(model.volatility), model.errors != "normal"
        ),
    )


def _unseen_change(values: np.ndarray, published: np.ndarray, fitted: int) -> np.ndarray:
    """Twice what each series would have moved before it starts, at its later pace. Its mean knows nothing of that."""
    values, published = values[:, :fitted], published[:, :fitted]
    first = published.argmax(1)
    return 2 * first * np.abs(values[:, -1] - values[:, 0]) / (values.shape[1] - first + STILL_PERIODS)


def design_over(inputs: Inputs, exog: np.ndarray) -> np.ndarray:
    """For as many periods as ``exog`` has."""
    return design_of(inputs.anchor.regressors.matrix(exog, inputs.y.get_index(inputs.y.dims[0])))
