"""What the default model learns of simulated factors: leads between columns, and ranks.

python -m benchmarks.factors [leads] [ranks]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import bayesmf as bmf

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


def ranks() -> pd.DataFrame:
    """Factors in the innovations of series with autoregressions of their own, from white noise to random walks."""
    lines = {}
    for truth in ((1, 1), (2, 1), (2, 2), (3, 2), (2, 3), (0, 0)):
        right = []
        for seed in range(PANELS):
            rng = np.random.default_rng([seed, *truth])
            row, col = rng.standard_normal((12, truth[0])), rng.standard_normal((8, truth[1]))
            y = row @ rng.standard_normal((150, *truth)) @ col.T / np.sqrt(max(np.prod(truth), 1))
            y += rng.standard_normal(y.shape)
            persistence = rng.uniform(0, 1.2, y.shape[1:]).clip(max=1)
            for time in range(1, len(y)):
                y[time] += persistence * y[time - 1]
            found = MODELS["innovations"].fit(y, **QUICK).rank_probabilities()
            right.append(tuple(int(own) for own in found.argmax(...).values()) == truth)
        lines[truth] = {"likeliest is true": np.mean(right)}
    return pd.DataFrame(lines).T.rename_axis(["row_rank", "col_rank"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    for task in sys.argv[1:] or ("leads", "ranks"):
        print({"leads": leads, "ranks": ranks}[task]().round(3).to_string())
