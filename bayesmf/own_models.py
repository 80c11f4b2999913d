"""Forecasts from the draws of a user's own NumPyro model."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike

from bayesmf.data import as_panel
from bayesmf.data.arguments import check_count
from bayesmf.data.lengthening import lengthen
from bayesmf.data.panel import PanelLike
from bayesmf.models import MatrixStateSpace
from bayesmf.results import Prediction
from bayesmf.results.prediction import SeriesSampler
from bayesmf.runtime.batches import map_draws
from bayesmf.runtime.compiling import compiled
from bayesmf.statespace import draw_path, missing_pattern, noise
from bayesmf.statespace.gaps import fill_gaps
from bayesmf.statespace.linalg import by_series
from bayesmf.statespace.pattern import gap_cells


def predict(
    law: Callable[[dict[str, Array], np.ndarray], MatrixStateSpace],
    samples: Mapping[str, ArrayLike],
    y: PanelLike,
    horizon: int,
    *,
    seed: int = 0,
) -> Prediction:
    """Forecast from the draws of your own NumPyro model, and return a `bayesmf.Prediction`.

    The model's likelihood must be a `bayesmf.models.MatrixStateSpace` without correlated innovations.

    Parameters
    ----------
    law
        A function ``law(sample, observed)`` that builds that distribution. ``sample`` is a dict with one draw of each
        site. ``observed`` is the mask of observed cells, with ``horizon`` more periods than ``y``, so anything that
        varies in time must take its length from it.
    samples
        A dict of arrays with the draws along their first axis, as ``MCMC.get_samples()`` gives them.
    y
        The panel (time, row, col), in the units in which the model saw it. The forecast has the same units.
    horizon
        The number of periods to forecast.
    seed
        The same seed gives the same draws.

    Examples
    --------
    Here one random walk moves all series, and made-up values stand in for a sampler's draws.

    >>> def law(sample, observed):
    ...     trends = bmf.models.Block(np.ones((6, 1)), np.ones((3, 1)))
    ...     return bmf.models.MatrixStateSpace(observed, sample["noise_scale"], trends=trends)
    >>> samples = {"noise_scale": np.linspace(0.5, 1.5, 20)}
    >>> bmf.predict(law, samples, np.log(y / y[0]), horizon=2).draws().shape
    (20, 2, 6, 3)
    """
    panel, seed = lengthen(as_panel(y), check_count("horizon", horizon, 1)), check_count("seed", seed, 0)
    samples = {name: np.asarray(values) for name, values in samples.items()}
    if len({values.shape[:1] for values in samples.values()}) != 1:
        raise ValueError(
            "samples must hold arrays with one first axis of draws, as MCMC.get_samples() gives."
        )
    observed = ~np.isnan(panel.to_numpy())

    def one(draw: tuple[dict[str, Array], Array]) -> Array:
        own = law(draw[0], observed)
        if not isinstance(own, MatrixStateSpace) or own.event_shape != panel.shape:
            raise TypeError(
                "law(sample, observed) must return MatrixStateSpace(observed, …), with the mask it is given."
            )
        if own.roots is not None:
            raise ValueError(
                "predict cannot use row_correlation or col_correlation. Add the future to your model as latent "
                "cells, as you do the gaps, or use MatrixFactorModel(noise_correlation=...)."
            )
        model, (path_key, noise_key) = own.state_space(), jax.random.split(draw[1])
        residuals = jnp.where(own.pattern.observed, by_series(panel.to_numpy() - own.location), 0.0)
        common = (
            draw_path(model, residuals, jax.random.normal(path_key, model.dynamics.weights.shape))
            @ model.design.T
        )
        # With the spans run on to the end, the future is one more gap.
        known = own.pattern.observed | (np.arange(len(panel)) >= len(panel) - horizon)[:, None]
        pattern = replace(missing_pattern(known, len(own.noise_pacf)), observed=own.pattern.observed)
        gaps, band = gap_cells(pattern, len(own.noise_pacf)), noise.span_band(own.noise_filter(pattern))
        errors = fill_gaps(
            band, (residuals - common) * pattern.observed, gaps, jax.random.normal(noise_key, gaps.shape[1:])
        )
        return own.location[-horizon:] + (common + errors)[-horizon:].reshape(horizon, *panel.shape[1:])

    count = len(next(iter(samples.values())))
    keys = np.random.default_rng(seed).integers(2**32, size=(count, 2), dtype=np.uint32)
    run = compiled(lambda batch: lax.map(one, batch))
    draws = map_draws(lambda batch, _: run(batch), (samples, keys), seed, "Forecasting", False)

    def sampler(which: np.ndarray | slice) -> SeriesSampler:
        return lambda row, col: draws[which, :, row, col].T

    return Prediction("forecast", panel[-horizon:], count, sampler, panel[:-horizon])
