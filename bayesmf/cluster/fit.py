"""A fit whose blocks lie in a folder, and whose answers the workers compute."""

import os
import shutil
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client

from bayesmf import plots
from bayesmf.cluster.gathering import gathered, joined_correlations
from bayesmf.cluster.predictions import Source, SplitPrediction
from bayesmf.cluster.store import Store, read_block
from bayesmf.cluster.tasks import as_array, results_of, task
from bayesmf.data.exog import ExogLike
from bayesmf.data.labels import period_of
from bayesmf.data.panel import PanelLike
from bayesmf.fit import Fit, from_record
from bayesmf.inference.levels.warm import LastDraw
from bayesmf.models.plan import Draws
from bayesmf.plots.canvas import AxesLike
from bayesmf.results import Prediction, cells, residuals
from bayesmf.results.copies import detached
from bayesmf.results.record import InnovationsRecord, Record, of_its_kind
from bayesmf.results.storage.files import replacing, write_record
from bayesmf.results.summary.display import Summary
from bayesmf.results.summary.tables import summary_of
from bayesmf.statespace.correlation import Correlations

REMEDY = (
    "The workers can give forecast, impute, their totals, summary, loadings, factor_paths and anomalies. For anything "
    "else, fit a part of the panel."
)


class _Outline(NamedTuple):
    """As much of a `Plan` as the factors' loadings and paths need."""

    ranks: tuple[int, int]
    shape: tuple[int, ...]
    periods: int
    absent: np.ndarray


class SplitFit(Fit[Any]):
    """Whatever it does not compute block by block, it does by putting the blocks together, if they fit."""

    def __init__(self, store: Store, client: Client, y: xr.DataArray | None = None) -> None:
        self._store: Store
        self._client: Client
        outline = store.contents.outline
        vars(self).update(_store=store, _client=client, y=_stored_panel(store) if y is None else y)
        vars(self).update(model=outline.model, rank_selection=None, notes=outline.notes)
        vars(self).update(_settings=outline.settings, _posterior=outline.posterior, _events=outline.events)

    y = property(lambda self: vars(self)["y"])  # type: ignore[assignment]
    anchor = property(lambda self: detached(self._record.anchor))  # type: ignore[assignment]

    @property
    def exog(self) -> pd.DataFrame:  # type: ignore[override]
        outline = self._store.contents.outline
        return detached((self._record if outline.anchor.series_exog else outline).exog)

    @property
    def diagnostics(self) -> pd.DataFrame:
        return self._store.contents.diagnostics.copy()

    def summary(self) -> Summary:
        contents = self._store.contents
        return summary_of(
            contents.outline, self.diagnostics, tuple(map(detached, contents.tables)), contents.missing
        )

    def _record_of(self, block: str, scaled: bool = False) -> Record:
        return self._factors if block == "factors" and not scaled else self._record

    def impute(
        self, horizon: int = 0, *, start: Hashable | None = None, exog: ExogLike | None = None
    ) -> Prediction:
        horizon, y = self._checked_horizon(horizon, 0), self._store.contents.outline.y
        first = 0 if start is None else period_of(start, y[:, :1, :1], "start", len(y) + horizon)
        return SplitPrediction.of(
            Source(self._store, self._client, "imputation", first, horizon, detached(exog))
        )

    def forecast(
        self,
        horizon: int,
        *,
        given: PanelLike | None = None,
        exog: ExogLike | None = None,
        progress: bool = True,
    ) -> Prediction:
        if given is not None:
            return super().forecast(horizon, given=given, exog=exog, progress=progress)
        request = "forecast", len(self._store.contents.outline.y), self._checked_horizon(horizon, 1)
        return SplitPrediction.of(Source(self._store, self._client, *request, detached(exog)))

    def anomalies(self, threshold: float = 3.0) -> pd.DataFrame:
        table = pd.concat(self._of_blocks("anomalies", partial(residuals.anomalies, threshold=threshold)))
        return table.iloc[np.lexsort((-table["residual"].abs(), table["kind"] == "innovation"))]

    def plot_missing(self, *, ax: AxesLike | None = None) -> np.ndarray:
        return plots.missing(self._record.y, ax=ax)  # which refuses a panel that is too large

    def update(
        self, y_new: PanelLike, *, exog: ExogLike | None = None, refit: bool = False, progress: bool = True
    ) -> Fit[Any]:
        return from_record(self._record).update(y_new, exog=exog, refit=refit, progress=progress)

    def save(self, path: str | os.PathLike[str]) -> None:
        def copy(sources: Sequence[Path], targets: Sequence[Path]) -> None:
            results_of(
                [task("save", partial(_copy, *own)) for own in zip(sources, targets, strict=True)],
                self._client,
            )

        if Path(path).suffix == ".nc" or Path(path).expanduser().is_file():
            write_record(gathered(self._store, 'Give a name that does not end in ".nc", for a folder.'), path)
        else:
            self._store.save(path, copy)

    def __reduce__(self) -> tuple[object, ...]:
        return from_record, (self._record,)

    def _checked_horizon(self, horizon: int, least: int) -> int:
        y = self._store.contents.outline.y
        return cells.checked_horizon(horizon, least, y, self._settings.chains * self._settings.draws)

    def _last_draw(self) -> LastDraw:
        correlations = joined_correlations(
            self._of_blocks("start", _last_correlations), self._store.part.side
        )
        return LastDraw(self.model, self._store.contents.outline.anchor, None, correlations)

    def _of_blocks(self, name: str, function: Callable[[InnovationsRecord], Any]) -> list[Any]:
        return results_of(
            [task(name, partial(_on_record, function, own)) for own in self._store.files], self._client
        )

    @cached_property
    def _record(self) -> Record:
        return gathered(self._store, REMEDY)

    @cached_property
    def _factors(self) -> Record:
        """With the draws of the factors and of their loadings, and none of single series."""
        outline, side = self._store.contents.outline, self._store.part.side
        parts: list[Draws] = self._of_blocks("loadings", _factor_draws)
        sides = list(joined_correlations([own.correlations for own in parts], side))
        sides[side] = sides[side]._replace(whole_strengths=parts[0].correlations[side].whole_strengths)
        record = of_its_kind(outline.with_draws(parts[0]._replace(correlations=Correlations(*sides))))
        vars(record)["plan"] = _Outline(
            outline.model.ranks["factors"],
            outline.y.shape[1:],
            self._store.part.periods,
            self._store.contents.absent,
        )
        return record


