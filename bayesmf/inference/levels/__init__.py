"""The steps for factors in the levels, which are in JAX."""
