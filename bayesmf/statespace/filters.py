"""Kalman filters for many small systems at once, in the innovations form (Durbin and Koopman 2012, section 4.3).

Each system is a regression whose coefficients follow their own first-order autoregressions:

    y[t] = design[t] · x[t] + noise,    x[t + 1] = persistence * x[t] + disturbance.

Its filter turns a series into one-step errors, and back. The gains depend on which periods are seen but not on the
values, so all series with the same gaps share them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from bayesmf.runtime.batches import take
from bayesmf.runtime.compiling import compiled
from bayesmf.runtime.threads import in_threads
from bayesmf.statespace.pattern import round_length

# Compiled code takes one of these numbers of series, so that few shapes need compiling.
SERIES_AT_ONCE = 1, 32


class Systems(NamedTuple):
    """Each field is (system, state), but for the noise. All but the persistence are variances."""

    persistence: np.ndarray
    initial: np.ndarray
    disturbance: np.ndarray
    noise: np.ndarray


class Filters(NamedTuple):
    """Those of series without gaps. The methods take a system's index for each series, and time on the last axis."""

    persistence: np.ndarray  # (system, state)
    design: np.ndarray  # (time, state)
    gains: np.ndarray  # (time, system, state), of a standardised error
    sds: np.ndarray  # (time, system), of the one-step errors

    def during(self, periods: slice) -> "Filters":
        return Filters(self.persistence, *(own[periods] for own in self[1:]))

    def colour(
        self, system: np.ndarray, errors: np.ndarray, state: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values that have these standardised errors, and the state that is expected after them."""
        persistence, values = self.persistence[system], np.empty(errors.shape)
        current = np.zeros((*errors.shape[:-1], self.design.shape[1])) + state
        for time in range(errors.shape[-1]):
            values[..., time] = current @ self.design[time] + self.sds[time][system] * errors[..., time]
            current += self.gains[time][system] * errors[..., time, None]
            current *= persistence
        return values, current

    def whiten(self, system: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The inverse of `colour`."""
        persistence, errors = self.persistence[system], np.empty(values.shape)
        state = np.zeros((*values.shape[:-1], self.design.shape[1]))
        for time in range(values.shape[-1]):
            errors[..., time] = (values[..., time] - state @ self.design[time]) / self.sds[time][system]
            state += self.gains[time][system] * errors[..., time, None]
            state *= persistence
        return errors


class ChosenFilters(NamedTuple):
    """Each series' filter under each draw, as a piece of the system."""

    filters: Filters
    system: Int[np.ndarray, "draw series"]

    @property
    def memory(self) -> None:
        return None

    def part(self, series: np.ndarray | slice, periods: slice) -> "ChosenFilters":
        return ChosenFilters(self.filters.during(periods), self.system[:, series])

    def whiten(self, values: np.ndarray) -> np.ndarray:
        return self.filters.whiten(self.system, values)

    def colour(self, errors: np.ndarray, state: np.ndarray | float = 0.0) -> np.ndarray:
        return self.filters.colour(self.system, errors, state)[0]

    def colour_transposed(self, weights: np.ndarray) -> np.ndarray:
        persistence, design, gains, sds = self.filters
        persistence, result = persistence[self.system], np.empty(weights.shape)
        later = np.zeros((*weights.shape[:-1], design.shape[1]))
        for time in reversed(range(weights.shape[-1])):
            later *= persistence
            result[..., time] = sds[time][self.system] * weights[..., time] + np.vecdot(
                later, gains[time][self.system]
            )
            later += weights[..., time, None] * design[time]
        return result

    def whiten_transposed(self, weights: np.ndarray) -> np.ndarray:
        persistence, design, gains, sds = self.filters
        persistence, result = persistence[self.system], np.empty(weights.shape)
        later = np.zeros((*weights.shape[:-1], design.shape[1]))
        for time in reversed(range(weights.shape[-1])):
            later *= persistence
            result[..., time] = (weights[..., time] - np.vecdot(later, gains[time][self.system])) / sds[time][
                self.system
            ]
            later += result[..., time, None] * design[time]
        return result


class Filtered(NamedTuple):
    errors: np.ndarray  # (system, series, time): standardised, and zero where nothing is seen
    sds: np.ndarray  # (system, time)
    states: np.ndarray  # (system, series, state): expected in the period after the last


class _Timeline(NamedTuple):
    design: np.ndarray
    seen: np.ndarray
    continues: np.ndarray  # whether the period is summed with the next one before anything is seen
    real: np.ndarray  # false in the periods that pad to a round length


def filters_of(systems: Systems, design: np.ndarray) -> tuple[Filters, np.ndarray]:
    """With the covariance (system, state, state) of the state in the period after the last."""
    timeline, periods, count = _timeline(design, None, None), len(design), len(systems.noise)
    parts = in_threads(lambda chunk: _gains(chunk, timeline), _chunks(systems))
    gains, sds, covariance = (np.concatenate(own, -1)[..., :count] for own in zip(*parts, strict=True))
    filters = Filters(systems.persistence, design, gains[:periods].mT.copy(), sds[:periods])
    return filters, covariance.transpose(2, 0, 1)


def run_filters(
    systems: Systems,
    design: np.ndarray,
    values: np.ndarray,
    seen: np.ndarray | None = None,
    continues: np.ndarray | None = None,
    keep_errors: bool = True,
) -> Filtered:
    """Every system's filter on every series of ``values`` (series, time), which are ``seen`` in the same periods.

    A value that is seen is the sum over its period and over those before it that ``continue``. With a leading axis,
    ``values`` has other series for each system.
    """
    timeline, count = _timeline(design, seen, continues), len(systems.noise)
    (series, periods), values = values.shape[-2:], values.reshape(-1, *values.shape[-2:])
    width = SERIES_AT_ONCE[series > 4]
    padded = np.pad(values, ((0, 0), (0, -series % width), (0, len(timeline.seen) - periods)))
    errors = np.empty((count, series, periods * keep_errors), np.float32)
    sds, states = np.empty((count, periods)), np.empty((count, series, design.shape[1]))
    chunks = _chunks(systems)

    def fill(position: int) -> None:
        chunk = chunks[position]
        rows = slice(position * len(chunk.noise), min((position + 1) * len(chunk.noise), count))
        size, (gains, own_sds, _) = rows.stop - rows.start, _gains(chunk, timeline)
        sds[rows] = own_sds[:periods, :size].T
        given = padded[(rows.start + np.arange(len(chunk.noise))) % count] if len(padded) > 1 else padded
        for first in range(0, series, width):
            columns = slice(first, min(first + width, series))
            own, last = _errors(
                chunk.persistence, timeline, gains, own_sds, given[:, first : first + width].T
            )
            errors[rows, columns] = own[:size, : columns.stop - first, : errors.shape[2]]
            states[rows, columns] = last[:size, : columns.stop - first]

    in_threads(fill, range(len(chunks)))
    return Filtered(errors, sds, states)


def _timeline(design: np.ndarray, seen: np.ndarray | None, continues: np.ndarray | None) -> _Timeline:
    real = np.ones(len(design), bool)
    parts = design, real if seen is None else seen, ~real if continues is None else continues, real
    added = 0, round_length(len(design)) - len(design)
    return _Timeline(*(np.pad(own, [added] + [(0, 0)] * (own.ndim - 1)) for own in parts))


def _chunks(systems: Systems) -> list[Systems]:
    """Of one size, which fits in the processor's cache. The last is filled up with repeats."""
    count, states = systems.persistence.shape
    size = 128 if states <= 8 else 32
    return [take(systems, np.arange(first, first + size) % count) for first in range(0, count, size)]


@compiled
def _gains(systems: Systems, timeline: _Timeline) -> tuple[Array, Array, Array]:
    """Systems are on the last axis, along which the processor's vector instructions run."""
    persistence, identity = systems.persistence.T, jnp.eye(timeline.design.shape[1])[..., None]

    def step(carry: tuple, now: _Timeline) -> tuple[tuple, tuple[Array, Array]]:
        # The state's covariance; and for the unfinished sum, its covariance with the state and its variance.
        covariance, linked, held = carry
        cross = linked + jnp.tensordot(now.design, covariance, 1)
        variance = jnp.where(now.real, held + now.design @ (linked + cross) + systems.noise, 1.0)
        gain, decay = now.seen * cross / jnp.sqrt(variance), jnp.where(now.real, persistence, 1.0)
        covariance = (covariance - gain[:, None] * gain) * (decay[:, None] * decay)
        covariance += identity * (now.real * systems.disturbance.T)
        carry = covariance, now.continues * decay * cross, now.continues * variance
        return carry, (gain, jnp.sqrt(variance))

    start = identity * systems.initial.T, jnp.zeros_like(persistence), jnp.zeros_like(systems.noise)
    (covariance, _, _), (gains, sds) = lax.scan(step, start, timeline)
    return gains, sds, covariance


@compiled
def _errors(
    persistence: Array, timeline: _Timeline, gains: Array, sds: Array, values: Array
) -> tuple[Array, Array]:
    def step(carry: tuple[Array, Array], item: tuple) -> tuple[tuple[Array, Array], Array]:
        (state, held), (now, gain, sd, value) = carry, item
        expected = held + jnp.tensordot(now.design, state, 1)
        error = now.seen * (value - expected) / sd
        state = (state + gain[:, None] * error) * jnp.where(now.real, persistence.T, 1.0)[:, None]
        return (state, now.continues * expected), error.astype(jnp.float32)

    state = jnp.zeros((persistence.shape[1], values.shape[1], len(persistence)))
    (state, _), errors = lax.scan(step, (state, state[0]), (timeline, gains, sds, values))
    return errors.T, state.T
