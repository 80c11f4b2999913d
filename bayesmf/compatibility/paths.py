"""Names that a release exported from `bayesmf.results`, kept there for the programs that import them.

They all take or give a `Fit`, which that package lies below and must not import. So they are put in place
from here, when `bayesmf` is imported, as it always is first.
"""

import os
import sys
from collections.abc import Hashable, Sequence
from dataclasses import fields
from types import ModuleType
from typing import Literal

import numpy as np

from bayesmf import results
from bayesmf.compatibility.formats import MIGRATIONS
from bayesmf.fit import Fit, from_record
from bayesmf.plots import canvas, missing, ranks, scores
from bayesmf.plots.canvas import AxesLike
from bayesmf.results import Prediction, storage
from bayesmf.results.storage import files


def keep_earlier_paths() -> None:
    plots = ModuleType("bayesmf.results.plots", "The plots, as functions of a fit or a prediction.")
    sys.modules[plots.__name__] = plots
    vars(results)["plots"] = plots
    _export(results, Fit=Fit)
    _export(storage, read_fields=read_fields, save=save)
    _export(plots, LEVELS=canvas.LEVELS, backtest_scores=scores.backtest_scores, missing=missing, ranks=ranks)
    _export(plots, components=components, fan_charts=fan_charts, loadings=loadings, paths=paths)


def _export(module: ModuleType, **names: object) -> None:
    vars(module).update(names, __all__=sorted({*getattr(module, "__all__", ()), *names}))


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    fit.save(path)


def read_fields(path: str | os.PathLike[str], fit_class: type, model_class: type) -> dict[str, object]:
    fit = from_record(files.read_record(path, model_class, MIGRATIONS))
    return {item.name: getattr(fit, item.name) for item in fields(fit_class)}


def loadings(
    fit: Fit,
    block: str,
    rotation: Literal["varimax"] | None,
    scaled: bool,
    levels: Sequence[float],
    ax: AxesLike | None,
) -> np.ndarray:
    return fit.plot_loadings(block, rotation, scaled=scaled, levels=levels, ax=ax)


def paths(
    fit: Fit, block: str, rotation: Literal["varimax"] | None, levels: Sequence[float], ax: AxesLike | None
) -> np.ndarray:
    return fit.plot_paths(block, rotation, levels=levels, ax=ax)


def components(
    fit: Fit, row: Hashable, col: Hashable, levels: Sequence[float], ax: AxesLike | None
) -> np.ndarray:
    return fit.plot_components(row, col, levels=levels, ax=ax)


def fan_charts(
    prediction: Prediction,
    row: Hashable,
    col: Hashable,
    levels: Sequence[float],
    history: int | None,
    ax: AxesLike | None,
) -> np.ndarray:
    return prediction.plot(row, col, levels=levels, history=history, ax=ax)
