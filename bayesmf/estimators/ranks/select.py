"""`select_ranks`: one entrance to every method."""

import inspect
from collections.abc import Callable
from typing import Any

from bayesmf.data.arguments import check_choice, check_count
from bayesmf.estimators.gaps import checked_panel
from bayesmf.estimators.preparation import standardise
from bayesmf.estimators.ranks.automatic import automatic
from bayesmf.estimators.ranks.diagonal import diagonal_path
from bayesmf.estimators.ranks.ratios import eigenvalue_ratio, max_ratio, sum_ratio
from bayesmf.estimators.ranks.result import RankSelection
from bayesmf.estimators.ranks.trend_ratios import anti_projection

_METHODS: dict[str, Callable[..., RankSelection]] = {
    "auto": automatic,
    "eigenvalue_ratio": eigenvalue_ratio,
    "anti_projection": anti_projection,
    "diagonal_path": diagonal_path,
    "max_ratio": max_ratio,
    "sum_ratio": sum_ratio,
}


def select_ranks(
    y: Any, method: str = "auto", *, season: int | None = None, max_rank: int | None = None, **options: Any
) -> RankSelection:
    """Choose the ranks of the stationary factors and, where the method can, of common trends and shocks.

    Args:
        y: The panel.
        method: "auto" copes with gaps, units, per-series means and drifts, and persistent noise.
            The others are the papers' own, and expect data as the papers do: pass `centre=True` or
            `scale=True` to have each series' mean, or the rows' and the columns' units, removed first.
        season: For "auto", the period of a seasonal pattern that each series may have.
        max_rank: The most that any rank may be. The default is 4 for "auto", 5 for "anti_projection",
            no limit for "diagonal_path", and half the side's length for the ratios.
        **options: By method, with their defaults.

            - "auto": `factors="auto"`, `trends="auto"`, `shocks=None`. A pair or None fixes that block.
            - "eigenvalue_ratio": `moment="second"` (or "autocovariance", "lagged"), `alpha=0`, `lags=2`,
              `two_step=False`.
            - "max_ratio", "sum_ratio": `lags=2`, `two_step=True`.
            - "anti_projection": `criterion="it1"` (or "flattened", "projected", "static", "it0", "it2"),
              `constant=1` (or "subsamples").
            - "diagonal_path": `test="rank"` (or "max_correlation", "ljung_box"), `lags=2`,
              `test_lags=10`, `level=0.05`, `draws=1000`, `seed=0`.
    """
    check_choice("method", method, _METHODS)
    if max_rank is not None:
        max_rank = check_count("max_rank", max_rank, 1)
    if season is not None:
        options["season"] = season
    parameters = inspect.signature(_METHODS[method]).parameters.values()
    allowed = [own.name for own in parameters if own.kind is own.KEYWORD_ONLY]
    allowed += [] if method == "auto" else ["centre", "scale"]
    for name in options:
        if name not in allowed:
            raise TypeError(f"method={method!r} has no option {name!r}; it takes {', '.join(allowed)}.")
    data = standardise(checked_panel(y), None, options.pop("centre", False), options.pop("scale", False))
    return _METHODS[method](data.values, max_rank, **options)
