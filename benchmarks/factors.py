"""What the default model learns of simulated factors: leads between columns, ranks and loadings.

python -m benchmarks.factors [leads] [ranks] [cover]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import bayesmf as bmf
from bayesmf.models.components.correlation import SHRINKAGE_MEANS, SHRINKAGE_SDS

QUICK = {"draws": 100, "warmup": 60, "chains": 2, "progress": False}
PANELS, PERIODS, ROWS, COLS, LATER = 10, 200, 8, 6, 8
MODELS = {"default": bmf.MatrixFactorModel(), "innovations": bmf.MatrixFactorModel(factors_in="innovations")}


def led_panel(rng: np.random.Generator, lead: int, summed: bool) -> tuple[np.ndarray, ...]:
    """A white factor reaches half of the columns ``lead`` periods late. Returns the panel, each period's true forecast,
    and the forecast that knows only the series' own dynamics."""
    periods, half = PERIODS + LATER, COLS // 2
    loadings = np.outer(rng.uniform(0.6, 1.4, ROWS), rng.uniform(0.6, 1.4, COLS))
    factor, lags = rng.standard_normal(periods + 1), lead * (np.arange(COLS) >= half)
    changes = loadings * factor[np.arange(1, periods + 1)[:, None, None] - lags]
    changes += rng.standard_normal(changes.shape)
    early = loadings[:, :half]
    estimate = (changes[..., :half] * early).sum((1, 2)) / (1 + (early**2).sum())
    y = changes.cumsum(0) if summed else changes
    own = np.roll(y, 1, 0) * summed
    return y, own + lags * loadings * np.roll(estimate, 1)[:, None, None], own


def leads() -> pd.DataFrame:
    """One-step forecasts after updates. A forecast's loss is its mean squared distance from the true one."""
    lines = {}
    for name, model in MODELS.items():
        for summed in (False, True):
            for lead in (1, 0):
                losses = []
                for seed in range(PANELS):
                    y, best, own = led_panel(np.random.default_rng(seed), lead, summed)
                    fit = model.fit(y[:PERIODS], **QUICK)
                    for end in range(PERIODS, len(y), 2):
                        moved = fit.update(y[:end], progress=False) if end > PERIODS else fit
                        ours = moved.forecast(1).mean().to_numpy()[0]
                        distances = ours - best[end], own[end] - best[end], (y - best)[1:]
                        losses.append([(own**2).mean() for own in distances])
                excess, gain, least = np.mean(losses, 0)
                lines[name, "random walks" if summed else "white", lead] = {
                    "share of the gain": 1 - excess / gain if lead else np.nan,
                    "RMSE over the true model's": np.sqrt(1 + excess / least),
                }
    return pd.DataFrame(lines).T.rename_axis(["model", "own dynamics", "lead"])


def with_own_dynamics(rng: np.random.Generator, innovations: np.ndarray) -> np.ndarray:
    """Each series is an autoregression, from white noise to a random walk."""
    y, persistence = innovations.copy(), rng.uniform(0, 1.2, innovations.shape[1:]).clip(max=1)
    for time in range(1, len(y)):
        y[time] += persistence * y[time - 1]
    return y


def ranks() -> pd.DataFrame:
    lines = {}
    for truth in ((1, 1), (2, 1), (2, 2), (3, 2), (2, 3), (0, 0)):
        right = []
        for seed in range(PANELS):
            rng = np.random.default_rng([seed, *truth, 1])
            row, col = rng.standard_normal((12, truth[0])), rng.standard_normal((8, truth[1]))
            y = row @ rng.standard_normal((150, *truth)) @ col.T / np.sqrt(max(np.prod(truth), 1))
            y += rng.standard_normal(y.shape)
            found = MODELS["innovations"].fit(with_own_dynamics(rng, y), **QUICK).rank_probabilities()
            right.append(tuple(int(own) for own in found.argmax(...).values()) == truth)
        lines[truth] = {"likeliest is true": np.mean(right)}
    return pd.DataFrame(lines).T.rename_axis(["row_rank", "col_rank"])


def prior_correlation(rng: np.random.Generator, size: int) -> np.ndarray:
    log_strength, logit_share = rng.normal(SHRINKAGE_MEANS, SHRINKAGE_SDS)
    strength, share = np.exp(log_strength), special.expit(logit_share)
    covariance = stats.invwishart.rvs(
        size + 1 + strength, (1 - share) * np.eye(size) + share, random_state=rng
    )
    return covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))


def cover() -> pd.DataFrame:
    """Of the 90% intervals of the correlations, and of each side's first two loading vectors."""
    lines = {}
    for periods in (30, 60, 120, 240):
        inside: dict[str, list[bool]] = {"correlations": [], "loadings": []}
        for seed in range(5 * PANELS):
            rng = np.random.default_rng([periods, seed])
            truths = [prior_correlation(rng, size) for size in (5, 4)]
            y = (
                np.linalg.cholesky(truths[0])
                @ rng.standard_normal((periods, 5, 4))
                @ np.linalg.cholesky(truths[1]).T
            )
            fit = MODELS["innovations"].fit(with_own_dynamics(rng, y), **QUICK | {"draws": 50, "warmup": 20})
            for side, truth in zip(("row", "col"), truths, strict=True):
                matrices, axes = (
                    np.vstack(getattr(own, side).to_numpy())
                    for own in (fit.noise_correlation(), fit.loadings())
                )
                (values, vectors), upper = np.linalg.eigh(truth), np.triu_indices(len(truth), 1)
                leading = (vectors * np.sqrt(values))[:, :-3:-1]
                leading *= np.sign((axes[..., :2].mean(0) * leading).sum(0))
                for name, below in zip(
                    inside, ((matrices < truth)[:, *upper], axes[..., :2] < leading), strict=True
                ):
                    inside[name] += list(np.abs(below.mean(0).ravel() - 0.5) < 0.45)
        lines[periods] = {name: np.mean(own) for name, own in inside.items()}
    return pd.DataFrame(lines).T.rename_axis("periods")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    tasks = {task.__name__: task for task in (leads, ranks, cover)}
    for name in sys.argv[1:] or tasks:
        print(tasks[name]().round(3).to_string())
