"""The model: its specification, priors and parameters, and its density in NumPyro."""

from bayesmf.models.anchor import Anchor
from bayesmf.models.distribution import Block, MatrixStateSpace
from bayesmf.models.priors import Priors

__all__ = ["Anchor", "Block", "MatrixStateSpace", "Priors"]
