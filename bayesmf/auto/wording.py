"""What the notes on the choices share."""

from collections.abc import Mapping
from typing import Any


def as_arguments(values: Mapping[str, Any]) -> str:
    """Numbers or ranks by name, as a user would pass them."""
    return " and ".join(f"{name}={value}" for name, value in values.items())


def gibbs_note(name: str, choice: str, reason: str, available: bool) -> str:
    """For a term that only the Gibbs sampler can fit: why it was chosen, or would have been."""
    unused = "" if available else ' would suit these data, but it needs method="gibbs"'
    return f'{name}="{choice}"{unused}: {reason}'
