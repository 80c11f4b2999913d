"""Simulation-based calibration of the Gibbs sampler, on small panels with gaps.

python -m benchmarks.calibration [DESIGN ...]

Parameters and panels come from the prior. If the sampler is right, each true value's rank among its
posterior draws is uniform. One anchor fixes the prior and the links, which would otherwise be learnt from each panel.
In the levels, the series' volatilities likewise keep the covariates of one panel, from which all others were drawn.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import jax
import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import bayesmf as bmf
from bayesmf.models.components.series_volatility import SeriesVolatility
from bayesmf.models.joint import PanelLaw
from bayesmf.models.observations import events
from bayesmf.models.observations.transforms import Count

REPLICATIONS, BINS, SHAPE, MISSING = 200, 10, (30, 5, 4), 0.1
LENGTH = {"chains": 2, "draws": 25, "warmup": 30, "thin": 3, "progress": False}
LEVELS_LENGTH = LENGTH | {"warmup": 80, "thin": 6}
PRIORS = bmf.Priors(
    intercept_sd=1.0, innovation_log_sd=1.1, noise_log_sd=0.5, noise_pacf_sd=0.5, loading_sd=0.5
)
PLAIN = bmf.MatrixFactorModel(drift=False, volatility=None, noise_correlation=None, priors=PRIORS)
OWN = replace(PLAIN, factors=None, trends=None, noise_lags=2, drift="recent", volatility="series")
# The default's other variables are integrated out of its prior, or depend on the panel's own volatility.
INNOVATIONS_VARIABLES = [
    *(f"factors_{side}_{part}" for side in ("row", "col") for part in ("loadings", "transition")),
    *("noise_row_correlation", "noise_col_correlation", "volatility_recent", "volatility_lasting", "df"),
]
# Of the columns of the panel from which the links of counts are learnt.
USUAL_COUNTS = [0.7, 3, 15, 200]

# A variable's name, its true value and its draws, once for each replication.
Comparisons = Iterator[tuple[str, np.ndarray, np.ndarray]]


def in_levels(model: bmf.MatrixFactorModel, replications: int, **length: int) -> Comparisons:
    options = LEVELS_LENGTH | length
    first = model.fit(bmf.simulate(SHAPE, factors=(2, 1), noise_lags=1, missing=MISSING).y, **options)
    covariates = first._record.problem.covariates.get(SeriesVolatility.name)

    def fixed(_: bmf.MatrixFactorModel, scaled: np.ndarray, periods: int) -> np.ndarray:
        return covariates[np.minimum(np.arange(len(scaled)), len(covariates) - 1)]

    for seed, truth, y in _from_the_prior(first, replications):
        with patch.object(SeriesVolatility, "covariates", fixed):
            posterior = model.fit(y, anchor=first.anchor, seed=seed, **options).idata.posterior
        # The anchor fixes a recent drift.
        yield from _paired(truth, posterior.drop_vars("drift") if model.drift == "recent" else posterior)


def in_innovations(replications: int, counts: bool = False, outliers: bool = False) -> Comparisons:
    """The missing cells and the next period are ranked too."""
    rng = np.random.default_rng(1)
    model = bmf.MatrixFactorModel(factors_in="innovations", transform="count" if counts else None)
    template = bmf.simulate((SHAPE[0] + 1, *SHAPE[1:]), factors=(2, 1), noise_lags=1).y
    if counts:
        template = template.copy(data=rng.poisson(USUAL_COUNTS * np.exp(0.3 * stats.zscore(template))))
    first, hidden = model.fit(template, **LENGTH), rng.random(SHAPE) < MISSING
    with patch.object(PanelLaw, "_observe", _fed_by_counts(first)) if counts else nullcontext():
        simulated = list(_from_the_prior(first, replications))
    for seed, truth, clean in simulated:
        shifts = planted_events(rng, clean.shape) * first.anchor.scaling.scale if outliers else 0 * clean.data
        y = clean + shifts
        fit = model.fit(y[:-1].where(~hidden), anchor=first.anchor, seed=seed, **LENGTH)
        yield from _paired(truth, fit.idata.posterior[INNOVATIONS_VARIABLES])
        forecasts = fit.forecast(1).draws().to_numpy()[:, 0]
        yield "missing cells", y.data[:-1][hidden], fit.impute().draws().to_numpy()[:, hidden]
        yield "forecasts", y.data[-1], forecasts
        # A choice that depends on the data alone leaves the ranks uniform.
        if outliers and (found := fit._record.event_sizes):
            (time, row, col), sizes = next(iter(found.items()))
            before = shifts[:time, row, col][~hidden[:time, row, col]][-1:].sum()
            yield "an event's size", shifts[time, row, col] - before, sizes
            yield "the forecast after it", y.data[-1, row, col], forecasts[:, row, col]


def planted_events(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """What outliers and jumps add to a scaled panel, under the model's law, given that there is one."""
    shifts, probabilities = np.zeros(shape), events.width_probabilities(1.0)
    while not shifts.any():
        for time, row, col in np.argwhere(rng.random(shape) < events.OUTLIER_SHARE):
            end = None if rng.random() < events.LASTING else time + rng.geometric(1 - events.CONTINUING)
            shifts[time:end, row, col] += rng.normal(0, rng.choice(events.WIDTHS, p=probabilities))
    return shifts


