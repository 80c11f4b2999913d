"""The type of an array in code that serves both NumPy's samplers and JAX's models."""

from typing import Any, TypeAlias

# NumPy's or JAX's. A function returns the kind that it was given, which a union of the two could not say.
AnyArray: TypeAlias = Any
