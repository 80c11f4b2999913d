"""Check that a change leaves every result as it was.

    PYTHONPATH=EARLIER_CHECKOUT python tools/same_draws.py record FOLDER [CASE ...]
    python tools/same_draws.py compare FOLDER [CASE ...]

The cases use public names only, and between them every engine and every option. The records hold to
rounding only on one machine and one set of libraries, which is why they are not kept as a test.
R-hat ranks the draws, so a difference of rounding in them can move it in its third decimal.
"""

import pickle
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import pyplot
from numpyro.infer import MCMC, Predictive

import bayesmf as bmf
from bayesmf import MatrixFactorModel as Model

# Relative to an array's largest entry.
ROUNDING = 1e-8
PERIODS, HORIZON = 44, 3
SHORT = {"draws": 20, "warmup": 80, "chains": 2, "seed": 3, "progress": False}
SMALL = Model(factors=(1, 1), trends=(1, 1), noise_lags=1, volatility=None)


def panel(missing=0.1, **options):
    y = bmf.simulate((PERIODS + HORIZON, 5, 4), factors=(2, 1), missing=missing, seed=1, **options).y
    return y.assign_coords(time=pd.period_range("2000Q1", periods=len(y), freq="Q"), row=list("abcde"))


def groups(idata):
    return {name: {key: idata[name][key] for key in idata[name].data_vars} for name in list(idata.keys())}


def picture(axes):
    figure = axes[0].figure
    figure.canvas.draw()
    pixels = np.array(figure.canvas.buffer_rgba())
    pyplot.close(figure)
    return pixels


def results(model, y, exog=None, method="gibbs", **options):
    past, future = (None, None) if exog is None else (exog[:PERIODS], exog[PERIODS:])
    fit = model.fit(y[:PERIODS], method, exog=past, **SHORT | options)
    given = y[PERIODS:].where(y["row"] == "a")
    found = {
        "model": repr(model) + repr(fit.model),
        "summary": repr(fit.summary()),
        "tables": [fit.summary().variance, fit.summary().dynamics, fit.diagnostics],
        "report": fit.report,
        "idata": groups(fit.idata),
        "forecast": fit.forecast(HORIZON, exog=future).draws(),
        "given": fit.forecast(HORIZON, exog=future, given=given, progress=False).draws(),
        "imputed": fit.impute().draws(),
        "signal": [fit.signal(part).draws() for part in (None, "deterministic", *fit.model.ranks)],
        "updated": groups(fit.update(y[PERIODS:], exog=future, progress=False).idata),
    }
    return fit, found


def every_term():
    y, exog = np.exp(panel(noise_lags=1) / 10), np.cos(np.outer(np.arange(PERIODS + HORIZON), [1, 0.3]))
    y[:, 4, 3], y[:, 0, 0] = np.nan, 2.0
    blocks = {"factors": (2, 2), "lags": 2, "trends": (1, 2), "trend_lags": 1, "shocks": (1, 1)}
    model = Model(
        **blocks, noise_lags=3, season=4, transform="log", errors="student", volatility="common",
        priors=bmf.Priors(loading_sd=0.8, drift_sd=0.5, season_sd=1.0, exog_sd=1.5, pooling_spread=0.2),
    )  # fmt: skip
    fit, found = results(model, y, exog)
    forecast = fit.forecast(HORIZON, exog=exog[PERIODS:])
    return found | {
        "parts": [fit.signal(part).draws() for part in ("intercept", "drift", "season", "exog")],
        "predictive": groups(fit.predictive(6)),
        "prior": groups(model.prior_predictive(y, 6, exog=exog, seed=2)),
        "loadings": vars(fit.loadings("factors", "varimax")),
        "pictures": [
            picture(axes)
            for axes in (
                fit.plot_loadings(scaled=True),
                fit.plot_paths("trends"),
                fit.plot_components("b", 1),
                fit.plot_missing(),
                forecast.plot(),
                forecast.plot("a", [1, 2], history=5),
                fit.impute().plot("b", history=20),
                fit.signal("factors").plot("b", 1),
            )
        ],
    }


def automatic():
    y = panel(noise_lags=1) * np.exp(np.sin(np.arange(PERIODS + HORIZON) / 5))[:, None, None]
    fit, found = results(Model(season=4, shocks="auto"), y)
    return found | {"ranks": picture(fit.plot_ranks())}


def student_without_blocks():
    return results(Model(factors=None, trends=None, noise_lags=2, errors="student", drift=True), panel())[1]


