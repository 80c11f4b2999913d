"""The model's front class."""

import html
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, Self

import jax

from bayesmf import fitting
from bayesmf.auto.innovations import placed_factors
from bayesmf.auto.resolve import resolve
from bayesmf.data.arguments import check_client, check_count, is_lazy
from bayesmf.data.exog import ExogLike
from bayesmf.data.messages import printable, warn
from bayesmf.data.panel import PanelLike
from bayesmf.fit import Fit, from_record, run_and_warn
from bayesmf.inference.innovations.scheme import axes_of
from bayesmf.inference.levels.guesses import first_guesses
from bayesmf.inference.levels.search import find_start
from bayesmf.inference.levels.warm import Init
from bayesmf.inference.numpyro_model import InnovationsModel, NumPyroModel
from bayesmf.inference.samples import Samples, posterior_from
from bayesmf.inference.settings import check_cut, check_reach, checked_settings
from bayesmf.models.anchor import Anchor
from bayesmf.models.description import describe
from bayesmf.models.inputs import Inputs
from bayesmf.models.plan import plan_of
from bayesmf.models.specification import Specification
from bayesmf.results.containers import inference_data
from bayesmf.results.convergence import problems
from bayesmf.runtime.parallel import Client

Method = Literal["gibbs", "nuts", "svi", "em"]


