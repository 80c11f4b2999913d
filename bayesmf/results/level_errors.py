"""One-step errors for factors in the levels, from the filters of `inference.levels.one_step`. Scaled units."""

import numpy as np

from bayesmf.inference.levels.one_step import errors_and_variances, published
from bayesmf.models.inputs import build_problem
from bayesmf.results.record import Record
from bayesmf.runtime.batches import in_batches, take


def one_step_errors(record: Record, positions: np.ndarray, scaled: np.ndarray) -> np.ndarray:
    """(draw, 2, time, series): the errors of the panel ``scaled`` and their variances. A span has those of its sum."""
    exog, times = record.exog.to_numpy(), record.y.get_index(record.y.dims[0])
    problem = build_problem(record.model, record.anchor, scaled, exog, times)
    problem = problem._replace(covariates=record.problem.covariates)
    found = in_batches(
        len(positions),
        scaled.size,
        lambda own: errors_and_variances(take(record.draws.parameters, positions[own]), problem),
    )
    return np.where(published(problem.pattern), found, np.nan)
