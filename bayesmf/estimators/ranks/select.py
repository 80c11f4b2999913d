"""`select_ranks`: one entrance to every method."""

import inspect
from collections.abc import Callable
from typing import Any

from bayesmf.data.arguments import check_choice, check_count
from bayesmf.data.types import PanelLike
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
    y: PanelLike,
    method: str = "auto",
    *,
    season: int | None = None,
    max_rank: int | None = None,
    **options: Any,
) -> RankSelection:
    """Choose the ranks of the stationary factors and, if the method can, of the common trends and shocks.

    The result is a `bayesmf.estimators.RankSelection`.

    Parameters
    ----------
    y
        The panel, in any form that `bayesmf.as_panel` takes.
    method
        ``"auto"`` allows for missing cells, different units, and each series' mean, drift and own dynamics. The
        rules from the papers are ``"eigenvalue_ratio"``, ``"max_ratio"``, ``"sum_ratio"``, ``"anti_projection"`` and
        ``"diagonal_path"``, and they take the data as given.
    season
        For ``"auto"``, the length of a seasonal pattern that each series may have, as one whole number of periods.
        Unlike the season of `bayesmf.MatrixFactorModel`, it cannot be a fraction or several lengths.
    max_rank
        The most that any rank may be. The default is 4 for ``"auto"``, 5 for ``"anti_projection"``, no limit for
        ``"diagonal_path"``, and half the number of rows or columns for the three ratios.
    **options
        These depend on the method, and are shown with their defaults.

        - ``"auto"`` takes ``factors="auto"``, ``trends="auto"`` and ``shocks=None``. Each may be ``"auto"``, a pair
          that fixes the block's ranks, or None to leave the block out.
        - Every other method takes ``centre=False`` and ``scale=False``, as `bayesmf.estimators.alpha_pca` does.
        - ``"eigenvalue_ratio"`` takes the eigenvalues of ``moment="second"``, whose mean has the weight ``alpha=0``,
          or of ``"autocovariance"`` or ``"lagged"``, which use ``lags=2``. ``two_step=False`` says whether to choose
          again from the data projected on the other side's loadings.
        - ``"max_ratio"`` and ``"sum_ratio"`` take ``lags=2`` and ``two_step=True``.
        - ``"anti_projection"`` takes the paper's ``criterion="it1"``, or ``"flattened"``, ``"projected"``,
          ``"static"``, ``"it0"`` or ``"it2"``. ``constant=1`` multiplies the constants in its ratios, and
          ``constant="subsamples"`` tunes them.
        - ``"diagonal_path"`` takes ``lags=2`` for the autocovariances. It passes ``test="rank"``, ``test_lags=10``,
          ``level=0.05``, ``draws=1000`` and ``seed=0`` to `bayesmf.estimators.white_noise_test`.

    Examples
    --------
    >>> y = bmf.simulate((200, 20, 15), trends=(1, 1), factors=(2, 2)).y
    >>> chosen = bmf.select_ranks(y)
    >>> chosen.trends, chosen.factors
    ((1, 1), (2, 2))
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
