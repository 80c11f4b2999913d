"""What every engine is asked for, and what it returns."""

from typing import Any, NamedTuple

import numpy as np

from bayesmf.core.anchor import Directions
from bayesmf.core.specification import Specification, has_sums_or_means
from bayesmf.data.arguments import check_choice, check_count
from bayesmf.models.inputs import scale_terms_in
from bayesmf.terms.base import METHODS


class Settings(NamedTuple):
    method: str
    draws: int
    warmup: int
    chains: int
    seed: int
    thin: int | None = None  # None: chosen from the draws
    cut: bool = True


class Posterior(NamedTuple):
    """Draws in scaled units, with one leading axis that lists chain after chain."""

    draws: Any  # a `State`, or with factors in the innovations `Draws`
    chains: int
    directions: dict[str, Directions]
    sample_stats: dict[str, np.ndarray]  # each (chain, draw)
    report: dict[str, Any]  # numbers and vectors that describe the run


def checked_settings(
    method: str, draws: int, warmup: int, chains: int, seed: int, thin: int | None, cut: bool | str = "auto"
) -> Settings:
    check_choice("method", method, METHODS)
    check_choice("cut", cut, ("auto", True, False))
    if thin is not None:
        thin = check_count("thin", thin, 1)
        if method != "gibbs":
            raise ValueError(f'thin is for method="gibbs", not "{method}". Leave it out.')
    counts = (("draws", draws, 1), ("warmup", warmup, 0), ("chains", chains, 1), ("seed", seed, 0))
    return Settings(method, **{count[0]: check_count(*count) for count in counts}, thin=thin, cut=bool(cut))


def check_engine(model: Specification, settings: Settings) -> None:
    """Whether the engine can fit the model, as far as that is settled."""
    method = settings.method
    if model.factors_in != "levels":
        if model.factors_in == "innovations" and not settings.cut and method != "nuts":
            raise ValueError(
                f'method="{method}" gives the cut posterior only. For cut=False use method="nuts".'
            )
        return
    for term in scale_terms_in(model):
        if method not in term.methods:
            raise ValueError(
                f'method="{method}" cannot fit {term.as_argument(model)}. Use method="{term.methods[0]}".'
            )
    if has_sums_or_means(model) and method != "gibbs":
        raise ValueError(f'method="{method}" cannot fit an aggregation by sums or means. Use method="gibbs".')
    if model.noise_correlation not in (None, "auto") and not settings.cut:
        raise ValueError(
            "With factors in the levels, fit learns noise_correlation by a cut. For the joint posterior, run NUTS "
            "on numpyro_model."
        )
