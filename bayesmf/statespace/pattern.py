"""What the pattern of missing cells means for autoregressive noise. Worked out once, in NumPy."""

from dataclasses import dataclass, field, replace

import jax
import numpy as np
from jaxtyping import Bool, Int

from bayesmf.runtime.batches import AnyArray
from bayesmf.statespace.aggregates import Aggregates

SHORTEST_LANE = 16


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pattern:
    """Arrays of shape (time, series), and the width of the noise's precision at the observed cells.

    A series' noise lives on its span, from its first observation to its last, so late starts and ragged
    ends cost nothing. ``order`` counts the lags that a cell has inside the span.
    """

    observed: Bool[AnyArray, "time series"]
    span: Bool[AnyArray, "time series"]
    order: Int[AnyArray, "time series"]
    reach: int = field(metadata={"static": True})
    aggregates: Aggregates | None = None  # if the panel mixes frequencies


def known_cells(pattern: Pattern) -> AnyArray:
    """The cells whose own values are observed, and not only their mean with others."""
    return pattern.observed if pattern.aggregates is None else pattern.observed & ~pattern.aggregates.cells


def paired_cells(pattern: Pattern) -> AnyArray:
    """The cells that share an aggregate with the next period's."""
    return pattern.observed & False if pattern.aggregates is None else pattern.aggregates.paired


def cell_tables(pattern: Pattern) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(series, time): the cells that are observed, paired and known."""
    return pattern.observed.T, paired_cells(pattern).T, known_cells(pattern).T


def longest_aggregate(pattern: Pattern) -> int:
    """The most periods that one value covers."""
    return 1 if pattern.aggregates is None else pattern.aggregates.longest


def cut_pattern(pattern: Pattern, periods: slice, lags: int) -> Pattern:
    """With only these periods, and without the aggregates that reach beyond them."""
    if (own := pattern.aggregates) is None:
        return missing_pattern(pattern.observed[periods], lags)
    begin, end, _ = periods.indices(len(pattern.observed))
    whole = ((own.first >= begin) & (own.last < end))[periods]
    aggregates = Aggregates.of(own.paired[periods] & whole, own.longest)
    return replace(missing_pattern(pattern.observed[periods] & whole, lags), aggregates=aggregates)


def missing_pattern(observed: np.ndarray, lags: int, *, bridge: bool = True) -> Pattern:
    """With ``bridge=False`` the noise starts afresh after each gap: a cheap stand-in for finding a start."""
    span = observed
    if lags and bridge:
        span = np.logical_or.accumulate(observed) & np.logical_or.accumulate(observed[::-1])[::-1]
    order = np.clip(_run_lengths(span) - 1, 0, lags).astype(np.int32)
    return Pattern(observed, span, order, _reach(observed, span, lags))


def _reach(observed: np.ndarray, span: np.ndarray, lags: int) -> int:
    """How many periods apart two observations of a series can be and still be linked, given the others.

    A run of ``lags`` observations in a row cuts every link. The result is rounded up, so that similar
    patterns share compiled code.
    """
    if np.array_equal(observed, span):
        return lags
    time = np.arange(len(observed))[:, None]
    run_start = np.where(_run_lengths(observed) >= lags, time - lags + 1, 0)
    earliest = np.maximum(np.maximum.accumulate(run_start), observed.argmax(0))
    reach = int(np.where(observed[1:], time[1:] - earliest[:-1], 0).max())
    return max(lags + 1, min(_rounded(reach, 4), len(observed) - 1))


def gap_cells(pattern: Pattern, lags: int, at_least: tuple[int, ...] = (0, 0)) -> np.ndarray:
    """Time and series of the missing cells inside spans, and of the transfers within aggregates: (2, length, lanes).

    Gaps up to ``lags`` apart in a series are linked, and follow each other in a lane, so that the lanes are
    independent. Series -1 pads them to a round shape, so that similar patterns share compiled code.
    """
    unknown = pattern.span & ~pattern.observed
    if pattern.aggregates is not None:
        unknown, lags = unknown | pattern.aggregates.paired, lags + 1
    series, time = np.nonzero(unknown.T)
    linked = (np.diff(series) == 0) & (np.diff(time) <= lags)
    breaks = np.r_[0, np.flatnonzero(~linked) + 1, len(time)]
    length = max(_rounded(int(np.diff(breaks).max()), SHORTEST_LANE), at_least[0])
    ends = [0]
    while ends[-1] < len(time):
        ends.append(breaks[np.searchsorted(breaks, ends[-1] + length, side="right") - 1])
    lane = np.repeat(np.arange(len(ends) - 1), np.diff(ends))
    cells = np.full((2, length, max(_rounded(len(ends) - 1, 4), at_least[1])), -1, dtype=np.int32)
    cells[:, np.arange(len(time)) - np.array(ends)[lane], lane] = time, series
    return cells


def round_length(periods: int) -> int:
    """The next multiple of 8, or of 16 from 128 periods on, or of 32 from 256 on."""
    step = min(max(1 << periods.bit_length() >> 4, 8), 32)
    return -(-periods // step) * step


def _rounded(count: int, least_step: int) -> int:
    step = max(least_step, 1 << max(count.bit_length() - 3, 0))
    return -(-count // step) * step


def _run_lengths(flags: np.ndarray) -> np.ndarray:
    """The length of the run of True that ends at each cell."""
    time = np.arange(1, len(flags) + 1)[:, None]
    return time - np.maximum.accumulate(np.where(flags, 0, time))