DESIGNS: dict[str, Callable[..., Comparisons]] = {
    "default": in_innovations,
    "counts": partial(in_innovations, counts=True),
    "outliers": partial(in_innovations, outliers=True),
    "blocks": partial(in_levels, replace(PLAIN, factors=(2, 1), trends=(1, 1), noise_lags=1)),
    "own": partial(in_levels, OWN),
    "correlated": partial(in_levels, replace(OWN, noise_correlation="both")),
}


def _from_the_prior(fit: bmf.Fit, count: int) -> Iterator[tuple[int, xr.Dataset, xr.DataArray]]:
    """A seed, the parameters and the panel."""
    simulated = fit.predictive(count)
    for draw in range(count):
        y = simulated.prior_predictive["observed"][0, draw].drop_vars(["chain", "draw"])
        yield draw + 1, simulated.prior.isel(chain=0, draw=draw), y


def _fed_by_counts(fit: bmf.Fit) -> Callable:
    """A filter's step that sees the count, as the likelihood's does. The prior predictive's sees the latent value."""
    scaling, observe = fit.anchor.scaling, PanelLaw._observe

    def counted(latent: np.ndarray) -> np.ndarray:
        values = np.reshape(latent, SHAPE[1:]) * scaling.scale + scaling.centre
        counts = [scaling.published(values[series], series) for series in np.ndindex(values.shape)]
        return ((Count().forward(np.reshape(counts, values.shape)) - scaling.centre) / scaling.scale).ravel()

    def step(
        law: PanelLaw, setting: jax.Array, state: jax.Array, time: jax.Array, latent: jax.Array
    ) -> tuple:
        single = latent.astype(np.float32)  # the callback's thread may be without 64 bits
        count = jax.pure_callback(lambda own: counted(own).astype(np.float32), single, single)
        return observe(law, setting, state, time, count)

    return step


def _paired(truth: xr.Dataset, posterior: xr.Dataset) -> Comparisons:
    for name, values in posterior.data_vars.items():
        yield name, truth[name].to_numpy(), np.concatenate(values.to_numpy())


def ranks(comparisons: Comparisons) -> dict[str, np.ndarray]:
    """For each variable, the ranks (replication, scalar), with ties broken at random and spread over (0, 1)."""
    rng, found = np.random.default_rng(0), dict[str, list[np.ndarray]]()
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for name, truth, draws in comparisons:
            below, equal = ((compare(draws, truth)).sum(0).reshape(-1) for compare in (np.less, np.equal))
            found.setdefault(name, []).append(
                (below + (equal + 1) * rng.random(below.shape)) / (len(draws) + 1)
            )
    return {name: np.array(values) for name, values in found.items()}


def uniformity(values: np.ndarray, bins: int = BINS) -> np.ndarray:
    """The chi-squared test's p-value for each scalar."""
    return stats.chisquare(((values * bins).astype(int) == np.arange(bins)[:, None, None]).sum(1)).pvalue


def report(found: dict[str, np.ndarray]) -> None:
    tests = {name: uniformity(values) for name, values in found.items()}
    lines = {
        name: (len(p), np.mean(p < 0.05), p.min(), np.mean(np.abs(found[name] - 0.5) < 0.45))
        for name, p in tests.items()
    }
    print(pd.DataFrame(lines, ["scalars", "reject at 5%", "smallest p", "90% coverage"]).T.round(4))
    every = np.concatenate(list(tests.values()))
    print(
        f"{np.mean(every < 0.05):.1%} of {len(every)} tests reject at 5%; the smallest p is {every.min():.2g}"
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or DESIGNS:
        print(name, flush=True)
        report(ranks(DESIGNS[name](REPLICATIONS)))