def volatility_on_white_noise():
    model = replace(SMALL, noise_lags=0, volatility="common", drift_changes=0)
    return results(model, panel(missing=0.0), thin=2)[1]


def warm_starts():
    y = panel()
    fit, found = results(SMALL, y)
    estimate = bmf.estimators.anti_projection(y, (1, 1), (1, 1))
    return found | {
        "refit": groups(fit.update(y[PERIODS - 1 : PERIODS] + 1, refit=True, progress=False).idata),
        "estimate": groups(SMALL.fit(y[:PERIODS], init=estimate, **SHORT).idata),
        "anchor": groups(fit.model.fit(y[:PERIODS] + 1, anchor=fit.anchor, **SHORT).idata),
        "log_likelihood": groups(fit.log_likelihood(10, progress=False)),
        "estimators": fit.compare_estimators(),
    }


def backtest():
    run = bmf.backtest(replace(SMALL, volatility="common"), panel(), 2, 3, **SHORT)
    return {"scores": run.scores, "rhat": run.rhat, "picture": picture(run.plot())}


def plain_numpyro():
    model = replace(SMALL, errors="student", volatility="common", season=2).numpyro_model(panel())
    with jax.enable_x64(True):
        mcmc = MCMC(bmf.inference.Gibbs(model), num_warmup=5, num_samples=10, progress_bar=False)
        mcmc.run(jax.random.key(0))
        prior = jax.jit(lambda key: Predictive(model, num_samples=2)(key, observed=False))(jax.random.key(0))
        return jax.device_get({"start": model.init_values, "draws": mcmc.get_samples(), "prior": prior})


def marginal_engine(method):
    model = replace(SMALL, factors=(2, 1), season=2, noise_lags=2, volatility="auto")
    return lambda: results(model, panel(), np.cos(np.arange(PERIODS + HORIZON)), method, warmup=10)[1]


CASES = {
    case.__name__: case
    for case in (
        every_term,
        automatic,
        student_without_blocks,
        volatility_on_white_noise,
        warm_starts,
        backtest,
        plain_numpyro,
    )
} | {method: marginal_engine(method) for method in ("em", "nuts", "svi")}


def differences(old, new, where):
    """Each leaf's name and its relative difference, which is infinite where labels or texts differ."""
    if isinstance(old, list):
        old, new = dict(enumerate(old)), dict(enumerate(new))
    if isinstance(old, pd.DataFrame):
        yield f"{where} labels", 0.0 if old.index.equals(new.index) else np.inf
        old, new = ({name: frame[name].to_numpy() for name in frame} for frame in (old, new))
    if isinstance(old, dict):
        yield f"{where} names", 0.0 if list(old) == list(new) else np.inf
        for key in old.keys() & new.keys():
            yield from differences(old[key], new[key], f"{where}.{key}")
        return
    if isinstance(old, xr.DataArray):
        yield f"{where} labels", 0.0 if old.dims == new.dims and old.coords.equals(new.coords) else np.inf
    old, new = np.asarray(old), np.asarray(new)
    if old.dtype.kind != "f" or old.shape != new.shape or (np.isfinite(old) != np.isfinite(new)).any():
        yield where, 0.0 if np.array_equal(old, new) else np.inf
    elif (finite := np.isfinite(old)).any():
        yield where, np.abs(old - new)[finite].max() / max(np.abs(old[finite]).max(), 1e-300)


def main(action, folder, *names):
    matplotlib.use("Agg")
    warnings.simplefilter("ignore")
    Path(folder).mkdir(parents=True, exist_ok=True)
    print(f"bayesmf from {Path(bmf.__file__).parent}")
    failed = False
    for name in names or CASES:
        found, path = CASES[name](), Path(folder) / f"{name}.pickle"
        if action == "record":
            path.write_bytes(pickle.dumps(found))
            continue
        sizes = dict(differences(pickle.loads(path.read_bytes()), found, name))
        apart = [where for where, size in sizes.items() if not size <= ROUNDING]
        print(f"{name}: {len(sizes)} comparisons, largest difference {max(sizes.values()):.1e}", *apart[:10])
        failed |= bool(apart)
    return int(failed)


if __name__ == "__main__":
    if sys.argv[1:2] not in (["record"], ["compare"]) or len(sys.argv) < 3:
        sys.exit(__doc__)
    sys.exit(main(*sys.argv[1:]))
