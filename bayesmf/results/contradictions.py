"""Whether the data of an update are at odds with the parameters that it keeps.

A lone outlier is not: real data have them, and a refit would change little. The tests look for what a refit would
learn, in each series' innovations at the posterior mean.
"""

from functools import singledispatch

import numpy as np

from bayesmf.data import describe_cell
from bayesmf.models.system import rough_innovations
from bayesmf.results.record import Record
from bayesmf.statespace.linalg import by_series

# In standard deviations of an innovation: a value that is far out, and a mean error that matters.
FAR, BIAS = 3.0, 0.25
# A series' noise must have this many times the variance that it had.
WIDER = 2.0
# The last two must be exceeded by so many standard errors, which keeps chance rare among thousands of series.
STANDARD_ERRORS = 5.0
# Fewer changed values than this cannot show a habit.
FEWEST_CELLS = 4


def contradiction(before: Record, after: Record, changed: np.ndarray) -> str | None:
    """A warning's text, if one is due. ``changed`` marks the cells that are new or revised."""
    (old, old_sd), (new, _) = mean_innovations(before), mean_innovations(after)
    old_seen, seen = before.problem.pattern.observed, after.problem.pattern.observed
    # A jump that is found anew moves the model's values too, but is no revision.
    revisions = (
        by_series(changed)[: len(old)] * np.abs(after.problem.y[: len(old)] - before.problem.y) / old_sd
    )
    # Small revisions come with most releases, and would dilute the evidence of the rest.
    changed = by_series(changed) & seen
    changed[: len(old)] &= ~old_seen | (revisions > 1)
    spread = after.anchor.scaling.measurement.spread
    fresh = by_series(~np.isnan(spread(np.where(changed, 1.0, np.nan).reshape(after.y.shape))[0]))
    # Bridged gaps and aggregates make these innovations rough, so each series' old ones are its yardstick too.
    new /= np.sqrt(np.maximum(_mean(old**2, old_seen), 1.0))
    count, history = changed.sum(0), old_seen.sum(0)
    far, several = np.abs(new) > FAR, count >= FEWEST_CELLS
    findings = {
        "most of its history is revised by far more than its innovations": _mean(revisions > FAR, old_seen)
        > 0.5,
        "its values are off to one side of what the fit expected": several
        & (np.abs(_mean(new.clip(-FAR, FAR), fresh)) > BIAS + STANDARD_ERRORS / np.sqrt(count.clip(1)))
        & (np.abs(_mean(np.sign(new), fresh)) > BIAS),
        "most of its values are far outside their bands": several & (_mean(far, fresh) >= 0.5),
        "it and most other changed series are far outside their bands": (far & fresh).any(0)
        & (fresh.any(0).sum() >= FEWEST_CELLS and far[fresh].mean() >= 0.5),
    }
    if after.model.errors == "normal" or (after.model.errors, after.model.factors_in) == (
        "outliers",
        "levels",
    ):
        wider = _mean(new**2, seen) > WIDER + STANDARD_ERRORS * np.sqrt(2 / history.clip(1))
        findings["its innovations are much larger than the fit has learnt"] = wider & (count > 0)
    for reason, flags in findings.items():
        if (flags := flags & (count > 0)).any():
            series, others = int(flags.argmax()), (np.any(list(findings.values()), 0) & (count > 0)).sum() - 1
            cell = describe_cell(
                after.y, (int(changed[:, series].argmax()), *divmod(series, after.y.shape[2]))
            )
            return (
                f"The new data contradict the fit in the series of {cell}: {reason}"
                + (f", and {others} more series are at odds too" if others else "")
                + ". An update keeps the parameters, so its bands may miss. Check the data's units and base year, "
                "then use update(..., refit=True)."
            )
    return None


@singledispatch
def mean_innovations(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """(time, series): the noise's standardised innovations, with gaps bridged by lines; and each series' scale."""
    return rough_innovations(record.draws, record.problem)


def _mean(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    return (values * where).sum(0) / where.sum(0).clip(1)
