"""Day-ahead forecasts of an hourly panel with a daily and a weekly season, beside MSTL and repeating last week.

python -m benchmarks.seasons FILE

FILE has the columns time, row, col and value, and no gaps. It is nyc_taxi_hourly of panels.toml.
"""

import argparse

import numpy as np
import pandas as pd

import bayesmf as bmf

SEASONS, HORIZON, ORIGINS = (24, 168), 24, 6
LIGHT = {"chains": 2, "draws": 100, "warmup": 60, "thin": 1, "progress": False}


def mstl(values: np.ndarray) -> np.ndarray:
    from statsforecast.models import MSTL

    return np.apply_along_axis(lambda own: MSTL(list(SEASONS)).forecast(own, HORIZON)["mean"], 0, values)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    y = bmf.read_panel(parser.parse_args().file, time="time", row="row", col="col", value="value")
    lengths = [len(y) - HORIZON * back for back in range(ORIGINS, 0, -1)]
    result = bmf.backtest(bmf.MatrixFactorModel(season=SEASONS), y, HORIZON, lengths, **LIGHT)
    means, actual = result.forecasts["mean"], result.forecasts["actual"].to_numpy()
    found = {
        "bayesmf": means.sel(forecaster="model").to_numpy(),
        "last week": means.sel(forecaster="seasonal_naive").to_numpy(),
        "MSTL": np.array([mstl(y.to_numpy()[:length]) for length in lengths]),
    }
    squares = pd.DataFrame({name: ((own - actual) ** 2).mean((0, 1)).ravel() for name, own in found.items()})
    ratios = np.exp(np.log(squares.div(squares["last week"], axis=0)).mean() / 2)
    print(result.model.options(), f"; cover {result.scores.loc['model', 'coverage'].mean():.3f}")
    print(pd.DataFrame({"rmse": squares.mean() ** 0.5, "over last week's": ratios}).round(3))


if __name__ == "__main__":
    main()