@dataclass(frozen=True, kw_only=True, repr=False)
class MatrixFactorModel(Specification):
    """A matrix factor model, which `fit` fits to a panel.

    By default each series has its own dynamics, and the innovations that drive them share matrix factors. Where trends
    or factors stand out in the levels, or are asked for, it is ``Y[t] = D[t] + R1 G[t] C1' + R0 F[t] C0' + Rs W[t] Cs'
    + E[t]``. Printing a model shows its equations and priors. Most users give only ``transform`` and ``season``.

    Parameters
    ----------
    factors, trends, shocks
        The ranks of the stationary factors F, the common trends G and the memoryless shocks W. (2, 3) means two
        loading vectors across the rows and three across the columns. None leaves a block out. "auto", the default
        for the first two, chooses from the data.
    factors_in
        "innovations" or "levels". "auto" means the levels if ``factors`` are given, or any option that only that
        model has, or if the data show blocks there; and otherwise the innovations, with ranks (2, 2). The
        innovations' model takes ``factors``, ``season``, ``transform``, ``aggregation``, ``errors="normal"``,
        ``volatility=None`` and the priors of ``noise_scale``. Its ``noise_lags`` and ``drift`` are averaged over.
    lags, trend_lags
        The order of the matrix autoregression of the factors, and of the trends' increments. "auto" gives
        1 and 0, or the season's length for both if the own dynamics are given lags that span a season.
    noise_lags
        The order of the autoregression of each series' idiosyncratic component E; 0 is white noise. "auto" chooses
        between one lag and several: five, or one more than a season of 5 to 12 periods. A short panel gets fewer.
    intercept
        False suits series whose mean is known to be zero, such as centred ones.
    drift
        Whether each series has a slope in time. "recent" continues a damped share of its recent slope, which is
        fixed before the fit. None chooses from the data, and is True if ``trends`` are given.
    drift_changes
        With ``drift=True``, at how many evenly spaced times the slope may change. Forecasts continue the last slope.
    season
        The number of periods in a seasonal cycle, such as 12 or 52.18; or several, such as (24, 168). On an axis
        of dates, a season follows the calendar.
    holidays
        A country, such as "US", or a region, such as "DE-BY"; or a dict of them by row. Each of its public holidays
        gets a pooled effect on each series.
    transform
        "log"; "log1p" for amounts that may be zero; "count" for whole numbers; or ("logit", low, high) for values
        between bounds. One for all columns, or a dict by column. Predictions come back in the data's units.
    aggregation
        By column, such as ``{"gdp": ("sum", 3)}``: its values are the "sum", the "mean" or the "last" of so many
        periods, and stand in the last of them. Under logs it is the logs that are averaged.
    errors
        "outliers" sets outlying cells aside and follows jumps in level. With factors in the innovations it also
        gives each period a random scale, which makes the tails heavy. "normal" does neither, and "student" gives
        each innovation heavy tails. "auto" is "outliers", unless the arguments put the factors in the levels.
    volatility
        "series" lets the size of each series' innovations follow its own recent changes, and "common" is one
        stochastic volatility path that scales every innovation. None is constant. "auto" chooses.
    noise_correlation
        Whether the idiosyncratic innovations are correlated across "rows", "cols", "both" or, with None, neither.
        "auto" chooses.
    noise_spikes
        For Gao and Tsay's white noise, which shares the factors' loadings on one side: how many more (row, column)
        directions it has. "auto" looks for them where a model of factors alone leaves correlated innovations.
    priors
        The settings of the priors, as a `bayesmf.Priors`.

    Examples
    --------
    >>> monthly = bmf.MatrixFactorModel(transform="log", season=12)

    A model never changes, so make a variant with ``replace``:

    >>> from dataclasses import replace
    >>> replace(monthly, factors=(2, 2), trends=None).factors
    (2, 2)
    """

    def fit(
        self,
        y: PanelLike,
        method: Method = "gibbs",
        *,
        draws: int | None = None,
        warmup: int | None = None,
        chains: int = 4,
        thin: int | None = None,
        cut: bool | Literal["auto"] = "auto",
        seed: int = 0,
        init: Fit | Init | None = None,
        exog: ExogLike | None = None,
        anchor: Anchor | None = None,
        client: Client | None = None,
        progress: bool = True,
    ) -> Fit[Self]:
        """Fit the model and return a `bayesmf.Fit`. It warns if the fit has not converged.

        Parameters
        ----------
        y
            A panel (time, row, col), in which NaN marks a missing cell.
        method
            "gibbs" and "nuts" sample the posterior, "svi" approximates it, and "em" finds its mode.
        draws, warmup, chains
            Each chain keeps ``draws`` after ``warmup``. SVI makes ``draws × chains``; EM makes ``draws`` of
            the states alone. Left alone they are 1,000 and 500, but SVI's ``draws`` are 250, and Gibbs stops its
            chains as soon as they agree, after 250 to 2,000 draws.
        thin
            How many Gibbs sweeps make one draw. The default is 1, or up to 5 if the chains of level blocks prove slow.
        cut
            With factors in the innovations, "auto" and True give the cut posterior, in which each series learns its
            own dynamics before the factors are learnt. False gives the joint posterior, and needs ``method="nuts"``.
        seed
            The same seed gives the same draws.
        init
            An earlier fit, such as one by SVI, to start from. Level blocks also take an estimate from
            ``bayesmf.estimators``.
        exog
            Regressors (time,) or (time, regressors), on which each series has its own coefficients.
        anchor
            An earlier fit's ``anchor``. With that fit's ``model``, it gives exactly that fit's prior, which
            would otherwise be scaled to ``y``.
        client
            A Dask client. If ``y`` is backed by Dask, its chunks along the longer side stay on the workers, and the
            fit is lazy. That takes the default model, by Gibbs or SVI. Otherwise the chains run on the workers, and
            the draws are those of a local run.
        progress
            Whether to show a progress bar.

        Examples
        --------
        >>> again = model.fit(y, seed=1, init=fit)
        >>> again.method
        'gibbs'
        """
        settings = checked_settings(method, draws, warmup, chains, seed, thin, cut)
        check_cut(placed_factors(self, anchor, quietly=True), settings)
        check_client(client)
        if client is not None and is_lazy(y):
            from bayesmf.cluster.fitting import split_fit  # it imports Dask

            start = init._last_draw() if isinstance(init, Fit) else init
            if fit := split_fit(self, y, settings, start, exog, anchor, client, progress):
                return fit
        if client is not None and method in ("em", "svi"):
            raise ValueError(
                f'client runs chains, and method="{method}" has none. Leave it out'
                + ", or split the panel over the workers by passing y.chunk(...)" * (method == "svi")
                + "."
            )
        return run_and_warn(resolve(self, y, exog, anchor), settings, init, progress, client)

    def numpyro_model(
        self, y: PanelLike, *, exog: ExogLike | None = None, anchor: Anchor | None = None
    ) -> NumPyroModel:
        """The model of this panel as a plain NumPyro model.

        It is the model that `fit` fits. The paths of factors in the levels are integrated out.
        """
        return _opened(resolve(self, y, exog, anchor))

    def from_samples(
        self,
        y: PanelLike,
        samples: Samples,
        *,
        exog: ExogLike | None = None,
        anchor: Anchor | None = None,
        sampled: Callable[[], object] | None = None,
        seed: int = 0,
    ) -> Fit[Self]:
        """Turn your own draws of `numpyro_model` into a `bayesmf.Fit`. It warns if their chains disagree.

        Parameters
        ----------
        y, exog, anchor
            What `numpyro_model` was given.
        samples
            A NumPyro ``MCMC`` that has run, or a dict of arrays by site, from any sampler or guide. Their first axes
            are (draw,) or (chain, draw). A site that was fixed may be a single value, and other sites are left out.
        sampled
            The function that was sampled, if handlers fixed or reparametrised sites that the dict therefore lacks.
            It takes no arguments. An ``MCMC`` knows its own.
        seed
            For the paths of level blocks, and for the fit's predictions.
        """
        inputs, seed = resolve(self, y, exog, anchor), check_count("seed", seed, 0)
        fitting.check_dims(inputs.y)
        with jax.enable_x64(True):
            posterior = posterior_from(_opened(inputs), samples, sampled, seed)
        fit = from_record(fitting.record_of_samples(inputs, posterior, seed))
        for message in problems(fit._record, fit.diagnostics):
            warn(message)
        return fit

    def prior_predictive(
        self, y: PanelLike, draws: int = 200, *, exog: ExogLike | None = None, seed: int = 0
    ) -> Any:
        """Draw parameters from the prior, and a panel from each draw, as ArviZ data.

        The groups are ``prior`` and ``prior_predictive``. ``y`` gives the panels their shape and the prior its scale.
        """
        settings = checked_settings("gibbs", draws, 0, 1, seed, None)
        inputs = resolve(self, y, exog, None)
        fitting.check_priors(inputs)
        return inference_data(fitting.prior_groups(inputs, settings))

    def __repr__(self) -> str:
        return printable(f"MatrixFactorModel({self.options()})\n\n{describe(self)}")

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _opened(inputs: Inputs) -> NumPyroModel:
    fitting.check_priors(inputs)
    with jax.enable_x64(True):
        if inputs.model.factors_in == "innovations":
            return InnovationsModel(plan_of(inputs), axes_of(inputs.anchor))
        guesses = list(first_guesses(inputs.model, inputs.problem))
        check_reach(inputs.problem, guesses[0].path.shape[1], "numpyro_model")
        return NumPyroModel(find_start(guesses, inputs.problem))
