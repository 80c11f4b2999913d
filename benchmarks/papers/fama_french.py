"""Jiang, Li and Gao's §5.2.1 and Gao and Tsay's §4.2, on the 10 × 10 size × book-to-market portfolios.

python -m benchmarks.papers.fama_french FILE

FILE holds Kenneth French's monthly returns in percent, with the columns time, row (size), col and value.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import xarray as xr

import bayesmf as bmf
from bayesmf import estimators as est
from bayesmf.estimators.measures import reproduced
from bayesmf.estimators.splits import HELD_OUT_SHARE
from benchmarks.papers import tables

MISSING_CODE = -99.99
# Ranks: the paper's (s1, s2), and its R² for distributed PCA and for α-PCA.
JLG_TABLE_5 = {
    (2, 1): ((5, 5), 0.639, 0.591),
    (3, 1): ((2, 5), 0.680, 0.637),
    (4, 1): ((4, 5), 0.695, 0.667),
    (5, 1): ((5, 5), 0.716, 0.690),
    (3, 2): ((2, 3), 0.771, 0.712),
    (4, 2): ((4, 3), 0.797, 0.753),
    (5, 2): ((5, 3), 0.848, 0.798),
}
# FE_F at horizons 1 to 4.
GT_TABLE_4 = {
    "GT": (4.51, 4.47, 4.48, 4.47),
    "WLC": (4.61, 4.51, 4.51, 4.49),
    "SAR": (4.60, 4.60, 4.60, 4.57),
}
GT_TABLE_4_SPECTRAL = {
    "GT": (4.04, 3.98, 4.00, 3.98),
    "WLC": (4.14, 4.04, 4.04, 4.01),
    "SAR": (4.14, 4.14, 4.14, 4.11),
}
ORIGINS, HORIZON = 120, 4


def compare_with_alpha_pca(y: np.ndarray, ranks: tuple[int, int]) -> tuple[object, ...]:
    """The best splits as (s1, s2), both R², and the p-value of "distributed PCA is no better"."""
    scores = est.distributed_pca(y, ranks, "auto").split_scores
    splits = tuple(map(int, scores.stack().idxmax()))
    training, test = np.split(y, [len(y) - round(HELD_OUT_SHARE * len(y))])
    fits = est.distributed_pca(training, ranks, splits), est.alpha_pca(training, ranks)
    losses = (
        np.nansum(
            (test - reproduced(test, [(fit.row_loadings.values, fit.col_loadings.values)])) ** 2, (1, 2)
        )
        for fit in fits
    )
    # One node a side is α-PCA itself, and the losses differ only by rounding.
    p_value = "" if splits == (1, 1) else f"{est.diebold_mariano(*losses, alternative='less').p_value:.1g}"
    return splits[::-1], *(f"{est.out_of_sample_r2(fit, test):.3f}" for fit in fits), p_value


def split_and_conquer(y: xr.DataArray) -> None:
    """JLG Table 5.5: out-of-sample R², with gaps as gaps and with the file's code for them read as a return."""
    for name, values in (
        ("Gaps as gaps", y.values),
        (f"Gaps as {MISSING_CODE}", y.fillna(MISSING_CODE).values),
    ):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", f".*{MISSING_CODE}")
            print(
                f"\n{name}: ranks {est.select_ranks(values, 'eigenvalue_ratio').factors}; the paper has (4, 1).\n"
            )
            tables.header(
                "Ranks", "Paper: splits", "distributed", "α-PCA", "Ours: splits", "distributed", "α-PCA", "p"
            )
            for ranks, paper in JLG_TABLE_5.items():
                tables.row(ranks, *paper, *compare_with_alpha_pca(values, ranks))


def two_way(y: xr.DataArray) -> None:
    """GT Table 4: forecast errors over the last ten years to 2019, with the paper's ranks."""
    actual = y.sel(time=slice("1963-07", "2019-12")).values
    flat = pd.DataFrame(actual.reshape(len(actual), -1))
    # The paper fills gaps by exponential smoothing, and does not give the weight.
    values = flat.fillna(flat.ewm(alpha=0.2).mean()).fillna(0).to_numpy().reshape(actual.shape)
    path = est.select_ranks(values, "diagonal_path")
    ratios = est.select_ranks(values, "eigenvalue_ratio", moment="autocovariance")
    print(f"\n{len(values)} months, {np.isnan(actual).sum()} gaps.\n{path.reason}\nWLC: {ratios.reason}\n")
    methods = {
        "GT": lambda past: est.two_way_transformed(past, (2, 2), shocks=(1, 1)).forecast(
            HORIZON, dynamics="ar"
        ),
        'GT, shocks="auto"': lambda past: est.two_way_transformed(past, (2, 2)).forecast(
            HORIZON, dynamics="ar"
        ),
        "WLC": lambda past: est.autocovariance(past, (1, 1)).forecast(HORIZON, dynamics="ar"),
        "SAR": lambda past: est.scalar_forecast(past, HORIZON),
        "Each series' mean": lambda past: np.repeat(past.mean(axis=0)[None], HORIZON, axis=0),
    }
    first = len(values) - ORIGINS
    tables.header("Method", "FE_F, paper", "Ours", "FE_2, paper", "Ours")
    for name, method in methods.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            forecasts = np.array([method(values[:end]) for end in range(first, len(values))])
        cells = []
        for norm, paper in (("frobenius", GT_TABLE_4), ("spectral", GT_TABLE_4_SPECTRAL)):
            ours = [
                est.forecast_error(forecasts[: ORIGINS - step, step], actual[first + step :], norm)
                for step in range(HORIZON)
            ]
            cells += [", ".join(f"{error:.2f}" for error in errors) for errors in (paper.get(name, ()), ours)]
        tables.row(name + (f" ({len(caught)} warnings)" if caught else ""), *cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    panel = bmf.read_panel(
        parser.parse_args().file, time="time", row="row", col="col", na_values=[MISSING_CODE]
    )
    # The paper's groups are runs of neighbouring deciles.
    panel = panel.sortby(["row", "col"])
    for analysis in (split_and_conquer, two_way):
        print(f"\n{analysis.__doc__}")
        analysis(panel)
