"""The terms put together: the prior scaled to a panel, the NumPyro model, and the model in words."""

from bayesmf.core.anchor import Anchor
from bayesmf.core.priors import Priors
from bayesmf.models.distribution import Block, MatrixStateSpace

__all__ = ["Anchor", "Block", "MatrixStateSpace", "Priors"]
