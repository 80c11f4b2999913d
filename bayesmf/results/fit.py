"""A fitted model."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.data.arguments import check_choice, check_count
from bayesmf.estimators import RankSelection
from bayesmf.inference.engines import Posterior, Settings
from bayesmf.models.anchor import Anchor
from bayesmf.models.problem import Problem, build_problem
from bayesmf.results import (
    cells,
    comparison,
    convergence,
    plots,
    predictive,
    storage,
    summary,
    updating,
    variables,
)
from bayesmf.results.containers import inference_data
from bayesmf.results.diagnostics import diagnose
from bayesmf.results.prediction import Prediction


@dataclass(frozen=True, eq=False)
class Fit:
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

    model: Any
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

        From Gibbs, ``thin``; and ``pilot_rhat`` and ``pilot_log_density`` if the chains were restarted.
        """
        return dict(self._posterior.report)

    @cached_property
    def idata(self) -> Any:
        """The draws in the installed ArviZ's container. ``predictions`` holds each draw's forecast means."""
        posterior = self._dataset()
        for variable in posterior.data_vars.values():
            if any(
                np.may_share_memory(variable.data, leaf) for leaf in jax.tree.leaves(self._posterior.draws)
            ):
                variable.data = variable.data.copy()  # editing it must not change the fit
        groups = {
            "posterior": posterior,
            "predictions": cells.forecast_means(self).to_dataset(name="forecast_mean"),
            "observed_data": xr.Dataset({"observed": cells.lengthen(self.y, 0)}),
        }
        if stats := self._posterior.sample_stats:
            coords = {"chain": posterior["chain"], "draw": posterior["draw"]}
            groups["sample_stats"] = xr.Dataset(
                {k: (("chain", "draw"), v.copy()) for k, v in stats.items()}, coords
            )
        return inference_data(groups)

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """Each variable's largest R-hat and smallest bulk ESS. Empty for EM and SVI, which have no chains."""
        if self.method in ("em", "svi"):
            return diagnose({})
        named = {str(name): values for name, values in self._dataset().items()}
        return diagnose(named | {"forecast_mean": cells.forecast_means(self)})

    def summary(self) -> summary.Summary:
        """The model, shares of variance, persistence and convergence, on one screen."""
        times = self.y.get_index(self.y.dims[0]).astype(str)
        sizes = " × ".join(f"{size} {dim}" for dim, size in self.y.sizes.items())
        header = {
            "Data": f"{sizes}, {times[0]} to {times[-1]}, {float(self.y.isnull().mean()):.1%} missing",
            "Model": self.model.options(),
            "Method": convergence.describe_run(self),
        }
        shares, dynamics = summary.describe_draws(self._posterior.draws, self._problem)
        table = summary.condense(self.diagnostics, list(self.model.ranks))
        return summary.Summary(
            header,
            shares,
            dynamics,
            table,
            (*self.notes, *convergence.restart_note(self), *convergence.problems(self)),
        )

    def loadings(
        self, block: str = "factors", rotation: Literal["varimax"] | None = None
    ) -> variables.Loadings:
        """Draws of a block's loadings, with the path and the dynamics that go with them.

        They lie along the block's principal axes, strongest first; ``rotation="varimax"`` turns all of
        them together towards sparse loadings.
        """
        if block not in self.model.ranks:
            raise ValueError(
                f"The model has no block {block!r}. It has: {', '.join(self.model.ranks) or 'none'}."
            )
        check_choice("rotation", rotation, (None, "varimax"))
        own = variables.block_variables(
            self._posterior.draws, self.anchor, self.y, block, rotation is not None
        )
        dataset = variables.to_dataset(
            {f"{block} {key}": value for key, value in own.items()}, self._posterior, self.anchor, self.y
        )
        return variables.Loadings(**{key: dataset[f"{block} {key}"].copy() for key in own})

    def signal(self, component: str | None = None) -> Prediction:
        """Everything but the noise, or one component of that.

        The components are "trends", "factors", "shocks" and "deterministic", which is made of "intercept",
        "drift", "season" and "exog". They sum to the signal; under ``transform="log"`` they multiply to it.
        """
        return cells.signal(self, component)

    def impute(self) -> Prediction:
        """The panel with its observed cells kept and the others drawn, noise included."""
        return cells.missing_cells(self, "imputation", 0)

    def forecast(
        self, horizon: int, *, given: Any = None, exog: Any = None, progress: bool = True
    ) -> Prediction:
        """The next ``horizon`` periods, with the uncertainty of parameters, states and noise.

        ``given`` holds future cells to condition on, with NaN or no entry for the rest. ``exog`` holds the
        future regressors.
        """
        horizon = check_count("horizon", horizon, 1)
        if given is None:
            return cells.missing_cells(self, "forecast", len(self.y), horizon, exog)
        return updating.forecast_given(self, horizon, given, exog, progress)

    def update(self, y_new: Any, *, exog: Any = None, refit: bool = False, progress: bool = True) -> "Fit":
        """A fit to the panel with new periods added and revised cells replaced, matched by label.

        The states are drawn again under the same draws of the parameters. ``refit=True`` fits the parameters
        again too, starting from this fit. ``exog`` holds the regressors of the new periods.
        """
        return updating.update(self, y_new, exog, refit, progress)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file, which `bayesmf.load` and ArviZ open. A failure leaves an older file intact."""
        storage.save(self, path)

    def plot_loadings(
        self,
        block: str = "factors",
        rotation: Literal["varimax"] | None = None,
        *,
        scaled: bool = False,
        levels: Sequence[float] = plots.LEVELS,
        ax: Any = None,
    ) -> np.ndarray:
        """A block's row loadings, then its column loadings. ``scaled`` divides out each label's unit."""
        return plots.loadings(self, block, rotation, scaled, levels, ax)

    def plot_paths(
        self,
        block: str = "factors",
        rotation: Literal["varimax"] | None = None,
        *,
        levels: Sequence[float] = plots.LEVELS,
        ax: Any = None,
    ) -> np.ndarray:
        """Each entry of a block's matrix over time."""
        return plots.paths(self, block, rotation, levels, ax)

    def plot_components(
        self, row: Any, col: Any, *, levels: Sequence[float] = plots.LEVELS, ax: Any = None
    ) -> np.ndarray:
        """The series with these labels: its signal, each component of that, and its noise."""
        return plots.components(self, row, col, levels, ax)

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
        return comparison.compare_estimators(self)

    def predictive(self, draws: int = 200) -> Any:
        """ArviZ data with so many prior and posterior draws, each with a replicate of the panel."""
        return predictive.with_predictive_groups(self, draws)

    def log_likelihood(self, draws: int = 1000, *, progress: bool = True) -> Any:
        """ArviZ data for ``az.compare``, with ``log p(y[t] | y[:t], parameters)`` for each period with data.

        The parameters have seen the whole panel, so this scores one-step-ahead fit, not true forecasts.
        """
        return predictive.with_log_likelihood(self, draws, progress)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @cached_property
    def _problem(self) -> Problem:
        return build_problem(
            self.model, self.anchor, self.anchor.scaling.encode(self.y), self.exog.to_numpy()
        )

    def _dataset(self) -> xr.Dataset:
        named = variables.posterior_variables(self._posterior.draws, self.anchor, self.y, self._problem)
        return variables.to_dataset(named, self._posterior, self.anchor, self.y)