def _on_record(function: Callable[[InnovationsRecord], Any], path: Path) -> Any:
    return function(read_block(path))


def _last_correlations(record: InnovationsRecord) -> Correlations | None:
    return record.last_draw().correlations


def _factor_draws(record: InnovationsRecord) -> Draws:
    """All blocks but the first leave out what they share."""
    draws, part, sides = record.draws, record.part, list(record.draws.correlations)
    assert part is not None
    own, rank = sides[part.side], record.model.ranks["factors"][part.side]
    if own.whole_strengths is not None:
        sides[part.side] = own._replace(
            root=own.root[..., :rank], whole_strengths=own.whole_strengths[..., :rank]
        )
    unused = ["setting", "scales", "gaps", "effects"]
    if part.first:
        sides[1 - part.side], unused = (
            sides[part.side],
            [name for name in Draws._fields if name != "correlations"],
        )
    return draws._replace(correlations=Correlations(*sides), **dict.fromkeys(unused))  # type: ignore[arg-type]


def _copy(source: Path, target: Path) -> None:
    with replacing(target) as draft:
        shutil.copyfile(source, draft)


def _stored_panel(store: Store) -> xr.DataArray:
    y, axis = store.contents.outline.y, 1 + store.part.side
    parts = [
        as_array(task("open", partial(_on_record, _values, path)), y.isel({y.dims[axis]: span}).shape)
        for path, span in zip(store.files, store.spans, strict=True)
    ]
    return xr.DataArray(da.concatenate(parts, axis), y.coords, y.dims)


def _values(record: InnovationsRecord) -> np.ndarray:
    return record.y.to_numpy()
