"""Kalman filters for many small systems at once, in the innovations form (Durbin and Koopman 2012, section 4.3).

Each system is a regression whose coefficients follow their own first-order autoregressions:

    y[t] = design[t] · x[t] + noise,    x[t + 1] = persistence * x[t] + disturbance.

Its filter turns a series into one-step errors, and back. The gains depend on which periods are seen but not on the
values, so all series with the same gaps share them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from bayesmf.runtime.batches import Tree, take
from bayesmf.runtime.compiling import compiled
from bayesmf.runtime.threads import in_threads

# Compiled code takes blocks of these sizes whatever the panel's, so that other panels need no compiling.
PERIODS_AT_ONCE, SERIES_AT_ONCE = 128, (1, 32)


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
    seen: np.ndarray  # (time, system)
    continues: np.ndarray  # likewise: whether the period is summed with the next one before anything is seen


class _Spell(NamedTuple):
    """A block of periods, of which the first ``length`` are real."""

    timeline: _Timeline
    length: np.int64

    def scan(self, step: Callable, carry: Tree, *lines: Array) -> Tree:
        """As `lax.scan` over the timeline and the ``lines``, but only of the real periods."""

        def body(time: Array, state: Tree) -> Tree:
            carry, results = step(state[0], *take((self.timeline, *lines), time))
            return carry, jax.tree.map(lambda table, own: table.at[time].set(own), state[1], results)

        shapes = jax.eval_shape(step, carry, *take((self.timeline, *lines), 0))[1]
        empty = jax.tree.map(lambda own: jnp.zeros((PERIODS_AT_ONCE, *own.shape), own.dtype), shapes)
        return lax.fori_loop(0, self.length, body, (carry, empty))


def filters_of(
    systems: Systems, design: np.ndarray, covariance: np.ndarray | None = None
) -> tuple[Filters, np.ndarray]:
    """With the covariance (system, state, state) of the state in the period after the last.

    Given such a ``covariance``, the filters go on from there.
    """
    periods, count = len(design), len(systems.noise)

    def whole(chunk: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        first = None if covariance is None else covariance[chunk].transpose(1, 2, 0)
        steps, last = _gains_over(take(systems, chunk), _spells(design, chunk, None, None), first)
        gains, sds = (np.concatenate(own)[:periods] for own in zip(*steps, strict=True))
        return gains, sds, last

    parts = in_threads(whole, _chunks(systems))
    gains, sds, last = (np.concatenate(own, -1)[..., :count] for own in zip(*parts, strict=True))
    return Filters(systems.persistence, design, gains.mT.copy(), sds), last.transpose(2, 0, 1)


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
    ``values`` has other series for each system, and ``seen`` and ``continues`` other periods.
    """
    count = len(systems.noise)
    (series, periods), values = values.shape[-2:], values.reshape(-1, *values.shape[-2:])
    width = SERIES_AT_ONCE[series > 4]
    padded = np.pad(values, ((0, 0), (0, -series % width), (0, -periods % PERIODS_AT_ONCE)))
    errors = np.empty((count, series, periods * keep_errors), np.float32)
    sds, states = np.empty((count, periods)), np.empty((count, series, design.shape[1]))
    chunks = _chunks(systems)
    height = len(chunks[0])

    def fill(position: int) -> None:
        chunk, rows = take(systems, chunks[position]), slice(position * height, (position + 1) * height)
        spells = _spells(design, chunks[position], seen, continues)
        size, steps = len(sds[rows]), _gains_over(chunk, spells)[0]
        sds[rows] = np.concatenate([own for _, own in steps])[:periods, :size].T
        given = padded[chunks[position]] if len(padded) > 1 else padded
        for columns in (slice(first, first + width) for first in range(0, series, width)):
            carry = np.zeros((design.shape[1], width, height)), np.zeros((width, height))
            for number, (spell, step) in enumerate(zip(spells, steps, strict=True)):
                times = slice(number * PERIODS_AT_ONCE, (number + 1) * PERIODS_AT_ONCE)
                carry, own = _errors(chunk.persistence, carry, spell, *step, given[:, columns, times].T)
                place = errors[rows, columns, times]
                place[...] = own[tuple(map(slice, place.shape))]
            states[rows, columns] = carry[0].T[:size, : series - columns.start]

    in_threads(fill, range(len(chunks)))
    return Filtered(errors, sds, states)


def _spells(
    design: np.ndarray, chunk: np.ndarray, seen: np.ndarray | None, continues: np.ndarray | None
) -> list[_Spell]:
    periods, padded = len(design), -len(design) % PERIODS_AT_ONCE + len(design)
    whole = _Timeline(np.zeros((padded, design.shape[1])), *np.zeros((2, padded, len(chunk)), bool))
    whole.design[:periods], whole.seen[:] = design, True
    for table, given in zip(whole[1:], (seen, continues), strict=True):
        if given is not None:
            table[:periods] = given[chunk].T if given.ndim == 2 else given[:, None]
    return [
        _Spell(
            take(whole, slice(first, first + PERIODS_AT_ONCE)),
            np.int64(min(periods - first, PERIODS_AT_ONCE)),
        )
        for first in range(0, periods, PERIODS_AT_ONCE)
    ]


def _chunks(systems: Systems) -> list[np.ndarray]:
    """Their positions, in groups of a size that fits in the processor's cache. Repeats fill up the last."""
    count, states = systems.persistence.shape
    size = 128 if states <= 8 else 32
    return [np.arange(first, first + size) % count for first in range(0, count, size)]


def _gains_over(
    systems: Systems, spells: list[_Spell], covariance: np.ndarray | None = None
) -> tuple[list[tuple[np.ndarray, np.ndarray]], np.ndarray]:
    """Each spell's gains and sds, and the state's covariance after them."""
    initial, steps = systems.initial.T, []
    first = np.eye(len(initial))[..., None] * initial if covariance is None else covariance
    carry = first, np.zeros(initial.shape), np.zeros(initial.shape[1])
    for spell in spells:
        carry, own = _gains(systems, carry, spell)
        steps.append(own)
    return steps, carry[0]


@compiled
def _gains(systems: Systems, carry: Tree, spell: _Spell) -> Tree:
    """Systems are on the last axis, along which the processor's vector instructions run."""
    decay, identity = systems.persistence.T, jnp.eye(systems.persistence.shape[1])[..., None]

    def step(carry: tuple, now: _Timeline) -> tuple[tuple, tuple[Array, Array]]:
        # The state's covariance; and for the unfinished sum, its covariance with the state and its variance.
        covariance, linked, held = carry
        cross = linked + jnp.tensordot(now.design, covariance, 1)
        variance = held + now.design @ (linked + cross) + systems.noise
        gain = now.seen * cross / jnp.sqrt(variance)
        covariance = (covariance - gain[:, None] * gain) * (decay[:, None] * decay)
        covariance += identity * systems.disturbance.T
        carry = covariance, now.continues * decay * cross, now.continues * variance
        return carry, (gain, jnp.sqrt(variance))

    return spell.scan(step, carry)


@compiled
def _errors(persistence: Array, carry: Tree, spell: _Spell, gains: Array, sds: Array, values: Array) -> Tree:
    def step(carry: tuple, now: _Timeline, gain: Array, sd: Array, value: Array) -> tuple[tuple, Array]:
        state, held = carry
        expected = held + jnp.tensordot(now.design, state, 1)
        error = now.seen * (value - expected) / sd
        state = (state + gain[:, None] * error) * persistence.T[:, None]
        return (state, now.continues * expected), error.astype(jnp.float32)

    carry, errors = spell.scan(step, carry, gains, sds, values)
    return carry, errors.T
