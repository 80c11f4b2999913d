"""The components and the observations, and what they make up: the prior, the NumPyro model and the model in words."""

from bayesmf.models.anchor import Anchor
from bayesmf.models.distribution import Block, MatrixStateSpace
from bayesmf.models.priors import Priors

__all__ = ["Anchor", "Block", "MatrixStateSpace", "Priors"]
