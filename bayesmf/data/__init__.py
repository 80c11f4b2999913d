"""Panels, their time axes and scales, and simulated data."""

from bayesmf.data.align import align_panel
from bayesmf.data.checks import describe_cell
from bayesmf.data.panel import as_panel
from bayesmf.data.readers import read_panel
from bayesmf.data.scaling import additive_fit, separable_scale
from bayesmf.data.simulation import SimulatedBlock, Simulation, simulate
from bayesmf.data.time import align_time, extend_time

__all__ = [
    "SimulatedBlock",
    "Simulation",
    "additive_fit",
    "align_panel",
    "align_time",
    "as_panel",
    "describe_cell",
    "extend_time",
    "read_panel",
    "separable_scale",
    "simulate",
]
