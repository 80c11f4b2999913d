"""The linear-Gaussian system and its conditioning, in NumPy; and the samplers' likelihood and path, in JAX.

For the latter the model is ``r[t] = design @ s[t] + e[t]``, with a vector autoregression ``s`` and independent
autoregressive noise ``e``. The posterior precision of the path ``s`` is block banded, so one Cholesky
sweep gives everything, at a cost linear in the numbers of periods and of series.
"""

from bayesmf.statespace.dynamics import Dynamics
from bayesmf.statespace.noise import NoiseFilter, NoisePrecision, noise_filter, noise_precision
from bayesmf.statespace.pattern import Pattern, missing_pattern
from bayesmf.statespace.posterior import StateSpace, draw_path, log_likelihood, smooth

__all__ = [
    "Dynamics",
    "NoiseFilter",
    "NoisePrecision",
    "Pattern",
    "StateSpace",
    "draw_path",
    "log_likelihood",
    "missing_pattern",
    "noise_filter",
    "noise_precision",
    "smooth",
]
