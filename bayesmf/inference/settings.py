"""What every engine is asked for, and what it returns."""

from typing import Any, NamedTuple

import numpy as np

from bayesmf.data.arguments import check_choice, check_count
from bayesmf.models.anchor import Directions
from bayesmf.models.problem import Problem
from bayesmf.models.specification import Specification

DRAWS, WARMUP = 1000, 500
# Gibbs chains whose length is left open make so many draws, and double them until they agree. SVI makes as many.
FIRST_DRAWS = 250
METHODS = ("gibbs", "nuts", "svi", "em")
MOST_DRAW_BYTES = 2e9
MOST_BAND_BYTES = 2e9


class Settings(NamedTuple):
    method: str
    draws: int
    warmup: int
    chains: int
    seed: int
    thin: int | None = None  # None: chosen from the draws
    cut: bool = True
    open_counts: tuple[str, ...] = ()  # those of "draws" and "warmup" that the user left to the engine


class Posterior(NamedTuple):
    """Draws in scaled units, with one leading axis that lists chain after chain."""

    draws: Any  # a `State`, or with factors in the innovations `Draws`
    chains: int
    directions: dict[str, Directions]
    sample_stats: dict[str, np.ndarray]  # each (chain, draw)
    report: dict[str, Any]  # numbers and vectors that describe the run


def checked_settings(
    method: str,
    draws: int | None,
    warmup: int | None,
    chains: int,
    seed: int,
    thin: int | None,
    cut: bool | str = "auto",
) -> Settings:
    check_choice("method", method, METHODS)
    check_choice("cut", cut, ("auto", True, False))
    if thin is not None:
        thin = check_count("thin", thin, 1)
        if method != "gibbs":
            raise ValueError(f'thin is for method="gibbs", not "{method}". Leave it out.')
    return Settings(
        method,
        (FIRST_DRAWS if method == "svi" else DRAWS) if draws is None else check_count("draws", draws, 1),
        WARMUP if warmup is None else check_count("warmup", warmup, 0),
        check_count("chains", chains, 1),
        check_count("seed", seed, 0),
        thin,
        bool(cut),
        ("draws",) * (draws is None) + ("warmup",) * (warmup is None),
    )


def check_cut(model: Specification, settings: Settings) -> None:
    """Every engine fits every model, but the joint posterior has no conditionals to draw from."""
    if settings.cut:
        return
    if model.factors_in == "innovations" and settings.method != "nuts":
        raise ValueError(
            f'method="{settings.method}" gives the cut posterior only. For cut=False use method="nuts".'
        )
    if model.factors_in == "levels" and model.noise_correlation not in (None, "auto"):
        raise ValueError(
            "With factors in the levels, fit learns noise_correlation by a cut. For the joint posterior, run NUTS "
            "on numpyro_model."
        )


def check_memory(each: int, settings: Settings) -> None:
    """``each`` draw takes so many bytes."""
    count = settings.draws * (1 if settings.method == "em" else settings.chains)
    if count * each > MOST_DRAW_BYTES:
        raise ValueError(
            f"{count:,} draws would take {1e-9 * count * each:.1f} GB, past the limit of {MOST_DRAW_BYTES / 1e9:g} "
            f"GB. Keep draws × chains below {int(MOST_DRAW_BYTES / each):,}."
        )


def check_reach(problem: Problem, state_size: int, what: str) -> None:
    """Integrating gaps out widens the band to the longest stretch that they break up."""
    (periods, series), reach = problem.y.shape, problem.pattern.reach
    needed = (
        8 * periods * ((reach + 1) * (4 * series + 12 * state_size**2) + 3 * series * problem.noise_lags**2)
    )
    if reach > problem.noise_lags and needed > MOST_BAND_BYTES:
        raise ValueError(
            f"{what} integrates the gaps out, and with noise_lags={problem.noise_lags} they link periods {reach} "
            f"apart. That would take {needed / 1e9:.1f} GB, past the limit of {MOST_BAND_BYTES / 1e9:g} GB. "
            'Use method="gibbs", or fewer noise_lags.'
        )
