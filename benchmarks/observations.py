"""Calibration of the default model's forecasts of counts, and of panels with outliers and jumps.

python -m benchmarks.observations [counts] [events]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import signal

import bayesmf as bmf

QUICK = {"draws": 100, "warmup": 60, "chains": 2, "progress": False}
PANELS, PERIODS, HORIZON, SHAPE = 20, 120, 4, (4, 3)


def logs(rng: np.random.Generator) -> np.ndarray:
    """Autoregressions of unit variance, with correlated innovations and a season of four."""
    periods = PERIODS + HORIZON
    shocks = rng.standard_normal((periods, *SHAPE)) * 0.8 + rng.standard_normal((periods, 1, 1)) * 0.6
    return signal.lfilter([0.8], [1, -0.6], shocks, 0) + np.cos(np.arange(periods) * np.pi / 2)[:, None, None]


def ranks(rng: np.random.Generator, draws: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """With ties broken at random, so that they are uniform for calibrated counts too."""
    return (draws < truth).mean(0) + rng.random(truth.shape) * (draws == truth).mean(0)


def covers(own: np.ndarray) -> dict[str, float]:
    return {f"{level:.0%} cover": (np.abs(own - 0.5) < level / 2).mean() for level in (0.5, 0.9)}


def counts() -> pd.DataFrame:
    laws = {
        "rare": lambda rng, rate: rng.poisson(0.1 * rate),
        "small": lambda rng, rate: rng.poisson(2 * rate),
        "lumpy": lambda rng, rate: (rng.random(rate.shape) < 0.25 * rate) * rng.integers(20, 200, rate.shape),
        "large": lambda rng, rate: rng.poisson(500 * rate),
    }
    lines, model = {}, bmf.MatrixFactorModel(season=4, transform="count")
    for name, law in laws.items():
        rng = np.random.default_rng(0)
        panels = np.array([law(rng, np.exp(0.4 * logs(rng))) for _ in range(PANELS)], float)
        draws = np.stack([model.fit(y[:PERIODS], **QUICK).forecast(HORIZON).draws(1000) for y in panels], 1)
        truth = panels[:, PERIODS:]
        lines[name] = covers(ranks(rng, draws, truth)) | {
            "zeros": (draws == 0).mean(),
            "true zeros": (panels == 0).mean(),
            "mean over the true one": draws.mean() / panels.mean(),
        }
    return pd.DataFrame(lines).T


def events() -> pd.DataFrame:
    """The first row's series each get one event. In the last period, one in three is a jump."""
    lines, model = {}, bmf.MatrixFactorModel(season=4, factors_in="innovations")
    for name in ("none", "outlier", "jump", "last period"):
        rng, found, others, own = np.random.default_rng(0), [], 0, []
        for _ in range(PANELS):
            y, planted = logs(rng), set()
            for col in range(SHAPE[1] * (name != "none")):
                time = PERIODS - 1 if name == "last period" else int(rng.integers(2, PERIODS - 5))
                lasts = name == "jump" or (name == "last period" and rng.random() < 1 / 3)
                y[time : None if lasts else time + 1, 0, col] += rng.choice([-1, 1]) * rng.uniform(12, 100)
                planted.add((time, 0, col))
            fit = model.fit(y[:PERIODS], **QUICK)
            named = set(map(tuple, fit._record.events.cells.tolist()))
            found, others = found + [cell in named for cell in planted], others + len(named - planted)
            own.append(ranks(rng, fit.forecast(HORIZON).draws(1000).to_numpy(), y[PERIODS:])[:, 0])
        lines[name] = covers(np.array(own)) | {"found": np.mean(found), "false alarms": others}
    return pd.DataFrame(lines).T


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for task in sys.argv[1:] or ("counts", "events"):
        print({"counts": counts, "events": events}[task]().round(3).to_string())
