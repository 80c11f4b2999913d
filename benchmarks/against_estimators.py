"""The posterior mean's errors beside the best frequentist estimator's, on the designs of three papers.

python -m benchmarks.against_estimators

"Best" is chosen afresh for each measure, with hindsight. Signal errors are root mean squares. The papers'
series have mean zero and their estimators know it, so the model has no intercept either.
"""

import warnings

import numpy as np
import pandas as pd

import bayesmf as bmf
from bayesmf import estimators
from benchmarks.papers import designs

REPLICATIONS = 8
CONDITIONS = {"complete": (0.0, 0.0), "30% missing": (0.3, 0.0), "unequal noise": (0.0, 0.5)}


def common_trends(rng: np.random.Generator) -> tuple[np.ndarray, dict[str, designs.Block]]:
    y, trends, factors = designs.common_trends(rng, (100, 20, 20), (2, 2), (1, 1))
    return y, {"trends": trends, "factors": factors}


def split(rng: np.random.Generator) -> tuple[np.ndarray, dict[str, designs.Block]]:
    y, factors = designs.split_stationary(rng, (100, 20, 20), psi=0.1)
    return y, {"factors": factors}


def transformed(rng: np.random.Generator) -> tuple[np.ndarray, dict[str, designs.Block]]:
    y, factors = designs.transformed(rng, (300, 7, 7), (0.0, 0.9))
    return y, {"factors": factors}


DESIGNS = {"CGGT": common_trends, "JLG": split, "GT": transformed}


def errors(signal: np.ndarray, loadings: list[tuple], truth: dict[str, designs.Block]) -> list[float]:
    error = np.asarray(signal) - sum(block.signal() for block in truth.values())
    distances = [
        estimators.subspace_distance(own, true)
        for pair, block in zip(loadings, truth.values(), strict=True)
        for own, true in zip(pair, block[:2], strict=True)
    ]
    return [np.sqrt(np.mean(error**2)), np.mean(distances)]


def one_panel(y: np.ndarray, truth: dict[str, designs.Block]) -> dict[str, list[float]]:
    ranks = {name: block.factors.shape[1:] for name, block in truth.items()}
    model = bmf.MatrixFactorModel(
        **{"trends": None} | ranks, intercept=False, noise_lags=0, drift=False, volatility=None
    )
    fit = model.fit(y, chains=2, draws=200, warmup=100, thin=1, progress=False)
    means = [
        [side.mean(("chain", "draw")) for side in (own.row, own.col)] for own in map(fit.loadings, truth)
    ]
    found = {"posterior": errors(fit.signal().mean(), means, truth)}
    if "trends" in ranks:
        both = estimators.anti_projection(y, **ranks)
        pairs = [(part.row_loadings, part.col_loadings) for part in (both.trend, both.stationary)]
        return found | {"anti_projection": errors(both.signal(), pairs, truth)}
    for name in ("alpha_pca", "projected", "autocovariance", "two_way_transformed", "distributed_pca"):
        own = getattr(estimators, name)(
            y, ranks["factors"], **({"splits": (2, 2)} if "distributed" in name else {})
        )
        found[name] = errors(own.signal(), [(own.row_loadings, own.col_loadings)], truth)
    return found


def main() -> None:
    warnings.simplefilter("ignore")
    for design, simulate in DESIGNS.items():
        for condition, (missing, inequality) in CONDITIONS.items():
            runs = []
            for seed in range(REPLICATIONS):
                rng = np.random.default_rng(seed)
                y, truth = simulate(rng)
                signal = sum(block.signal() for block in truth.values())
                y = signal + (y - signal) * np.exp(inequality * rng.standard_normal(y.shape[1:]))
                y[rng.random(y.shape) < missing] = np.nan
                runs.append(pd.DataFrame(one_panel(y, truth), ["signal", "loadings"]))
            mean = sum(runs) / REPLICATIONS
            peers = mean.drop(columns="posterior")
            cells = [
                f"{measure} {own:.4f} / {best:.4f} = {own / best:.2f} ({peers.idxmin(axis=1)[measure]})"
                for measure, own, best in zip(mean.index, mean["posterior"], peers.min(axis=1), strict=True)
            ]
            print(f"{design}, {condition}: {'; '.join(cells)}", flush=True)


if __name__ == "__main__":
    main()
