"""Fitting at each origin in turn, with nothing from after it."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf import fitting
from bayesmf.auto.resolve import resolve
from bayesmf.backtesting import scores
from bayesmf.backtesting.scores import Backtest
from bayesmf.backtesting.targets import Targets, Totals, targets_of
from bayesmf.data import as_panel
from bayesmf.data.arguments import check_client, check_count
from bayesmf.data.exog import ExogLike, exog_at, has_data
from bayesmf.data.messages import show, warn
from bayesmf.data.series_exog import shared, widened
from bayesmf.data.types import PanelLike
from bayesmf.factor_model import MatrixFactorModel, Method
from bayesmf.inference.levels.warm import LastDraw
from bayesmf.inference.settings import Settings, checked_settings
from bayesmf.models.checks import SPARE_PERIODS
from bayesmf.models.components.exog import Exog
from bayesmf.models.components.season import Season
from bayesmf.models.inputs import Inputs
from bayesmf.models.observations.measurement import Measurement, by_position, checked_by_column
from bayesmf.models.specification import season_lengths
from bayesmf.results import cells
from bayesmf.results.convergence import diagnostics_of
from bayesmf.results.diagnostics import RHAT_LIMIT, forecast_rhat
from bayesmf.runtime.parallel import Client, ordered_map
from bayesmf.runtime.progress import Progress, progress_bar
from bayesmf.statespace.pattern import gap_cells

# A backtest's chains are short, so their R-hat may exceed 1 by twice as much as a fit's before it warns.
LOOSE_RHAT_LIMIT = 2 * RHAT_LIMIT - 1


class Origin(NamedTuple):
    forecasts: scores.Forecasts
    rhat: float
    last_draw: LastDraw | None  # of the first origin, for the others to start from


def backtest(
    model: MatrixFactorModel,
    y: PanelLike,
    horizon: int = 4,
    origins: int | Sequence[int] = 8,
    *,
    step: int = 1,
    method: Method = "gibbs",
    draws: int = 500,
    warmup: int = 200,
    chains: int = 2,
    thin: int | None = None,
    seed: int = 0,
    exog: ExogLike | None = None,
    delays: Mapping[Any, int] | int | None = None,
    totals: Totals | None = None,
    client: Client | None = None,
    progress: bool = True,
) -> Backtest:
    """Forecast from several past dates, score the forecasts beside naive ones, and return a `bayesmf.Backtest`.

    The model is fitted again at each of these dates, which are called origins, to the data up to there. Whatever is
    ``"auto"`` is chosen at the first origin, as are the shapes of a long season, and the later fits start from that
    one. It warns if the chains disagree on the forecasts at some origin, with an R-hat above 1.1.

    Parameters
    ----------
    model
        A `bayesmf.MatrixFactorModel`.
    y
        The whole panel (time, row, col), as an array or a DataArray, with NaN for missing cells.
    horizon
        How many periods to forecast from each origin.
    origins
        The number of origins, placed so that the last forecast ends where ``y`` does. Or a list with the number of
        periods that each fit may see.
    step
        The number of periods between origins, if ``origins`` is a number.
    method, draws, warmup, chains, thin, seed
        As for `bayesmf.MatrixFactorModel.fit`. The defaults are lighter, because scores need fewer draws.
    exog
        Regressors, as for a fit, that also cover the periods which are forecast. Their future values are taken as
        known.
    delays
        How many periods late the data are published, as a dict by column or one number for all. ``{"gdp": 2}`` hides
        that column's last two periods at each origin. The hidden cells are nowcast, and scored as the horizons 0, -1
        and so on.
    totals
        Score totals in place of the series, in the data's units. Give "row", "col", the panel's own name for one, or a
        list of both. Or give groups, as for `bayesmf.Prediction.groupby`: ``{"row": {"ES": "South", ...}}``, where None
        in place of a side's groups sums all of it. A total is scored only where all its parts were observed.
    client
        A Dask client, on whose workers the origins run. The scores are those of a local run.
    progress
        Whether to show a progress bar.

    Examples
    --------
    So few origins and draws only keep the example quick.

    >>> result = bmf.backtest(fit.model, y, horizon=4, origins=2, draws=50, warmup=20)
    >>> list(result.scores.index.names)
    ['forecaster', 'horizon']
    >>> result.scores.loc["model", ["relative_rmse", "coverage"]].shape
    (4, 2)
    """
    check_client(client)
    panel = as_panel(y)
    for dim in scores.ADDED_DIMENSIONS.intersection(panel.dims[1:]):
        raise ValueError(
            f"A backtest uses the name {dim!r} itself. Rename that dimension: y.rename({dim}=...)."
        )
    settings = checked_settings(method, draws, warmup, chains, seed, thin)
    horizon = cells.checked_horizon(horizon, 1, panel, settings.chains * settings.draws)
    lengths = _training_lengths(origins, check_count("step", step, 1), len(panel), horizon)
    measurement = Measurement.of(model.transform, model.aggregation, panel)
    values = measurement.undivided().forward(panel)
    times, late = panel.get_index(panel.dims[0]), _delays(delays, panel, lengths[0])
    targets, seen = targets_of(panel, measurement, late, totals, lengths[0]), has_data(panel)
    given = () if (exog := widened(exog, panel)) is None else np.shape(exog)[:1]
    end = len(times) if given in (times.shape, (seen.sum(),)) else lengths[-1] + horizon
    frame = exog_at(exog, panel[:end])[: lengths[-1] + horizon]
    regressors = np.pad(frame.to_numpy(), ((0, lengths[-1] + horizon - len(frame)), (0, 0)), mode="edge")

    # Empty periods pad every training panel to one shape, so that one compilation serves all.
    resolved: list[Inputs] = []
    learnt: dict[str, Any] = {}
    for length in lengths:
        training = panel[: lengths[-1]].where(np.arange(lengths[-1])[:, None, None] < length - late)
        known = frame.iloc[np.minimum(np.arange(lengths[-1]), length - 1)].set_axis(times[: lengths[-1]])
        learnt[Exog.name] = Exog.learn(model, values[:length], shared(frame, panel))
        try:
            resolved.append(resolve(model, training, known if known.size else None, None, learnt))
        except ValueError as error:
            raise ValueError(f"With data up to {show(times[length - 1])}: {error}") from None
        model = resolved[0].model  # type: ignore[assignment]
        learnt[Season.name] = resolved[0].anchor.regressors.part(Season)
    gap_shape: tuple[int, ...] = (0, 0)
    if model.factors_in == "levels":
        shapes = [gap_cells(own.problem.pattern, own.problem.noise_lags).shape[1:] for own in resolved]
        gap_shape = tuple(np.max(shapes, axis=0))

    tasks = [
        partial(
            _at_origin, inputs, settings, gap_shape, targets, regressors[length : length + horizon], length
        )
        for length, inputs in zip(lengths, resolved, strict=True)
    ]

    with progress_bar("Origins", len(tasks), progress) as bar:
        run = partial(ordered_map, progress=bar, client=client, name="origin", one_at_a_time=True)
        (first,) = run([partial(tasks[0], None)])
        results = [first, *run([partial(task, first.last_draw) for task in tasks[1:]])]

    labels = pd.Index(times[np.array(lengths) - 1], name="origin")
    rhat = pd.Series([origin.rhat for origin in results], labels, name="forecast_rhat")
    if apart := (rhat > LOOSE_RHAT_LIMIT).sum():
        warn(
            f"The chains disagree on some forecasts at {apart} of {len(rhat)} origins "
            f"(R-hat up to {rhat.max():.2f}). Raise draws and warmup if the scores must be precise."
        )
    spacing = int(np.median(np.diff(lengths))) if len(lengths) > 1 else horizon
    return scores.collect(
        model, [origin.forecasts for origin in results], labels, targets.panel, rhat, spacing, int(late.max())
    )


def _at_origin(
    inputs: Inputs,
    settings: Settings,
    gap_shape: tuple[int, ...],
    targets: Targets,
    future: np.ndarray,
    length: int,
    init: LastDraw | None,
    progress: Progress,
) -> Origin:
    """``future`` holds the regressors ahead."""
    record = fitting.run(inputs, settings, init, False, None, length, gap_shape)
    published, season = length - targets.late, _repeated(season_lengths(record.model.season))
    sample = targets.draws(
        cells.impute(record, len(future), future if future.size else None, published.min())
    )
    forecasts = scores.at_origin(sample, targets.panel.to_numpy(), published, season, targets.spans)
    rhat = forecast_rhat(diagnostics_of(record))
    progress.advance(1)
    return Origin(forecasts, rhat, record.last_draw() if init is None else None)


def _repeated(seasons: tuple[float, ...]) -> int | None:
    """The season that the naive forecast repeats: the longest whole one, if any is whole."""
    return round(max(seasons, key=lambda length: (length % 1 == 0, length))) if seasons else None


def _delays(delays: object, panel: xr.DataArray, shortest: int) -> np.ndarray:
    """For each column."""

    def checked(name: str, value: object) -> int:
        return check_count(name, value, 0, shortest - 1, ", to leave the first origin some data")

    own = (
        by_position("delays", checked_by_column("delays", 0 if delays is None else delays, checked), panel)
        or 0
    )
    return np.array([own.get(col, 0) if isinstance(own, dict) else own for col in range(panel.shape[2])])


def _training_lengths(origins: int | Sequence[int], step: int, periods: int, horizon: int) -> list[int]:
    if np.ndim(origins) == 0:
        count = check_count("origins", origins, 1)
        lengths = [periods - horizon - step * back for back in reversed(range(count))]
    else:
        lengths = sorted({check_count("Each of origins", length, 1) for length in origins})  # type: ignore[union-attr]
    if not lengths or lengths[0] <= SPARE_PERIODS or lengths[-1] >= periods:
        raise ValueError(
            f"origins gives the training lengths {lengths}, but y has {periods} periods, so they must be from "
            f"{SPARE_PERIODS + 1} to {periods - 1}. Ask for fewer origins, or a shorter step or horizon."
        )
    return lengths
