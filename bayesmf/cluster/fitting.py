"""The way from a lazy panel to a fit whose blocks lie in a folder."""

import math
import os
import shutil
import tempfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client

from bayesmf.auto.innovations import FEWEST_SETTINGS, obstacles_to_innovations
from bayesmf.cluster.blocks import Sizes, side_to_split, spans_of
from bayesmf.cluster.fit import SplitFit
from bayesmf.cluster.gathering import MOST_CELLS
from bayesmf.cluster.pooling import Findings, Pooled
from bayesmf.cluster.reading import own_choices, shared_choices, surveyed
from bayesmf.cluster.sampling import Job, Outcome
from bayesmf.cluster.store import Contents, Lease, Store
from bayesmf.cluster.tasks import results_of, task
from bayesmf.data.checks import describe_size
from bayesmf.data.exog import ExogLike
from bayesmf.data.messages import warn
from bayesmf.data.series_exog import series_columns
from bayesmf.estimators.cluster.memory import Budget
from bayesmf.estimators.cluster.opening import labelled_cells, lazy_panel
from bayesmf.estimators.gaps import check_periods
from bayesmf.fitting import check_dims
from bayesmf.inference.levels.warm import Init, correlations_from
from bayesmf.inference.settings import Settings
from bayesmf.models.anchor import Anchor
from bayesmf.models.notes import as_one, event_notes, special_series
from bayesmf.models.observations.events import Events
from bayesmf.models.specification import Specification
from bayesmf.results.convergence import problems
from bayesmf.results.record import Record
from bayesmf.runtime.actors import run_in_lockstep
from bayesmf.runtime.lockstep import OUT_OF_STEP, Member
from bayesmf.runtime.progress import Progress, progress_bar

CHECKPOINT_SECONDS = 30.0


def split_fit(
    model: Specification,
    y: Any,
    settings: Settings,
    init: Init,
    exog: ExogLike | None,
    anchor: Anchor | None,
    client: Client,
    progress: bool,
) -> SplitFit | None:
    """None, after a warning, if the panel is small and must be fitted in this process."""
    if not client.nthreads():
        raise RuntimeError(
            "The cluster has no workers. Start some, and wait for them with client.wait_for_workers."
        )
    budget = Budget.of(client)
    cells = labelled_cells(y, budget)
    side = side_to_split(cells.data.chunks)
    if obstacles := _obstacles(model, settings, exog, anchor, cells, side):
        cause = f"A panel that is split over the workers cannot go with {' or '.join(obstacles)}."
        if settings.method in ("svi", "em") or cells.size > MOST_CELLS:
            raise ValueError(f"{cause} Leave that out, or fit a part of the panel that you have loaded.")
        warn(
            f"{cause} So its {describe_size(cells.shape)} are read into this process, and the workers run chains."
        )
        return None
    check_periods(cells)
    check_dims(cells)
    chunks = spans_of(cells.data.chunks[1 + side], len(client.nthreads()))
    sizes = Sizes(cells.shape, side, settings, FEWEST_SETTINGS)
    sizes.check(max(own.stop - own.start for own in chunks), cells.dims, budget)
    lease = Lease(
        Path(tempfile.mkdtemp(prefix="bayesmf-", dir=dask.config.get("temporary-directory", None))).resolve()
    )
    try:
        if not all(client.run(os.path.isdir, lease.folder).values()):
            raise OSError(
                f"Some workers cannot see {lease.folder.parent}, where the fit keeps its checkpoints and its draws. "
                "Name a folder that all machines share: dask.config.set({'temporary-directory': FOLDER})."
            )
        with progress_bar("Starting", None, progress) as bar:
            contents = _fitted(model, cells, chunks, sizes, init, exog, lease.folder, client, budget, bar)
    except BaseException:
        lease.end()
        raise
    fit = SplitFit(Store(lease.folder, contents, lease), client, _as_given(y, cells))
    for message in problems(contents.outline, contents.diagnostics):
        warn(message)
    return fit


def _obstacles(
    model: Specification,
    settings: Settings,
    exog: object,
    anchor: Anchor | None,
    cells: xr.DataArray,
    side: int,
) -> list[str]:
    found = obstacles_to_innovations(model)
    flags = {
        'factors_in="levels", which given ranks mean unless you pass factors_in="innovations"': model.factors_in
        == "levels",
        f'method="{settings.method}"': settings.method not in ("gibbs", "svi"),
        "aggregation": model.aggregation,
        "anchor": anchor,
        "holidays that differ by row": side == 0 and isinstance(model.holidays, Mapping),
        "a frame of exog with a column for each series, in place of a Dataset": isinstance(exog, pd.DataFrame)
        and series_columns(map(str, exog.columns), cells),
    }
    return found + [name for name, flag in flags.items() if flag]


