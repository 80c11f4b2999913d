"""Gao and Tsay's diagonal path of white-noise tests (§2.5)."""

from collections.abc import Iterable
from itertools import count

import numpy as np
import pandas as pd

from bayesmf.data.arguments import check_choice, check_count
from bayesmf.estimators.checks import Pair, check_lags
from bayesmf.estimators.gaps import fill_for_ranks
from bayesmf.estimators.lagged_moments import autocovariance_moments, noise_spectra
from bayesmf.estimators.moments import compress, spectrum
from bayesmf.estimators.ranks.result import SIDES, RankSelection, describe, rank_table, ranks_or_none
from bayesmf.estimators.white_noise import METHODS, run_test


def diagonal_path(
    values: np.ndarray,
    max_rank: int | None,
    *,
    test: str = "rank",
    lags: int = 2,
    test_lags: int = 10,
    level: float = 0.05,
    draws: int = 1000,
    seed: int = 0,
) -> RankSelection:
    """Order rows and columns by serial dependence, and drop the leading ones until white noise is left."""
    check_choice("test", test, METHODS)
    # Filled periods are smooth, so the tests would read them as dynamics.
    observed = ~np.isnan(values).all(axis=(1, 2))
    periods = int(observed.sum())
    lags = check_lags(lags, periods)
    check_count("test_lags", test_lags, 1, periods - 3, f" (y has {periods} periods)")
    kept = None if values[0].size < periods else max(1, int(0.9 * np.sqrt(periods)))

    def walk(data: np.ndarray) -> tuple[Pair, list[tuple[np.ndarray, np.ndarray]], pd.DataFrame, list[str]]:
        spectra = [spectrum(moment) for moment in autocovariance_moments(data, lags)]
        rotated = compress(data[observed], (spectra[0][1][:, :kept], spectra[1][1][:, :kept]))
        negligible = 1e-10 * rotated.std(axis=0).max()
        path = []

        def outcome(rows: int, cols: int) -> str:
            """Why the search stops at this corner, or else "rejected"."""
            corner = rotated[:, rows:, cols:].reshape(periods, -1)
            if max_rank is not None and max(rows, cols) >= max_rank:
                return "max_rank"
            if not corner.size:
                return "edge" if rows >= data.shape[1] or cols >= data.shape[2] else "cut-off"
            corner = corner[:, corner.std(axis=0) > negligible]
            if not corner.size:
                return "white"
            result = run_test(corner, test, test_lags, level, draws, seed)
            path.append((rows, cols, result.statistic, result.critical_value, result.p_value, result.reject))
            return "rejected" if result.reject else "white"

        def search(corners: Iterable[Pair]) -> tuple[Pair, str]:
            return next((corner, found) for corner in corners if (found := outcome(*corner)) != "rejected")

        (rows, cols), stop = search((step, step) for step in count())
        stops, depth = [stop], rows
        if depth:  # the diagonal gave the smaller rank; going back along each side finds the larger
            (rows, _), row_stop = search((step, depth - 1) for step in count(depth))
            (_, cols), col_stop = search((rows - 1, step) for step in count(depth))
            # A side of length one has no other rank to test.
            stops = [
                stop for stop, size in zip((row_stop, col_stop), data.shape[1:], strict=True) if size > 1
            ]
        columns = ["rows_dropped", "cols_dropped", "statistic", "critical_value", "p_value", "reject"]
        return (rows, cols), spectra, pd.DataFrame(path, columns=columns), stops or [stop]

    values = fill_for_ranks(values, lambda data: walk(data)[0])
    ranks, spectra, path, stops = walk(values)
    bases = spectra[0][1][:, : ranks[0]], spectra[1][1][:, : ranks[1]]
    noise = noise_spectra(values, bases)
    factors, shocks = ranks_or_none(ranks), ranks_or_none((noise[0].shocks, noise[1].shocks))
    evidence = {"path": path} | {
        side: rank_table(eigenvalue=spectra[i][0], noise_eigenvalue=noise[i].eigenvalues)
        for i, side in enumerate(SIDES)
    }
    limits = {
        "max_rank": f"max_rank={max_rank}",
        "edge": "the panel's edge",
        "cut-off": f"its cut-off of {kept} rows and columns, which {periods} periods allow",
    }
    ending = "what is left passes as white noise"
    if reached := [words for stop, words in limits.items() if stop in stops]:
        tests = "every test" if path.reject.all() else "the last test on one side"
        ending = f"{tests} rejected white noise, and the search ended only at {' and '.join(reached)}"
    reason = (
        f"Chose {describe(factors, 'factors')}: after {len(path)} {test!r} tests at level {level}, "
        f"{ending}. The idiosyncratic component's eigenvalue ratios suggest {describe(shocks, 'shocks')}."
    )
    return RankSelection("diagonal_path", factors, None, shocks, reason, evidence)
