"""What each faster special case gains over the general conditioning: ``python -m benchmarks.special_cases``."""

import time
from unittest.mock import patch

import numpy as np

import bayesmf as bmf
from bayesmf.inference.levels.one_step import one_step_ahead
from bayesmf.inference.levels.path import draw_paths
from bayesmf.models.system import signal_of, system_of, whole_window
from bayesmf.statespace.conditioning import Conditional
from bayesmf.statespace.pattern import cell_tables
from bayesmf.statespace.smoothing import BlockSmoother
from bayesmf.statespace.system import System
from bayesmf.statespace.unknowns import split_cells

DRAWS, EVERY = 10, 20


def seconds(task):
    """Of a second call, when nothing is left to compile."""
    task()
    start = time.perf_counter()
    task()
    return time.perf_counter() - start


def main():
    model = bmf.MatrixFactorModel(
        factors=(2, 2), trends=(1, 1), noise_lags=2, volatility=None, noise_correlation=None
    )
    record = model.fit(
        bmf.simulate((100, 10, 8), missing=0.1, noise_lags=2).y, "em", draws=DRAWS, progress=False
    )._record
    (draws, problem), normal = (record.draws, record.problem), np.random.default_rng(0).standard_normal
    window, (observed, paired, _) = whole_window(problem), cell_tables(problem.pattern)
    noise, periods = (problem.y.T - signal_of(draws, window)) * observed, len(problem.y)
    system, gaps = system_of(draws.parameters, window, blocks=True), split_cells(observed, paired, periods)[0]

    def impute():
        Conditional(system, gaps).draw(noise, normal)

    def impute_as_if_correlated():
        with patch.object(System, "is_correlated", True):
            impute()

    def score_some_periods():
        for period in range(EVERY // 2, periods, EVERY):
            end = slice(period + 1)
            earlier, given = split_cells(observed[:, end], paired[:, end], period)
            conditional = Conditional(system.during(end), earlier, given)
            conditional.errors(noise[..., :period], given.read(noise[..., end]))

    ratios = {
        "The banded solve of the gaps": seconds(impute_as_if_correlated) / seconds(impute),
        "The one-step filter": EVERY
        * seconds(score_some_periods)
        / seconds(lambda: one_step_ahead(draws.parameters, problem, False)),
        "The compiled draw of the path": seconds(lambda: BlockSmoother(system, gaps).signal(noise))
        / seconds(lambda: draw_paths(draws.parameters, problem, 0, False)),
    }
    for name, ratio in ratios.items():
        print(f"{name}: {ratio:.1f} times as fast")


if __name__ == "__main__":
    main()
