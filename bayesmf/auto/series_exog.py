"""First estimates of the coefficients of regressors that differ by series, by robust regression on filtered data."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.auto.references import References
from bayesmf.data.public_holidays import holiday_table
from bayesmf.data.series_exog import series_columns
from bayesmf.models.components.exog import moves
from bayesmf.models.observations.gaps import patterns_of
from bayesmf.models.observations.measurement import by_position
from bayesmf.models.observations.scaling import Scaling
from bayesmf.models.observations.series_exog import SeriesExog, draw_coefficients, raw_columns
from bayesmf.models.specification import Specification
from bayesmf.statespace.linalg import by_series

# The errors are weighted as Student variates with these degrees of freedom, in so many rounds.
DF, ROUNDS = 4.0, 4
# The estimates are the mean of so many draws, after a tenth as many.
DRAWS = 200
SERIES_AT_ONCE = 512


def learn_series_exog(
    model: Specification,
    panel: xr.DataArray,
    exog: pd.DataFrame,
    scaling: Scaling,
    references: Callable[[], References],
) -> SeriesExog | None:
    named = series_columns(exog.columns, panel)
    if not named and not model.holidays:
        return None
    columns = exog.columns[exog.columns.isin([own for table in named.values() for own in table.flat])]
    places = {name: columns.get_indexer(table.ravel()).reshape(table.shape) for name, table in named.items()}
    holidays, holiday_places = _holidays(model, panel, len(columns))
    for name in places.keys() & holiday_places.keys() | {*exog.columns} & {*places, *holiday_places}:
        raise ValueError(f"Two regressors are named {name!r}. Rename one in exog.")
    if model.holidays and not holiday_places:
        raise ValueError(
            "No holiday sets one period of this panel apart from the others. Leave holidays out."
        )
    places |= holiday_places
    values, table = (
        raw_columns(exog.to_numpy(), exog.index, len(columns), holidays),
        np.stack([*places.values()]),
    )
    deviations = (values - values.mean(0)) * moves(values)
    # The size of a typical move, which for a dummy is one however seldom it is on.
    squares, fourths = (((deviations**power).sum(0))[table].sum((1, 2)) for power in (2, 4))
    spreads = np.sqrt(np.divide(fourths, squares, out=np.full(len(table), np.inf), where=squares > 0))
    own = SeriesExog(
        tuple(places),
        tuple(columns),
        holidays,
        table % values.shape[1],
        values.mean(0),
        spreads,
        scaling.unit,
        0.0 * table,
    )
    information = _information(panel, scaling, own, own.traces(exog.to_numpy(), exog.index), references())
    return replace(own, estimates=_pooled(*information, panel.shape[1:]))


def _holidays(
    model: Specification, panel: xr.DataArray, first: int
) -> tuple[dict[str, tuple[str, ...]], dict[str, np.ndarray]]:
    """The names of each country's holidays in the sample; and by name, each series' column from ``first`` on, or -1."""
    chosen, times = by_position("holidays", model.holidays, panel, 1), panel.get_index(panel.dims[0])
    countries = np.array(
        [chosen.get(row) if isinstance(chosen, Mapping) else chosen for row in range(panel.shape[1])]
    )
    names, places = {}, dict[str, np.ndarray]()
    for country in dict.fromkeys(filter(None, countries.tolist())):
        table = holiday_table(country, times, len(times))
        names[country] = tuple(table.columns[moves(table.to_numpy())])
        for place, name in enumerate(names[country], first):
            places.setdefault(name, np.full(panel.shape[1:], -1))[countries == country] = place
        first += len(names[country])
    return names, places


def _information(
    panel: xr.DataArray, scaling: Scaling, term: SeriesExog, traces: np.ndarray, references: References
) -> tuple[np.ndarray, np.ndarray]:
    """Each series' normal equations, over the variance of its errors, under the setting that leaves those smallest."""
    measurement, places = scaling.measurement, by_series(term.places).T
    values = scaling.encode(panel) * scaling.scale / term.unit
    sums, continues = (
        by_series(own).T for own in (values * measurement.widths, measurement.spread(values)[1])
    )
    seen = ~np.isnan(sums)
    scored, gram, linear = (
        seen & (seen.cumsum(1) > 1),
        np.zeros((*places.shape, len(term.names))),
        0.0 * places,
    )
    for alike, published, summed in patterns_of(seen, continues):
        for chunk in np.array_split(alike, -(-len(alike) * min(len(term.names), 8) // SERIES_AT_ONCE)):
            used, lines = np.unique(places[chunk].ravel(), return_inverse=True)
            own = traces[used] - traces[used, :1]
            for time in np.flatnonzero(summed):
                own[:, time + 1] += own[:, time]
            errors, sds, _ = references.filtered(np.vstack([own, sums[chunk]]), published, summed)
            for place, (series, mine) in enumerate(
                zip(chunk, lines.reshape(places[chunk].shape), strict=True)
            ):
                if scored[series].any() and len(moving := np.flatnonzero(own[mine].any(1))):
                    table = errors[:, [*mine[moving], len(used) + place]][..., scored[series]].astype(float)
                    products = _weighted_products(table, np.log(sds[:, scored[series]]).mean(1))
                    gram[series, moving[:, None], moving], linear[series, moving] = (
                        products[:, :-1],
                        products[:, -1],
                    )
    return gram, linear


def _weighted_products(errors: np.ndarray, mean_log_sds: np.ndarray) -> np.ndarray:
    """``errors`` are (setting, regressor and then the series, time)."""
    (_, count, periods), x, y = errors[:, :-1].shape, errors[:, :-1], errors[:, -1]
    weights, usual = np.ones(y.shape), np.median(np.abs(y), 1, keepdims=True) ** 2 + 1e-8
    for _ in range(ROUNDS):
        products = (x * weights[:, None]) @ errors.mT
        ridge = np.eye(count) * (1e-6 * np.linalg.diagonal(products[..., :-1])[..., None] + 1e-12)
        residuals = y - (np.linalg.solve(products[..., :-1] + ridge, products[..., -1:]).mT @ x)[:, 0]
        # The median is shrunk towards the size of the errors before the regression, as the fit may be exact.
        spare, typical = (
            max(periods - count, 0),
            (np.median(np.abs(residuals), 1, keepdims=True) / 0.6745) ** 2,
        )
        variance = (periods * typical + usual) / (spare + 1)
        weights = (DF + 1) / (DF + residuals**2 / variance)
    best = (np.log(np.abs(residuals).mean(1) + 1e-12) + mean_log_sds).argmin()
    return products[best] / variance[best]


def _pooled(gram: np.ndarray, linear: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The posterior mean (regressor, row, col), by Gibbs sampling over the regressors."""
    rng, (current, total) = np.random.default_rng(0), np.zeros((2, *linear.shape))
    for index in range(-DRAWS // 10, DRAWS):
        for own in range(linear.shape[1]):
            current[:, own] = 0.0
            terms = gram[:, own, own], linear[:, own] - np.vecdot(gram[:, own], current)
            precision, rest = (term.reshape(1, *shape) for term in terms)
            current[:, own] = draw_coefficients(rng, precision, rest).ravel()
        total += current * (index >= 0) / DRAWS
    return total.T.reshape(-1, *shape)
