"""A fit's predictions: the signal, the missing cells and the future."""

from functools import lru_cache
from typing import Any

import numpy as np

from bayesmf.core.parameters import State
from bayesmf.data.arguments import check_choice
from bayesmf.data.exog import exog_at
from bayesmf.data.lengthening import lengthen
from bayesmf.models.inputs import Inputs, build_problem
from bayesmf.results.joint_simulator import JointSimulator, past_patterns
from bayesmf.results.prediction import Prediction, SeriesSampler
from bayesmf.results.record import Record
from bayesmf.results.simulator import Simulator
from bayesmf.terms.correlation.term import sides_of


def components(record: Record) -> list[str]:
    return [*record.model.ranks, "deterministic", *(part.name for part in record.anchor.regressors.parts)]


def signal(record: Record, component: str | None) -> Prediction:
    check_choice("component", component, (None, *components(record)))
    scaling, owners, problem = record.anchor.scaling, record.anchor.regressors.owners, record.problem
    blocks = [name for name in record.model.ranks if component in (None, name)]
    parts = [
        part for part in record.anchor.regressors.parts if component in (None, "deterministic", part.name)
    ]
    columns = np.isin(owners, [part.name for part in parts])
    with_level, neutral = bool(columns[0]), float(scaling.transform == "log")
    known = np.where(np.isnan(scaling.constants), np.nan, scaling.constants if with_level else neutral)

    def sampler(which: np.ndarray | slice) -> SeriesSampler:
        simulator = Simulator(record.draws, which, problem, 0, None)

        def series(row: int, col: int) -> np.ndarray:
            values = simulator.signal(row, col, slice(None), columns, blocks)
            values += np.reshape(
                sum(part.known(np.arange(len(values)), (row, col)) for part in parts), (-1, 1)
            )
            return scaling.decode(values, (row, col), with_level)

        return series

    template = lengthen(record.y, 0).copy(data=np.broadcast_to(known, record.y.shape))
    history = record.y if component in (None, "deterministic") else None
    return Prediction(component or "signal", template, len(record.draws.path), sampler, history)


def impute(record: Record) -> Prediction:
    return missing_cells(record, record.draws, record.settings.seed, "imputation", 0)


def forecast(record: Record, horizon: int, exog: Any) -> Prediction:
    return missing_cells(record, record.draws, record.settings.seed, "forecast", len(record.y), horizon, exog)


def missing_cells(
    inputs: Inputs,
    draws: State,
    seed: int,
    name: str,
    start: int,
    horizon: int = 0,
    exog: Any = None,
    covariates: dict[str, Any] | None = None,
) -> Prediction:
    """The panel from period ``start`` on, lengthened by ``horizon``, with its missing cells drawn.

    ``covariates`` replace those that the scale terms would derive from the panel.
    """
    y, scaling = lengthen(inputs.y, horizon), inputs.anchor.scaling
    future = exog_at(exog, y.get_index(y.dims[0]), len(inputs.y), tuple(inputs.exog.columns))
    exog = np.vstack([inputs.exog.to_numpy(), future.to_numpy()])
    problem, count = build_problem(inputs.model, inputs.anchor, scaling.encode(y), exog), len(draws.path)
    problem = problem._replace(covariates=covariates or problem.covariates)

    # Joint draws are dear, so the last set is kept for the next statistic.
    @lru_cache(1)
    def joint(positions: tuple[int, ...]) -> JointSimulator:
        patterns = past_patterns(draws, problem, inputs.anchor.regressors.periods)
        return JointSimulator(draws, np.array(positions), problem, start, (seed, start), patterns)

    def sampler(which: np.ndarray | slice) -> SeriesSampler:
        simulator = (
            joint(tuple(np.arange(count)[which]))
            if sides_of(draws.parameters)
            else Simulator(draws, which, problem, start, (seed, start))
        )

        def series(row: int, col: int) -> np.ndarray:
            values = simulator.missing_cells(row, col)
            times = start + np.flatnonzero(~problem.pattern.observed.reshape(problem.shape)[start:, row, col])
            values += np.reshape(inputs.anchor.regressors.known(times, (row, col)), (-1, 1))
            return scaling.decode(values, (row, col))

        return series

    known = y[start:].copy(data=np.where(np.isnan(y[start:]), scaling.constants, y[start:]))
    return Prediction(name, known, len(draws.path), sampler, inputs.y)
