"""A panel that is split over the worker processes of a local Dask cluster.

python -m benchmarks.split {agreement,workers,bytes,large} [--rows N]

The panels are simulated block by block into a Zarr store in the temporary folder. `large` needs 40 GB of disk there.
"""

import argparse
import resource
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask.array as da
import numpy as np
import psutil
import xarray as xr
from distributed import Client, LocalCluster

import bayesmf as bmf

PERIODS, COLS, BLOCK, HORIZON = 500, 100, 10, 7
MODEL = bmf.MatrixFactorModel(factors_in="innovations")


def rows_of(number: int, shape: tuple[int, int, int], missing: float) -> np.ndarray:
    """Autoregressions of any persistence, whose innovations share two by two factors."""
    (periods, rows, cols), shared, rng = shape, np.random.default_rng(0), np.random.default_rng([1, number])
    factors, col = shared.normal(size=(periods, 2, 2)), shared.normal([1, 0], [0.2, 0.7], (cols, 2))
    for period in range(1, periods):
        factors[period] += 0.5 * factors[period - 1]
    values = 0.4 * rng.normal([1, 0], [0.2, 0.7], (rows, 2)) @ factors @ col.T + rng.normal(size=shape)
    persistence = rng.uniform(0, 1.2, (rows, cols)).clip(max=1)
    for period in range(1, periods):
        values[period] += persistence * values[period - 1]
    return np.where(rng.random(shape) < missing, np.nan, values * rng.lognormal(0, 1, (rows, 1)))


@contextmanager
def stored(
    shape: tuple[int, int, int], block: int, missing: float = 0.0
) -> Iterator[tuple[xr.DataArray, xr.DataArray]]:
    """The panel, and the periods that follow it."""
    own = shape[0] + HORIZON, block, shape[2]
    values = da.map_blocks(
        lambda block_id: rows_of(block_id[1], own, missing),
        chunks=((own[0],), (block,) * (shape[1] // block), (own[2],)),
        meta=np.empty((0, 0, 0)),
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "y.zarr"
        xr.DataArray(values, dims=("time", "row", "col"), name="y").to_zarr(path, consolidated=False)
        y = xr.open_dataarray(path, engine="zarr", consolidated=False, chunks={})
        yield y[:-HORIZON], y[-HORIZON:]


@contextmanager
def cluster(workers: int, limit: str | None) -> Iterator[Client]:
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": limit}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **options) as own,
        Client(own, set_as_default=False) as client,
    ):
        client.run(_load)
        yield client


def _load() -> None:
    import bayesmf.cluster.fitting  # noqa: F401


def peak() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000


def agreement(rows: int = 96) -> None:
    """Beside the distance between two seeds, which is the Monte Carlo error."""
    with stored((80, rows, 6), rows // 4, missing=0.05) as (y, _), cluster(2, None) as client:
        for method, length in (("gibbs", {"draws": 250}), ("svi", {})):
            fits = {
                name: MODEL.fit(panel, method, seed=seed, client=client, progress=False, **length)
                for name, panel, seed in (
                    ("one", y.chunk(row=-1), 0),
                    ("four blocks", y, 0),
                    ("another seed", y.chunk(row=-1), 1),
                )
            }
            draws = {
                name: {
                    "forecasts": own.forecast(4).draws().to_numpy(),
                    "loadings": np.concatenate(own.loadings().row.to_numpy()),
                }
                for name, own in fits.items()
            }
            for name in list(fits)[1:]:
                for what, base in draws["one"].items():
                    other = draws[name][what]
                    shifts, widths = (
                        (other.mean(0) - base.mean(0)) / base.std(0),
                        np.log(other.std(0) / base.std(0)),
                    )
                    shift, width = (np.sqrt(np.mean(own**2)) for own in (shifts, widths))
                    print(
                        f"{method}, {name}, {what}: means {shift:.3f} sd apart, sds {width:.1%}", flush=True
                    )
            for name, own in fits.items() if method == "svi" else ():
                last = own.report["elbo"][-20:]
                print(
                    f"ELBO, {name}: {last.mean():.1f}, with a standard deviation of {last.std():.1f} over the steps"
                )


def workers(rows: int = 200) -> None:
    with stored((PERIODS, rows, COLS), BLOCK) as (y, _):
        seconds = {}
        for count in (2, 1):
            with cluster(count, None) as client:
                began = time.time()
                fit = MODEL.fit(y, "svi", client=client, progress=False)
                seconds[count] = time.time() - began
                print(
                    f"{count} workers: {seconds[count]:.0f} s for {len(fit.report['elbo'])} steps", flush=True
                )
        print(f"{y.size:,} cells: ratio {seconds[2] / seconds[1]:.2f}")


def sent_bytes(rows: int = 400) -> None:
    """On the loopback device, which carries each sum twice in each direction. Two lengths of run cancel all else.

    The last panel has the periods and the columns of the large one.
    """
    with cluster(2, None) as client:
        for shape in (100, rows // 5, 20), (100, rows, 20), (PERIODS, rows // 5, COLS):
            with stored(shape, shape[1] // 2) as (y, _):
                used = []
                for warmup in (0, 40):
                    before = _traffic_and_time()
                    MODEL.fit(y, draws=2, warmup=warmup, chains=1, client=client, progress=False)
                    used.append(_traffic_and_time() - before)
            megabytes, seconds = (used[1] - used[0]) / 40
            print(
                f"{shape}: {megabytes:.2f} MB in a sweep, and {seconds:.3f} CPU seconds of the client and scheduler"
            )


def _traffic_and_time() -> np.ndarray:
    return np.array([psutil.net_io_counters(pernic=True)["lo"].bytes_sent / 1e6, time.process_time()])


def large(rows: int = 2000, limit: str = "1.5GB") -> None:
    with stored((PERIODS, rows, COLS), BLOCK) as (y, future), cluster(2, limit) as client:
        began = time.time()
        fit = MODEL.fit(y, "svi", client=client, draws=100)
        print(
            f"{y.size:,} cells: {time.time() - began:.0f} s for {len(fit.report['elbo'])} steps", flush=True
        )
        print(f"Peaks in MB: the workers {list(client.run(peak).values())}, the client {peak()}", flush=True)
        began = time.time()
        low, high = fit.forecast(HORIZON).quantile([0.05, 0.95]).to_numpy()
        covered = ((low <= (truth := future.to_numpy())) & (truth <= high)).mean()
        print(f"Forecast: {time.time() - began:.0f} s; its 90% intervals cover {covered:.1%}")
        print(f"Peaks in MB: the workers {list(client.run(peak).values())}, the client {peak()}")
        print(fit.summary())


if __name__ == "__main__":
    tasks = {"agreement": agreement, "workers": workers, "bytes": sent_bytes, "large": large}
    parser = argparse.ArgumentParser()
    parser.add_argument("task", choices=tasks)
    parser.add_argument("--rows", type=int, nargs=1, default=[])
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "The chains disagree")
    tasks[arguments.task](*arguments.rows)
