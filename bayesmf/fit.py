"""A fitted model: a thin front for its record."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Generic, Literal, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf import fitting, plots
from bayesmf.auto.resolve import resolve
from bayesmf.core.anchor import Anchor
from bayesmf.core.specification import Specification
from bayesmf.data.labels import period_of
from bayesmf.data.messages import warn
from bayesmf.estimators import RankSelection
from bayesmf.inference.settings import Posterior, Settings
from bayesmf.models.inputs import Inputs
from bayesmf.plots import blocks
from bayesmf.plots.canvas import LEVELS
from bayesmf.results import (
    Prediction,
    cells,
    comparison,
    containers,
    convergence,
    correlation,
    model_checks,
    plotting,
    responses,
    scenarios,
    summary,
    updating,
    variables,
)
from bayesmf.results.news import News, news
from bayesmf.results.record import Record
from bayesmf.results.storage import files

# `MatrixFactorModel`, which imports this module and so cannot be named here.
Model = TypeVar("Model", bound=Specification)


@dataclass(frozen=True, eq=False)
class Fit(Generic[Model]):
    """What `MatrixFactorModel.fit` returns. It never changes: ``update`` returns another.

    Attributes
    ----------
    model
        The `MatrixFactorModel`, with every "auto" resolved.
    y, exog
        The panel and the regressors.
    anchor
        What the prior took from the data.
    rank_selection
        The evidence for the ranks, if any was "auto".
    notes
        What was chosen and why, and which series were treated apart.
    """

    model: Model
    y: xr.DataArray
    exog: pd.DataFrame
    anchor: Anchor
    rank_selection: RankSelection | None
    notes: tuple[str, ...]
    _settings: Settings = field(repr=False)
    _posterior: Posterior = field(repr=False)

    @property
    def method(self) -> str:
        return self._settings.method

    @property
    def report(self) -> dict[str, Any]:
        """From EM, ``objective`` by iteration; from SVI, ``elbo`` by step and ``pareto_k``; from both, ``converged``.

        From Gibbs, ``thin``, the mean sweeps a draw; ``pilot_rhat`` and ``pilot_log_density`` after a restart; and
        ``missed_mode`` if the start found another mode as good, which no chain visited.
        """
        return dict(self._posterior.report)

    @cached_property
    def idata(self) -> Any:
        """The draws in the installed ArviZ's container. ``predictions`` holds each draw's forecast means."""
        return containers.to_inference_data(self._record)

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """Each variable's largest R-hat and smallest bulk ESS. Empty for EM and SVI, which have no chains."""
        return convergence.diagnostics_of(self._record)

    def summary(self) -> summary.Summary:
        """The model, shares of variance, persistence and convergence, on one screen."""
        return summary.summarise(self._record, self.diagnostics)

    def loadings(
        self, block: str = "factors", rotation: Literal["varimax"] | None = None
    ) -> variables.Loadings:
        """Draws of a block's loadings, with the path and the dynamics that go with them.

        They lie along the block's principal axes, strongest first; ``rotation="varimax"`` turns all of
        them together towards sparse loadings.
        """
        return variables.loadings(self._record, block, rotation)

    def noise_correlation(self) -> correlation.NoiseCorrelation:
        """Draws of the correlation of the noise's innovations: ``.row`` across rows, and ``.col`` across columns."""
        return correlation.noise_correlation(self._record)

    def signal(self, component: str | None = None) -> Prediction:
        """Everything but the noise, or one component of that.

        The components are "trends", "factors", "shocks" and "deterministic", which is made of "intercept",
        "drift", "season" and "exog". They sum to the signal; under logs they multiply to it, and under
        another transform those without the intercept stay on its scale.
        """
        return cells.signal(self._record, component)

    def impute(self, horizon: int = 0, *, start: Any = None, exog: Any = None) -> Prediction:
        """The panel with its observed cells kept and the others drawn, noise included.

        ``horizon`` more periods are drawn jointly with the gaps, and ``exog`` holds their regressors. ``start``
        is the label of the first period that is wanted; a late one makes a nowcast quick.
        """
        horizon = self._checked_horizon(horizon, 0)
        first = 0 if start is None else period_of(start, self.y, "start", len(self.y) + horizon)
        return cells.impute(self._record, horizon, exog, first)

    def forecast(
        self, horizon: int, *, given: Any = None, exog: Any = None, progress: bool = True
    ) -> Prediction:
        """The next ``horizon`` periods, with the uncertainty of parameters, states and noise.

        ``given`` holds future cells to condition on, with NaN or no entry for the rest. The parameters learn from
        them too, which for a long or unlikely scenario takes as long as a fit. ``exog`` holds the future regressors.
        """
        horizon = self._checked_horizon(horizon, 1)
        if given is None:
            return cells.forecast(self._record, horizon, exog)
        scenario = scenarios.scenario_of(self._record, horizon, given, exog)
        prediction = scenarios.conditional_forecast(self._record, scenario, progress)
        return prediction or fitting.forecast_by_sampling(self._record, scenario, progress)

    def responses(self, shock: Any, horizon: int = 12, *, size: float | None = None) -> Prediction:
        """Generalised impulse responses: how a surprise in one series, in the next period, moves what is expected.

        ``shock`` names the series, as ``{"row": "DE", "col": "rate"}``. The surprise is one standard deviation, or
        ``size``. Responses and ``size`` are after the transform, and the first axis runs from 0 to ``horizon``.
        """
        return responses.responses(self._record, shock, self._checked_horizon(horizon, 0), size)

    def news(self, earlier: "Fit[Any]", target: Any, *, exog: Any = None, progress: bool = True) -> News:
        """Why the prediction of one cell differs from that of an ``earlier`` fit, as a DataFrame with a ``plot``.

        ``target`` is such as ``{"time": "2025-03", "row": "DE", "col": "gdp"}``; in a column with an aggregation it
        is the aggregate that ends there. Each released or revised cell has a line, and their ``impact``, in the
        target's units, sums to the change. A line of the kind "model" holds what new parameters, volatility or
        regressors add. ``exog`` holds the regressors up to a target in the future.
        """
        if not isinstance(earlier, Fit):
            raise TypeError(
                f"earlier must be the Fit to compare this one with, not {type(earlier).__name__}."
            )
        return news(self._record, earlier._record, target, exog, progress)

    def update(
        self, y_new: Any, *, exog: Any = None, refit: bool = False, progress: bool = True
    ) -> "Fit[Model]":
        """A fit to the panel with new periods added and revised cells replaced, matched by label.

        The states are drawn again under the same draws of the parameters, with a warning if the data contradict
        those. ``refit=True`` fits the parameters again too, starting from this fit. ``exog`` holds the regressors
        of the new periods, and any that are revised.
        """
        y, exog = updating.merge(self._record, y_new, exog)
        if not refit:
            return from_record(updating.refiltered(self._record, y, exog, progress))
        inputs = resolve(self.model, y, exog if exog.size else None, None, self.method)
        return run_and_warn(inputs, self._settings, self, progress)

    def _checked_horizon(self, horizon: int, least: int) -> int:
        return cells.checked_horizon(horizon, least, self._record.y, len(self._record.draws.path))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file, which `bayesmf.load` and ArviZ open. A failure leaves an older file intact."""
        files.write_record(self._record, path)

    def plot_loadings(
        self,
        block: str = "factors",
        rotation: Literal["varimax"] | None = None,
        *,
        scaled: bool = False,
        levels: Sequence[float] = LEVELS,
        ax: Any = None,
    ) -> np.ndarray:
        """A block's row loadings, then its column loadings. ``scaled`` divides out each label's unit."""
        return plotting.plot_loadings(self._record, block, rotation, scaled, levels, ax)

    def plot_paths(
        self,
        block: str = "factors",
        rotation: Literal["varimax"] | None = None,
        *,
        levels: Sequence[float] = LEVELS,
        ax: Any = None,
    ) -> np.ndarray:
        """Each entry of a block's matrix over time."""
        return blocks.paths(self.loadings(block, rotation).path, block, levels, ax)

    def plot_components(
        self, row: Any, col: Any, *, levels: Sequence[float] = LEVELS, ax: Any = None
    ) -> np.ndarray:
        """The series with these labels: its signal, each component of that, and its noise."""
        return plotting.plot_components(self._record, row, col, levels, ax)

    def plot_correlation(self, *, ax: Any = None) -> np.ndarray:
        """The mean correlation of the noise's innovations across rows, and across columns."""
        return plotting.plot_correlation(self._record, ax)

    def plot_missing(self, *, ax: Any = None) -> np.ndarray:
        """The map of the panel's missing cells."""
        return plots.missing(self.y, ax=ax)

    def plot_ranks(self, *, ax: Any = None) -> np.ndarray:
        """The evidence for the ranks that were "auto"."""
        if self.rank_selection is None:
            raise ValueError(
                'No rank of this model was "auto", so the fit has no evidence for them. '
                "Use bayesmf.plots.ranks(bayesmf.select_ranks(y))."
            )
        return plots.ranks(self.rank_selection, ax=ax)

    def compare_estimators(self) -> pd.DataFrame:
        """The frequentist estimators that suit the model, each against the posterior mean, in scaled units.

        ``distance`` is between loading spaces (0 to 1), or the relative difference in a block's signal.
        ``posterior_spread`` is the same for a typical draw, and ``expected_distance`` for the estimator on
        panels simulated from the fit. ``disagrees`` marks a distance far beyond that expectation.
        """
        return comparison.compare_estimators(self._record)

    def predictive(self, draws: int = 200) -> Any:
        """ArviZ data with so many prior and posterior draws, each with a replicate of the panel."""
        return model_checks.with_predictive_groups(self._record, draws)

    def log_likelihood(self, draws: int = 1000, *, progress: bool = True) -> Any:
        """ArviZ data for ``az.compare``, with ``log p(y[t] | y[:t], parameters)`` for each period with data.

        The blocks and a common volatility are integrated out. The parameters have seen the whole panel, so this
        scores one-step-ahead fit, not true forecasts. EM fits and Student errors are refused.
        """
        return model_checks.with_log_likelihood(self._record, draws, progress)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @cached_property
    def _record(self) -> Record:
        return Record(**{item.name.lstrip("_"): getattr(self, item.name) for item in fields(self)})


def from_record(record: Record) -> Fit[Any]:
    fit: Fit[Any] = Fit(**{item.name: getattr(record, item.name.lstrip("_")) for item in fields(Fit)})
    vars(fit)["_record"] = record  # with all that it has worked out
    return fit


def run_and_warn(inputs: Inputs, settings: Settings, init: Any, progress: bool, **options: Any) -> Fit[Any]:
    """A new fit, with a warning for each reason not to trust it. ``options`` go to the engine."""
    init = init._record.last_draw() if isinstance(init, Fit) else init
    fit = from_record(fitting.run(inputs, settings, init, progress, **options))
    for message in convergence.problems(fit._record, fit.diagnostics):
        warn(message)
    return fit
