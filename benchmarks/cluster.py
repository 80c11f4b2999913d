"""Distributed PCA on a Zarr panel larger than the workers' memory, and beside α-PCA.

    python -m benchmarks.cluster [--gigabytes 4] [--largest 1.0]

The first table's panel is written, by the workers, to a temporary folder. The second follows the two
settings of Jiang, Li and Gao, §5.1.3, in process on one thread. `--largest` is the share of the
paper's largest panel, in cells, at which it stops. Peak memory is the resident size that Linux reports.
"""

import argparse
import tempfile
import time
import timeit
from collections.abc import Callable
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_limits

from bayesmf.estimators import Estimate, alpha_pca, distributed_pca, subspace_distance
from bayesmf.estimators.node_data import HeldNodeData
from bayesmf.estimators.nodes import node_loadings
from benchmarks.papers import designs, tables

RANKS, SPLITS = (3, 3), 5
SIDE, PERIODS_PER_CHUNK = 500, 16
SETTINGS = {
    "I": [(periods, 100, 100) for periods in (100, 1000, 10_000)],
    "II": [(100, side, side) for side in (50, 200, 500, 1000)],
}
SECONDS_PER_SHAPE = 2  # no further round starts after this


def peak_megabytes() -> float:
    # getrusage would do, but a new process inherits its parent's peak there.
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in line)
    return int(line.split()[1]) * 1024 / 1e6


def loading_error(estimate: Estimate, truth: designs.Block) -> float:
    pairs = (estimate.row_loadings, truth.row), (estimate.col_loadings, truth.col)
    return float(np.mean([subspace_distance(*pair) for pair in pairs]))


def write_panel(path: Path, gigabytes: float) -> designs.Block:
    rng = np.random.default_rng(0)
    periods = round(gigabytes * 1e9 / (8 * SIDE**2))
    factors = designs.autoregress(rng.standard_normal((periods, *RANKS)), 0.1)
    truth = designs.Block(*rng.uniform(-1, 1, (2, SIDE, RANKS[0])), factors)
    signal = truth.row @ da.from_array(factors, (PERIODS_PER_CHUNK, -1, -1)) @ truth.col.T
    y = signal + da.random.default_rng(1).standard_normal(signal.shape, chunks=signal.chunks)
    # Noise does not compress.
    xr.DataArray(y, dims=("time", "row", "col"), name="y").to_zarr(
        path, consolidated=False, encoding={"y": {"compressors": None}}
    )
    return truth


def out_of_core(gigabytes: float) -> None:
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, memory_limit="1GB", **options) as cluster,
        Client(cluster) as client,
    ):
        workers, path = client.nthreads().keys(), Path(folder) / "panel.zarr"
        truth = write_panel(path, gigabytes)
        y = xr.open_dataarray(path, engine="zarr", consolidated=False)
        client.run(exec, "import bayesmf")  # not part of the time
        start = time.perf_counter()
        estimate = distributed_pca(y, RANKS, client=client)
        middle = time.perf_counter()
        estimate.factors.compute()
        end = time.perf_counter()
        peaks = client.run(peak_megabytes)
        tables.header(
            "Panel",
            "GB",
            "Loadings, s",
            "Factors, s",
            "Caller, MB",
            "Workers, MB",
            "Restarts",
            "Loading error",
        )
        tables.row(
            y.shape,
            f"{y.nbytes / 1e9:.1f}",
            f"{middle - start:.1f}",
            f"{end - middle:.1f}",
            f"{peak_megabytes():.0f}",
            " and ".join(f"{peak:.0f}" for peak in peaks.values()),
            len(peaks.keys() - workers),
            f"{loading_error(estimate, truth):.1e}",
        )


def least_seconds(*calls: Callable[[], object]) -> list[float]:
    """The calls take turns, and each one's least time counts."""
    rounds, deadline = [], time.perf_counter() + SECONDS_PER_SHAPE
    while time.perf_counter() < deadline:
        rounds.append([timeit.timeit(call, number=1) for call in calls])
    return list(np.min(rounds, axis=0))


def compare(shape: designs.Shape, rng: np.random.Generator) -> list[str]:
    y, truth = designs.split_stationary(rng, shape, 0.1)
    block = HeldNodeData(y[:, :, : shape[2] // SPLITS].copy())
    found = {}
    whole, split, node = least_seconds(
        lambda: found.update(whole=alpha_pca(y, RANKS)),
        lambda: found.update(split=distributed_pca(y, RANKS, (SPLITS, SPLITS))),
        lambda: node_loadings(block, *RANKS, alpha=0, project=False, scores=False),
    )
    error, split_error = (loading_error(found[name], truth) for name in ("whole", "split"))
    return [
        f"{whole:.3f}",
        f"{split / whole:.2f}",
        f"{node / whole:.2f}",
        f"{error:.1e}",
        f"{split_error / error:.2f}",
    ]


def beside_alpha_pca(largest: float) -> None:
    """Ratios are over α-PCA. One node's time is the least that a machine for each node could take."""
    tables.header(
        "Setting",
        "(T, p, q)",
        "α-PCA, s",
        "All nodes, ratio",
        "One node, ratio",
        "α-PCA, error",
        "Error ratio",
    )
    rng = np.random.default_rng(0)
    for setting, shapes in SETTINGS.items():
        for shape in shapes:
            if np.prod(shape) <= largest * np.prod(shapes[-1]):
                tables.row(setting, shape, *compare(shape, rng))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--gigabytes", type=float, default=4, help="the size of the Zarr panel")
    parser.add_argument("--largest", type=float, default=1, help="0 skips the second table")
    arguments = parser.parse_args()
    out_of_core(arguments.gigabytes)  # first, since the caller's peak memory never falls
    print()
    with threadpool_limits(1):
        beside_alpha_pca(arguments.largest)