def _fitted(
    model: Specification,
    cells: xr.DataArray,
    chunks: list[slice],
    sizes: Sizes,
    init: Init,
    exog: ExogLike | None,
    folder: Path,
    client: Client,
    budget: Budget,
    bar: Progress,
) -> Contents:
    reading, surveys = surveyed(cells, sizes.side, chunks, model, exog, folder, client, bar)
    bar.restart("Choosing", 0)
    sample = shared_choices(reading, model, client)
    anchor, labels, gaps = (
        sample.anchor,
        [own.stop - own.start for own in reading.spans],
        sum(own.gaps for own in surveys),
    )
    assert anchor.structures is not None
    sizes = Sizes(
        sample.y.shape,
        sizes.side,
        sizes.settings,
        len(anchor.structures.noise),
        np.sum(gaps) / sample.y.size,
        int(np.count_nonzero(gaps)),
        len(anchor.series_exog.names) if anchor.series_exog else 0,
    )
    sizes.check(max(labels), cells.dims, budget)
    bar.restart("Scaling", len(labels))
    calls = (
        partial(own_choices, reading, number, sample.model, anchor.regressors)
        for number in range(len(labels))
    )
    findings: list[Findings] = results_of([task("scale", own) for own in calls], client, bar)
    for path in folder.glob("cells-*"):
        path.unlink()

    name, most_draws = uuid4().hex, budget.room / 3 if budget.binding else math.inf
    job = Job(
        reading,
        Pooled.of(findings, anchor, sizes.side),
        sizes.settings,
        correlations_from(init, sample),
        name,
        most_draws,
    )
    side = sizes.side if len(labels) > 1 else None
    members = [
        Member(number, side, own, sum(labels), folder, CHECKPOINT_SECONDS, 0)
        for number, own in enumerate(labels)
    ]
    spare = budget.threads // len(client.nthreads()) * (budget.room - sizes.working(max(labels)))

    def placed(present: list[Member], member: Member) -> Member:
        """In memory while there is room. Those on disk need a little too."""
        held = sum(sizes.held(own.labels) for own in [*present, member] if not own.shelf_bytes)
        return member if held <= spare / 2 else member._replace(shelf_bytes=sizes.held(member.labels))

    outcomes: list[Outcome] = run_in_lockstep(client, members, placed, (job.prepare, job.sample), bar)
    if not all(np.allclose(own.last_path, outcomes[0].last_path, atol=1e-3) for own in outcomes):
        raise RuntimeError(OUT_OF_STEP)
    for path in [*folder.glob("inputs-*"), *folder.glob("checkpoints-*")]:
        shutil.rmtree(path) if path.is_dir() else path.unlink()

    assert outcomes[0].shared is not None
    settings, posterior, tables = outcomes[0].shared
    events = Events.of([line for own in findings for line in own.events.lines()])
    unobserved, constants = (
        np.concatenate([getattr(own, key) for own in findings], sizes.side)
        for key in ("unobserved", "constants")
    )
    notes = (
        *sample.notes,
        *event_notes(sample.y, events),
        *as_one(special_series(sample.y, unobserved, constants)),
    )
    return Contents(
        name,
        Record(
            sample.model,
            sample.y,
            sample.exog,
            anchor,
            None,
            notes,
            settings,
            posterior,
            events=events,
            part=sample.part,
        ),
        [own.stop for own in reading.spans],
        unobserved | ~np.isnan(constants),
        sum(own.missing for own in surveys) / sample.y.size,
        _worst([own.diagnostics for own in outcomes]),
        tables,
    )


def _worst(tables: list[pd.DataFrame]) -> pd.DataFrame:
    lines = pd.concat([own for own in tables if len(own)] or tables[:1])
    worst = lines.sort_values("max_rhat").groupby(level=0).last().reindex(lines.index.unique())
    return worst.assign(min_ess_bulk=lines["min_ess_bulk"].groupby(level=0).min())


def _as_given(y: Any, cells: xr.DataArray) -> xr.DataArray:
    """The user's own array, unless its times must be put in order."""
    panel = lazy_panel(cells)
    if isinstance(y, da.Array):
        return panel.copy(data=y)
    is_same = isinstance(y, xr.DataArray) and y.dims == panel.dims
    return y if is_same and all(y.get_index(dim).equals(panel.get_index(dim)) for dim in y.dims) else panel
