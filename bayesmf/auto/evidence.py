"""A richer law is chosen where the evidence is both beyond chance and large enough to matter to a forecast."""

from typing import NamedTuple

# "Beyond chance": a normal statistic passes this about once in 700 panels.
STANDARD_ERRORS = 3.0
# Fewer values than this give no usable correlation.
FEWEST_VALUES = 10
# A lag is looked at only if there are this many periods for each: a little more cautious than the usual quarter.
PERIODS_FOR_EACH_LAG = 5


class Finding(NamedTuple):
    present: bool
    size: float
