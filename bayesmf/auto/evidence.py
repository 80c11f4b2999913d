"""A richer law is chosen where the evidence is both beyond chance and large enough to matter to a forecast."""

from collections.abc import Mapping
from typing import NamedTuple

# "Beyond chance": a normal statistic passes this about once in 700 panels.
STANDARD_ERRORS = 3.0
# Fewer values than this give no usable correlation.
FEWEST_VALUES = 10
# A lag is looked at only if there are this many periods for each: a little more cautious than the usual quarter.
PERIODS_FOR_EACH_LAG = 5
# Each entry of the state brings a row of A and of Q to learn, and needs so many periods. This is a convention.
PERIODS_FOR_EACH_STATE = 6
# So many lags whiten residuals well enough to see their size and correlation, and more would lose cells near gaps.
WHITENING_LAGS = 2


class Finding(NamedTuple):
    """Whether an effect is both beyond chance and large enough to matter, and how large it is."""

    present: bool
    size: float


def as_arguments(values: Mapping[str, object]) -> str:
    """Numbers or ranks by name, as a user would pass them."""
    return " and ".join(f"{name}={value}" for name, value in values.items())
