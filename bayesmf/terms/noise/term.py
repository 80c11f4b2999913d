"""Each series' noise is a stationary autoregression, written by its partial autocorrelations.

Any values in (-1, 1) give a stationary law (Barndorff-Nielsen and Schou 1973), so their inverse hyperbolic
tangents are free, and can be pooled. The NumPyro sites are the two pools.
"""

from collections.abc import Hashable

import numpy as np

from bayesmf.core.multipliers import Variables
from bayesmf.core.parameters import NOISE_PACF, NOISE_SCALE, Parameters, by_series, pacf_of
from bayesmf.core.pooling import PooledQuantity
from bayesmf.core.scaling import Scaling
from bayesmf.core.specification import Specification, spikes_of
from bayesmf.terms.base import Description, Term

# Near a unit root the likelihood is flat. If rows or columns could be tied closely in persistence, one that
# differs would have a second mode there, with the others.
PERSISTENCE_SPREAD_FLOOR = 1.0


class Noise(Term):
    name = "noise"
    result_names = ("noise_lag*", "noise_scale*", "noise_pacf*")

    @classmethod
    def describe(cls, model: Specification) -> Description:
        priors, lags = model.priors, model.noise_lags
        law = {0: "white", "auto": "AR, lags chosen from the data"}.get(lags, f"AR({lags})")
        lines = {"noise scale *": f"LogNormal(log {priors.noise_scale:g}, {priors.noise_log_sd:g})"}
        if lags:
            centre = f"atanh {priors.noise_persistence:g} at lag 1, else 0"
            lines["atanh noise pacf *"] = f"Normal({centre}; {priors.noise_pacf_sd:g})"
        if spikes := spikes_of(model):
            law += f"; and white noise that shares the factors' loadings, with {spikes} more directions"
        return Description("E", f"each series' noise: {law}", lines)

    @classmethod
    def pooled_priors(cls, model: Specification) -> dict[str, list[PooledQuantity]]:
        priors, lags = model.priors, model.noise_order
        first = PooledQuantity(
            "noise_pacf_1",
            np.arctanh(priors.noise_persistence),
            priors.noise_pacf_sd,
            PERSISTENCE_SPREAD_FLOOR,
        )
        later = [PooledQuantity(f"noise_pacf_{lag}", 0.0, priors.noise_pacf_sd) for lag in range(2, lags + 1)]
        return {
            NOISE_SCALE: [PooledQuantity("log_noise_scale", np.log(priors.noise_scale), priors.noise_log_sd)],
            NOISE_PACF: [first, *later][:lags],
        }

    @staticmethod
    def variables(draws: Parameters, scaling: Scaling, cells: tuple[Hashable, ...]) -> Variables:
        return {
            "noise_scale": (cells, draws.noise_scale() * scaling.scale),
            "noise_pacf": (("noise_lag", *cells), pacf_of(draws.atanh_pacf)),
        }

    @staticmethod
    def variance_of_changes(draws: Parameters, series: np.ndarray) -> np.ndarray:
        """For each draw, ``2 γ(0) (1 - ρ(1))`` summed over these series, before any scale term."""
        pacf = by_series(pacf_of(draws.atanh_pacf))[..., series]
        level = by_series(draws.noise_scale())[:, series] ** 2 / (1 - pacf**2).prod(1)
        return (2 * level * (1 - pacf[:, :1].sum(1))).sum(1)

    @staticmethod
    def summary_lines(draws: Parameters, series: np.ndarray) -> dict[str, np.ndarray]:
        pacf = by_series(pacf_of(draws.atanh_pacf))[..., series]
        return {"noise: median autocorrelation": np.median(pacf[:, 0], axis=1)} if pacf.size else {}
