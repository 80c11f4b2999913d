"""The time that `read_panel` takes beside pandas' own readers, and the cost of workbooks with vast empty areas.

python -m benchmarks.reading [--lines 10000 100000 1000000]

Times are CPU seconds. pandas' is that of its reader and, for a long table, of `pivot`. Each
runaway workbook has five lines of data and is read in a new process, whose peak memory includes the imports.
"""

import argparse
import io
import tempfile
import time
import timeit
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import reference

FORMATTED_LINES = 200_000
# What is added to a sheet's XML, before and after the end of its cells.
RUNAWAYS = {
    "one formatted cell in the last corner": ('<row r="1048576"><c r="XFD1048576" s="0"/></row>', ""),
    "one word in the last corner": (
        '<row r="1048576"><c r="XFD1048576" t="inlineStr"><is><t>x</t></is></c></row>',
        "",
    ),
    "a merged range to the last corner": ("", '<mergeCells><mergeCell ref="A9:XFD1048576"/></mergeCells>'),
    "two million formatted cells": (
        "".join(
            f'<row r="{k}">' + "".join(f'<c r="{letter}{k}" s="0"/>' for letter in "ABCDEFGHIJ") + "</row>"
            for k in range(9, 9 + FORMATTED_LINES)
        ),
        "",
    ),
}


def long_frame(lines: int) -> pd.DataFrame:
    months = pd.period_range("1900-01", periods=max(lines // 1000, 5), freq="M").astype(str)
    keys = [months, [f"r{k}" for k in range(50)], [f"c{k}" for k in range(20)]]
    index = pd.MultiIndex.from_product(keys, names=["time", "row", "col"])[:lines]
    return pd.DataFrame(
        {"value": np.random.default_rng(0).normal(100, 10, lines).round(4)}, index
    ).reset_index()


def wide_frame(lines: int) -> pd.DataFrame:
    hours = pd.date_range("1900", periods=lines, freq="h", name="date")
    values = np.random.default_rng(0).normal(100, 10, (lines, 3)).round(4)
    return pd.DataFrame(values, hours, ["a", "b", "c"]).reset_index()


def least_cpu_time(read: Callable[[], object], repeats: int) -> float:
    return min(timeit.repeat(read, timer=time.process_time, repeat=repeats, number=1))


def with_pandas(path: Path, **options: object) -> pd.DataFrame:
    if path.name == "series.csv":
        return pd.read_csv(path, index_col="date", parse_dates=["date"])
    frame = pd.read_excel(path, engine="openpyxl") if path.suffix == ".xlsx" else pd.read_csv(path, **options)
    return frame.pivot(index="time", columns=["row", "col"], values="value")


def against_pandas(folder: Path, sizes: list[int]) -> pd.DataFrame:
    from bayesmf.data import read_panel

    cases = [(name, lines) for name in ("long.csv", "european.csv", "series.csv") for lines in sizes]
    found = {}
    for name, lines in cases + [("long.xlsx", lines) for lines in sizes if lines <= 100_000]:
        path, frame = folder / name, (wide_frame if name == "series.csv" else long_frame)(lines)
        options, repeats = {"sep": ";", "decimal": ","} if name == "european.csv" else {}, 3
        if name == "european.csv":
            gaps = frame.assign(value=frame["value"].mask(frame.index % 13 == 1))
            gaps.to_csv(path, index=False, na_rep="NA", lineterminator="\r\n", **options)
        elif name.endswith("csv"):
            frame.to_csv(path, index=False)
        else:
            frame.to_excel(path, index=False)
            repeats = 1
        ours = least_cpu_time(partial(read_panel, path), repeats)
        peer = least_cpu_time(partial(with_pandas, path, **options), repeats)
        found[name, lines] = {"seconds": ours, "µs a line": 1e6 * ours / lines, "to pandas": ours / peer}
    return pd.DataFrame(found).T


def read_one(started: float, path: str) -> dict[str, float]:
    from bayesmf.data import read_panel

    before, start = reference.peak_megabytes(), time.perf_counter()
    assert read_panel(path).count() == 5
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "peak MB": reference.peak_megabytes(), "of which imports": before}


def runaways(folder: Path) -> pd.DataFrame:
    long_frame(5).to_excel(plain := io.BytesIO(), index=False)
    found, path = {}, folder / "runaway.xlsx"
    for case, (before, after) in RUNAWAYS.items():
        with zipfile.ZipFile(plain) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
            for name in old.namelist():
                new.writestr(
                    name, old.read(name).decode().replace("</sheetData>", f"{before}</sheetData>{after}")
                )
        found[case] = reference.in_fresh_process("reading", "read_one", str(path))
    return pd.DataFrame(found).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, nargs="*", default=[10_000, 100_000, 1_000_000])
    sizes = parser.parse_args().lines
    with tempfile.TemporaryDirectory() as folder:
        print(runaways(Path(folder)).round(2).to_string(), flush=True)
        print(against_pandas(Path(folder), sizes).round(2).to_string())


if __name__ == "__main__":
    main()
