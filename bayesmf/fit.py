"""A fitted model: a thin front for its record."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Generic, Literal, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf import fitting, plots
from bayesmf.auto.resolve import resolve
from bayesmf.data.exog import ExogLike
from bayesmf.data.labels import Cell, period_of
from bayesmf.data.messages import warn
from bayesmf.data.panel import PanelLike
from bayesmf.data.types import Labels
from bayesmf.estimators import RankSelection
from bayesmf.inference.levels.warm import Init, LastDraw
from bayesmf.inference.settings import Posterior, Settings
from bayesmf.models.anchor import Anchor
from bayesmf.models.inputs import Inputs
from bayesmf.models.observations.events import NO_EVENTS, Events
from bayesmf.models.specification import Specification
from bayesmf.plots import blocks
from bayesmf.plots.canvas import LEVELS, AxesLike
from bayesmf.results import (
    Prediction,
    cells,
    comparison,
    containers,
    convergence,
    correlation,
    decomposition,
    factor_paths,
    model_checks,
    plotting,
    residuals,
    responses,
    scenarios,
    updating,
    variables,
)
from bayesmf.results.copies import copying, detached
from bayesmf.results.innovations.ranks import rank_probabilities
from bayesmf.results.named_shocks import Shock, Size
from bayesmf.results.news import News, news
from bayesmf.results.record import Record, of_its_kind
from bayesmf.results.storage import files
from bayesmf.results.summary.display import Summary
from bayesmf.results.summary.tables import summarise
from bayesmf.runtime.parallel import Client

# `MatrixFactorModel`, which imports this module and so cannot be named here.
Model = TypeVar("Model", bound=Specification)

COPIED = "model", "y", "exog", "anchor", "rank_selection"


@copying(*COPIED)
@dataclass(frozen=True, eq=False)
class Fit(Generic[Model]):
    """A fitted model, as `bayesmf.MatrixFactorModel.fit` returns it. It never changes: `update` returns another.

    Reading one of these attributes gives a copy, so editing that leaves the fit as it is.

    Attributes
    ----------
    model
        The model, with every "auto" replaced by what was chosen.
    y
        The panel.
    exog
        The regressors.
    anchor
        What the prior took from the data.
    rank_selection
        The evidence for the ranks, if any was "auto".
    notes
        A note of each kind, with a line for each finding: options that seem to be missing, outliers and jumps,
        series that were treated apart, and what was chosen and why.
    """

    model: Model
    y: xr.DataArray
    exog: pd.DataFrame
    anchor: Anchor
    rank_selection: RankSelection | None
    notes: tuple[str, ...]
    _settings: Settings = field(repr=False)
    _posterior: Posterior = field(repr=False)
    _events: Events = field(default=NO_EVENTS, repr=False)

    @property
    def method(self) -> str:
        """The engine that made the draws, such as "gibbs"."""
        return self._settings.method

    @property
    def report(self) -> dict[str, Any]:
        """A dict of what the engine recorded.

        EM gives ``objective`` by iteration, SVI gives ``elbo`` by step and ``pareto_k``, and both give ``converged``.
        The default model's SVI adds ``spread``: about the width of its narrowest intervals over their proper width.
        Gibbs gives ``thin``, the mean number of sweeps for a draw. It adds ``pilot_rhat`` and ``pilot_log_density``
        if the chains were restarted, and ``missed_mode`` if there is an equally good mode that no chain visited.
        Chains that were stacked add ``chain_modes``, ``mode_weights``, ``mode_rhat`` and ``mode_forecast_rhat``.
        """
        return detached(self._posterior.report)

    @cached_property
    def idata(self) -> Any:
        """The draws, in the installed ArviZ's container.

        The groups are ``posterior``, ``observed_data``, ``predictions`` with each draw's forecast means, and after
        NUTS ``sample_stats``.

        Examples
        --------
        >>> fit.idata.posterior["noise_scale"].dims
        ('chain', 'draw', 'country', 'variable_')
        """
        return containers.to_inference_data(self._record)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """A DataFrame of each variable's largest R-hat and smallest bulk ESS. It is empty after EM and SVI.

        Examples
        --------
        >>> list(fit.diagnostics.columns)
        ['max_rhat', 'min_ess_bulk', 'worst']
        """
        return convergence.diagnostics_of(self._record)

    def summary(self) -> Summary:
        """The fit on one screen, as a `~bayesmf.results.summary.display.Summary`.

        It says how much of the movement is common, what the factors look like, and whether the chains agree.

        Examples
        --------
        >>> list(fit.summary().common.loc["variable"].index)
        ['rgdpna', 'emp', 'avh']
        """
        return summarise(self._record, self.diagnostics)

    def loadings(
        self, block: str = "factors", rotation: Literal["varimax"] | None = None
    ) -> variables.Loadings:
        """Draws of a block's loadings, path and dynamics, as `~bayesmf.results.variables.Loadings`.

        ``block`` is "factors", "trends" or "shocks". The loading vectors come with the strongest first.
        ``rotation="varimax"`` mixes them so that each has a few large loadings, and turns the path to match.

        With factors in the innovations, the loadings refer to standardised innovations. "trends" are then the lasting
        part of the factors' contribution, with loadings in the data's units.

        Examples
        --------
        >>> fit.loadings().row.mean(("chain", "draw")).dims
        ('country', 'factors_row')
        """
        return variables.loadings(self._record_of(block), block, rotation)

    def factor_paths(
        self, horizon: int = 0, *, block: str = "factors", rotation: Literal["varimax"] | None = None
    ) -> xr.DataArray:
        """Draws of the path of `loadings`, with a forecast of ``horizon`` periods after it, as a DataArray.

        Examples
        --------
        >>> fit.factor_paths(horizon=8).dims
        ('chain', 'draw', 'year', 'factors_row', 'factors_col')
        """
        record = self._record_of(block)
        return factor_paths.factor_paths(record, self._checked_horizon(horizon, 0), block, rotation)

    def variance_decomposition(self, horizon: int = 1) -> xr.DataArray:
        """Draws of the shares of each series' forecast variance, ``horizon`` periods ahead, as a DataArray.

        The sources are each factor's shocks, identified as in `responses`, and "idiosyncratic" for all else. The
        variance is on the transform's scale, given a draw's parameters. A constant series has NaN.

        Examples
        --------
        >>> fit.variance_decomposition(horizon=8).dims
        ('chain', 'draw', 'country', 'variable', 'source')
        """
        return decomposition.variance_decomposition(self._record, self._checked_horizon(horizon, 1))

    def rank_probabilities(self) -> xr.DataArray:
        """The probability of each pair of ranks, as a DataArray (row_rank, col_rank).

        A draw's ranks count the eigenvalues of its innovations, across rows and across columns, that stand out from
        those of independent series. The ranks (0, 0) say that the series share little. A fit with its factors in the
        levels first fits the innovations of what its trends leave, which takes a few seconds.

        Examples
        --------
        >>> fit.rank_probabilities().dims
        ('row_rank', 'col_rank')
        """
        return rank_probabilities(fitting.innovations_record(self._record))

    def noise_correlation(self) -> correlation.NoiseCorrelation:
        """Draws of the innovations' two correlation matrices, as a `~bayesmf.results.correlation.NoiseCorrelation`.

        Examples
        --------
        >>> fit.noise_correlation().row.mean(("chain", "draw")).shape
        (6, 6)
        """
        return correlation.noise_correlation(self._record)

    def signal(self, component: str | None = None) -> Prediction:
        """Everything but the idiosyncratic component, or one part of that, as a `bayesmf.Prediction`.

        The components are "trends", "factors", "shocks" and "deterministic", which is made of "intercept",
        "drift", "season" and "exog". They sum to the signal, or under logs multiply to it. Under another
        transform, those without the intercept stay on the transform's scale.

        With factors in the innovations, "trends" is the lasting part of "factors", and not a further term. The drift,
        the season and the regressors then have the coefficients of the last period.

        Examples
        --------
        >>> fit.signal("trends").mean().shape == y.shape
        True
        """
        return cells.signal(self._record, component)

    def impute(
        self, horizon: int = 0, *, start: Hashable | None = None, exog: ExogLike | None = None
    ) -> Prediction:
        """The panel with its gaps filled, as a `bayesmf.Prediction`. Observed cells stay as they are.

        Parameters
        ----------
        horizon
            How many future periods to draw together with the gaps.
        start
            The label of the first period that is wanted. A late one makes a nowcast quick.
        exog
            The regressors of the future periods, if the model has any.

        Examples
        --------
        >>> fit.impute(horizon=1, start=2018).mean()["year"].values.tolist()
        [2018, 2019, 2020]
        """
        horizon = self._checked_horizon(horizon, 0)
        first = 0 if start is None else period_of(start, self.y, "start", len(self.y) + horizon)
        return cells.impute(self._record, horizon, exog, first)

    def forecast(
        self,
        horizon: int,
        *,
        given: PanelLike | None = None,
        exog: ExogLike | None = None,
        progress: bool = True,
    ) -> Prediction:
        """Forecast, with the uncertainty of parameters, states and innovations. Returns a `bayesmf.Prediction`.

        Parameters
        ----------
        horizon
            How many periods to forecast.
        given
            A scenario: a panel of future cells to condition on, with NaN or no entry for the rest. With factors
            in the levels the parameters learn from it too, which can take as long as a fit. Otherwise they are kept.
        exog
            The future regressors, if the model has any.
        progress
            Whether a scenario shows a progress bar.

        Examples
        --------
        >>> forecast = fit.forecast(4)
        >>> forecast.quantile([0.05, 0.5, 0.95]).dims
        ('quantile', 'year', 'country', 'variable')
        >>> slump = 0.99 * forecast.mean().sel(year=[2020], country=["USA"], variable=["emp"])
        >>> scenario = fit.forecast(4, given=slump)
        """
        horizon = self._checked_horizon(horizon, 1)
        if given is None:
            return cells.forecast(self._record, horizon, exog)
        scenario = scenarios.scenario_of(self._record, horizon, given, exog)
        prediction = scenarios.conditional_forecast(self._record, scenario, progress)
        return prediction or fitting.forecast_by_sampling(self._record, scenario, progress)

    def responses(self, shock: Shock, horizon: int = 12, *, size: Size = None) -> Prediction:
        """How a shock to some series, or to a factor, moves what is expected of all, as a `bayesmf.Prediction`.

        Responses to series are generalised: they describe what usually comes with a shock, and not its effect. Those
        to factors assume a recursive order, (0, 0), (0, 1), …: at first, a shock moves no earlier factor.

        Parameters
        ----------
        shock
            The labels of the series that has the shock in the next period, by the names of the dimensions. Lists of
            labels, or a list of such dicts, give several series their shocks together. ``{"factor": (0, 0)}`` names
            a factor, and "trend" and "shock" name entries of the other blocks.
        horizon
            The responses run from 0 to so many periods later.
        size
            The size of each shock, or a list of them; by default one standard deviation. Like the responses, it is on
            the transform's scale, so under logs 0.01 is about 1%. For a factor it counts standard deviations.

        Examples
        --------
        >>> fit.responses({"country": "USA", "variable": "rgdpna"}, horizon=5).mean().shape
        (6, 6, 3)
        >>> slump = fit.responses({"country": ["DEU", "FRA"], "variable": "rgdpna"}, size=-0.01)
        >>> boom = fit.responses({"factor": (0, 0)})
        """
        return responses.responses(self._record, shock, self._checked_horizon(horizon, 0), size)

    def residuals(self) -> xr.DataArray:
        """Each cell's error given all earlier periods, in standard deviations, as a DataArray shaped as ``y``.

        Gaps and constant series have NaN, and so has a series' first value with factors in the innovations. The
        coordinate ``kind`` marks outliers and jumps, as in `anomalies`.

        Examples
        --------
        >>> fit.residuals().shape == y.shape
        True
        """
        return residuals.residuals(self._record)

    def anomalies(self, threshold: float = 3.0) -> pd.DataFrame:
        """A DataFrame of the fit's outliers and jumps, and then of the cells whose residuals reach ``threshold``.

        The most unusual come first. ``expected`` is the prediction from the earlier periods, and ``low`` and ``high``
        lie ``threshold`` standard deviations from it, all in the data's units. ``kind`` is "outlier", "jump",
        "outlier or jump" near a series' end, or "innovation" for a cell that the fit took as it is.

        Examples
        --------
        >>> list(fit.anomalies().columns)
        ['observed', 'expected', 'low', 'high', 'residual', 'kind']
        """
        return residuals.anomalies(self._record, threshold)

    def news(
        self, earlier: "Fit[Any]", target: Cell, *, exog: ExogLike | None = None, progress: bool = True
    ) -> News:
        """Why this fit predicts one cell differently from an earlier fit, as `~bayesmf.results.news.News`.

        That is a DataFrame with a line for each released or revised cell. Their ``impact``, in the target's units,
        sums to the change. A line of the kind "model" holds what new parameters, volatility or regressors add.

        Parameters
        ----------
        earlier
            The fit to compare with, usually the one that was updated to give this one.
        target
            The labels of the cell, by the names of the dimensions. In a column with an aggregation, the target is
            the aggregate that ends there.
        exog
            The regressors up to a target in the future, if the model has any.
        progress
            Whether to show a progress bar.

        Examples
        --------
        >>> revised = fit.update(0.99 * y.sel(year=[2019], country=["USA"], variable=["emp"]))
        >>> news = revised.news(fit, {"year": 2020, "country": "USA", "variable": "rgdpna"})
        >>> "revision" in set(news["kind"])
        True
        """
        if not isinstance(earlier, Fit):
            raise TypeError(
                f"earlier must be the Fit to compare this one with, not {type(earlier).__name__}."
            )
        return news(self._record, earlier._record, target, exog, progress)

    def update(
        self, y_new: PanelLike, *, exog: ExogLike | None = None, refit: bool = False, progress: bool = True
    ) -> "Fit[Model]":
        """Take in new or revised data, and return a new fit.

        By default the parameters are kept, which is quick. It warns if the new data contradict them.

        Parameters
        ----------
        y_new
            A panel of new and revised cells, which are matched by label. NaN leaves a cell as it was. A new label
            adds a row or a column, and then the parameters are always fitted again.
        exog
            The regressors of the new periods, and any that are revised.
        refit
            Whether to fit the parameters again too.
        progress
            Whether to show a progress bar.

        Examples
        --------
        >>> release = fit.forecast(1).mean().sel(variable=["emp"])
        >>> fit.update(release).y.shape
        (71, 6, 3)
        """
        y, regressors = updating.merge(self._record, y_new, exog)
        same_series = y.shape[1:] == self.y.shape[1:]
        if same_series and not refit:
            return from_record(updating.refiltered(self._record, y, regressors, progress))
        inputs = resolve(self.model, y, regressors if regressors.size else None, None)
        return run_and_warn(inputs, self._settings, self if same_series else None, progress)

    def _last_draw(self) -> LastDraw:
        return self._record.last_draw()

    def _record_of(self, block: str, scaled: bool = False) -> Record:
        """One that has a block's loadings and paths. A split fit can give less than the whole."""
        return self._record

    def _checked_horizon(self, horizon: int, least: int) -> int:
        return cells.checked_horizon(horizon, least, self._record.y, len(self._record.draws.path))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its data, to one NetCDF file that `bayesmf.load` and ArviZ open.

        A failed save leaves an older file intact. The fit of a panel that is split over workers is written to a
        folder, with a file for each block, unless the name ends in ".nc".
        """
        files.write_record(self._record, path)

    def plot_loadings(
        self,
        block: str = "factors",
        rotation: Literal["varimax"] | None = None,
        *,
        scaled: bool = False,
        levels: Sequence[float] = LEVELS,
        ax: AxesLike | None = None,
    ) -> np.ndarray:
        """Plot a block's row loadings, and then its column loadings.

        ``scaled=True`` divides out each label's unit, so that loadings can be compared. ``levels`` are the intervals'
        probabilities. Like every plot, it takes your own axes as ``ax``, and returns a flat array of axes.

        Examples
        --------
        >>> axes = fit.plot_loadings()
        >>> axes[0].figure.savefig("loadings.png")
        """
        return plotting.plot_loadings(self._record_of(block, scaled), block, rotation, scaled, levels, ax)

    def plot_paths(
        self,
        block: str = "factors",
        rotation: Literal["varimax"] | None = None,
        *,
        horizon: int = 0,
        levels: Sequence[float] = LEVELS,
        ax: AxesLike | None = None,
    ) -> np.ndarray:
        """Plot each entry of a block's matrix over time, with a forecast of ``horizon`` periods."""
        return blocks.paths(self.factor_paths(horizon, block=block, rotation=rotation), horizon, levels, ax)

    def plot_variance_decomposition(
        self, horizon: int = 1, row: Labels = None, col: Labels = None, *, ax: AxesLike | None = None
    ) -> np.ndarray:
        """Plot the shares of `variance_decomposition` by row and by column, over all series or these labels."""
        return plotting.plot_decomposition(self._record, self._checked_horizon(horizon, 1), row, col, ax)

    def plot_residuals(
        self, row: Labels = None, col: Labels = None, *, ax: AxesLike | None = None
    ) -> np.ndarray:
        """Plot the `residuals` of all series, or of these labels: their course, tails, autocorrelation and spread."""
        return plotting.plot_residuals(self._record, row, col, ax)

    def plot_components(
        self, row: Hashable, col: Hashable, *, levels: Sequence[float] = LEVELS, ax: AxesLike | None = None
    ) -> np.ndarray:
        """Plot the series with these labels: its signal, each part of that, and its idiosyncratic component.

        Examples
        --------
        >>> axes = fit.plot_components("JPN", "rgdpna")
        """
        return plotting.plot_components(self._record, row, col, levels, ax)

    def plot_correlation(self, *, ax: AxesLike | None = None) -> np.ndarray:
        """Plot the mean correlation of the innovations across rows, and across columns."""
        return plotting.plot_correlation(self._record, ax)

    def plot_missing(self, *, ax: AxesLike | None = None) -> np.ndarray:
        """Plot a map of the panel's missing cells."""
        return plots.missing(self.y, ax=ax)

    def plot_ranks(self, *, ax: AxesLike | None = None) -> np.ndarray:
        """Plot the evidence for the ranks that were "auto"."""
        if self.rank_selection is None:
            raise ValueError(
                'No rank of this model was "auto", so the fit has no evidence for them. '
                "Use bayesmf.plots.ranks(bayesmf.select_ranks(y))."
            )
        return plots.ranks(self.rank_selection, ax=ax)

    def compare_estimators(self) -> pd.DataFrame:
        """A DataFrame that compares each suitable frequentist estimator with the posterior mean.

        ``distance`` is that between their loading spaces, from 0 to 1, or the relative difference in a block's signal.
        ``posterior_spread`` is the same for a typical draw, and ``expected_distance`` for the estimator on
        panels simulated from the fit. ``disagrees`` marks a distance above ``limit``. The ``verdict`` is then
        "conflict" if those panels rule such a distance out, and else "undetermined"; otherwise it is "agreement".
        """
        return comparison.compare_estimators(self._record)

    def predictive(self, draws: int = 200) -> Any:
        """ArviZ data with so many prior and posterior draws, and a panel simulated from each.

        If the model suits the data, a statistic of the real panel is typical of those of the simulated ones.
        """
        return model_checks.with_predictive_groups(self._record, draws)

    def log_likelihood(
        self, draws: int = 1000, *, by: Literal["period", "cell"] = "period", progress: bool = True
    ) -> Any:
        """ArviZ data for ``az.compare``, with ``log p(y[t] | y[:t], parameters)`` for each period with data.

        The blocks and a common volatility are integrated out. The parameters have seen the whole panel, so this
        scores one-step-ahead fit, not true forecasts. With factors in the innovations, earlier gaps count as
        parameters. EM fits, counts and ``errors="student"`` are refused.

        ``by="cell"`` gives each cell's own density given the earlier periods, on which ``az.loo`` is far more
        reliable. It leaves out each series' first value, outliers and jumps. The coordinate ``cell`` is a cell's
        position in the flattened panel.
        """
        return model_checks.with_log_likelihood(self._record, draws, progress, by)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @cached_property
    def _record(self) -> Record:
        return of_its_kind(
            Record(**{item.name.lstrip("_"): getattr(self, item.name) for item in fields(self)})
        )


def from_record(record: Record) -> Fit[Any]:
    fit: Fit[Any] = Fit(**{item.name: getattr(record, item.name.lstrip("_")) for item in fields(Fit)})
    # The record takes the fit's copies, as its own may be shared with the arguments that made it.
    vars(record).update({name: vars(fit)[name] for name in COPIED})
    vars(fit)["_record"] = record  # with all that it has worked out
    return fit


def run_and_warn(
    inputs: Inputs, settings: Settings, init: Fit | Init, progress: bool, client: Client | None = None
) -> Fit:
    """A new fit, with a warning for each reason not to trust it."""
    start = init._last_draw() if isinstance(init, Fit) else init
    fit = from_record(fitting.run(inputs, settings, start, progress, client))
    for message in convergence.problems(fit._record, fit.diagnostics):
        warn(message)
    return fit
