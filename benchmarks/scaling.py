"""How time and memory grow with the panel.

python -m benchmarks.scaling {growth,gaps,large}
"""

import argparse
import time

import numpy as np

from benchmarks import reference

SHAPES = {"reference": reference.SHAPE, "10 × periods": (2000, 20, 15), "10 × series": (200, 60, 50)}
LARGE = (500, 100, 100)
LENGTH = {"chains": 2, "draws": 500, "progress": False}
# By name: the model's options, the share of gaps, and the fit's options. Fixed draws make the work comparable.
CASES = {
    "default, in the levels": ({}, 0.1, {"draws": 100, "warmup": 100}),
    "innovations": ({"factors_in": "innovations"}, 0.0, {"draws": 100, "warmup": 25}),
    "innovations, with gaps": ({"factors_in": "innovations"}, 0.1, {"draws": 25, "warmup": 5}),
}


def one_fit(started: float, case: str, shape: tuple[int, int, int]) -> dict[str, float]:
    """The clock starts after the imports, which would flatter the growth."""
    import bayesmf as bmf

    options, missing, length = CASES[case]
    y, started = bmf.simulate(shape, **reference.RANKS, missing=missing).y, time.time()
    bmf.MatrixFactorModel(**options).fit(y, chains=2, progress=False, **length).forecast(4).mean()
    return {"seconds": time.time() - started, "megabytes": reference.peak_megabytes()}


def growth() -> None:
    for case in CASES:
        runs = {}
        for name, shape in SHAPES.items():
            runs[name] = reference.in_fresh_process("scaling", "one_fit", case, shape)
            figures = (f"{key} {x:.1f} ({x / runs['reference'][key]:.1f}×)" for key, x in runs[name].items())
            print(f"{case}, {name}: {', '.join(figures)}", flush=True)


def gaps() -> None:
    """The bands of 6,000 scattered gaps, beside the fit that they come from."""
    import bayesmf as bmf

    y = bmf.simulate(reference.SHAPE, **reference.RANKS, noise_lags=2, missing=0.1).y
    for options in ({}, {"noise_correlation": "both"}, {"factors_in": "innovations"}):
        started = time.time()
        fit = bmf.MatrixFactorModel(**options).fit(y, progress=False)
        fitted = time.time()
        fit.impute().quantile([0.05, 0.95])
        fitting, imputing = fitted - started, time.time() - fitted
        print(
            f"{options}, in the {fit.model.factors_in}: fit {fitting:.0f} s, impute {imputing:.1f} s; "
            f"ratio {imputing / fitting:.2f}",
            flush=True,
        )


def large() -> None:
    """With the default model, so that ranks and lags are chosen too."""
    import bayesmf as bmf

    def report(what: str) -> None:
        nonlocal clock
        print(f"{what}: {time.time() - clock:.0f} s, peak {reference.peak_megabytes():.0f} MB", flush=True)
        clock = time.time()

    sim = bmf.simulate(LARGE, **reference.RANKS, noise_lags=1, missing=0.1)
    clock = time.time()
    fit = bmf.MatrixFactorModel().fit(sim.y, **LENGTH)
    report(f"Fit of {fit.model.options()}")
    print(fit.diagnostics.round(3).to_string())
    fit.forecast(12).quantile([0.05, 0.95])
    report("Forecast bands")
    low, high = fit.impute().quantile([0.05, 0.95]).to_numpy()
    covered = ((low <= sim.complete) & (sim.complete <= high)).to_numpy()[np.isnan(sim.y)].mean()
    report(f"90% bands of the hidden cells, which cover {covered:.1%}")


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (growth, gaps, large)}
    parser = argparse.ArgumentParser()
    parser.add_argument("task", choices=tasks)
    tasks[parser.parse_args().task]()
