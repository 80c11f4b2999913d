"""The engines: starting values, EM, Gibbs, NUTS and SVI."""

from bayesmf.inference.kernel import Gibbs

__all__ = ["Gibbs"]
