"""Markdown tables of Monte Carlo results."""

import numpy as np


def header(*names: str) -> None:
    row(*names)
    print("|---" * len(names) + "|")


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def mean(values: object, style: str = ".2f") -> str:
    """The mean, and its Monte Carlo standard error."""
    sample = np.ravel(values).astype(float)
    return f"{sample.mean():{style}} ± {sample.std(ddof=1) / np.sqrt(len(sample)):{style}}"
