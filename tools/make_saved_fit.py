"""Write the small fit that the tests open, with its forecast: ``python tools/make_saved_fit.py [FOLDER]``.

The file stands for those that users have kept. When the format changes, add a new one and leave the old.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayesmf as bmf
from bayesmf.results.storage.files import FORMAT

HORIZON = 3


def main(folder: Path) -> None:
    times = pd.period_range("2010Q1", periods=32, freq="Q")
    y = bmf.simulate((len(times), 4, 3), factors=(1, 1), trends=(1, 1), missing=0.1, seed=0).y
    y = np.exp(y / 10).rename(time="quarter", row="region", col="product")
    y = y.assign_coords(
        quarter=times, region=["north", "south", "east", "NA"], product=["tea", "café", "rice"]
    )
    exog = pd.DataFrame({"price": np.cos(np.arange(len(times)))}, times)
    # As many optional parts as one model can have; "auto" brings the evidence for the ranks.
    model = bmf.MatrixFactorModel(
        factors=(2, 1),
        trends=(1, 1),
        shocks="auto",
        noise_lags=2,
        season=4,
        transform="log",
        errors="student",
        volatility="common",
        priors=bmf.Priors(loading_sd=0.8),
    )
    warnings.filterwarnings("ignore", "The chains disagree")  # as they will, with so few draws
    fit = model.fit(y, draws=10, warmup=100, chains=2, seed=3, exog=exog, progress=False)
    folder.mkdir(parents=True, exist_ok=True)
    fit.save(folder / f"format_{FORMAT}.nc")
    fit.forecast(HORIZON, exog=np.ones(HORIZON)).to_frame().to_csv(folder / f"format_{FORMAT}.csv")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1] / "tests" / "results" / "saved")
