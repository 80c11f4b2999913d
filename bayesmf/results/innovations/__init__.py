"""The answers of a fit with factors in the innovations. Each module registers its own with the shared functions."""

from bayesmf.results.innovations import checks, comparison, summary, updating, variables

__all__ = ["checks", "comparison", "summary", "updating", "variables"]
