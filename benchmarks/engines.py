"""Effective draws per second of Gibbs and NUTS beside a hand-written NumPyro model, and agreement of the engines.

python -m benchmarks.engines

Each runs in a fresh process, and its time includes imports, the start and compiling. The ESS is the smallest
over the forecast means, the trend's scale and the noise scales.
"""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import reference

# The hand-written model takes up to 1,023 steps a draw, so it gets a shorter run.
HAND_WRITTEN = {"num_warmup": 100, "num_samples": 100, "num_chains": 2}


def smallest_ess(*draws: Any) -> float:
    from bayesmf.results.diagnostics import rhat_and_ess

    return min(
        float(rhat_and_ess(np.reshape(x, (*x.shape[:2], -1)))[1].min()) for x in map(np.asarray, draws)
    )


def engine(started: float, method: str, folder: str) -> dict[str, float]:
    from bayesmf.results.diagnostics import rhat_and_ess

    fit = reference.model().fit(reference.simulation().y, method, progress=False)
    found, idata, signal = {"seconds": time.time() - started}, fit.idata, fit.signal()
    scalars = np.concatenate(
        [v.to_numpy().reshape(*v.shape[:2], -1) for v in idata.posterior.data_vars.values()], 2
    )
    error = scalars.std((0, 1)) / np.sqrt(rhat_and_ess(scalars)[1])
    np.savez(
        Path(folder) / method,
        signal=signal.mean(),
        spread=signal.std(),
        mean=scalars.mean((0, 1)),
        error=error,
    )
    if method == "nuts":
        found |= {"steps": float(idata.sample_stats["n_steps"].mean())}
        found |= {"divergences": int(idata.sample_stats["diverging"].sum())}
    watched = (
        idata.predictions["forecast_mean"],
        idata.posterior["trends_col_cov"],
        idata.posterior["noise_scale"],
    )
    return found | {"ess": smallest_ess(*watched), "pareto_k": fit.report.get("pareto_k", np.nan)}


def hand_written(started: float) -> dict[str, float]:
    """Latent factors, a fixed top block in the loadings, and NUTS with its default tuning."""
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    numpyro.enable_x64()
    numpyro.set_host_device_count(HAND_WRITTEN["num_chains"])
    y = reference.simulation().y.to_numpy()
    periods, rows, cols = y.shape

    def normal(name: str, *shape: int, sd: float = 1.0) -> Any:
        return numpyro.sample(name, dist.Normal(0, sd).expand(shape).to_event())

    def loadings(name: str, size: int, rank: int) -> Any:
        return jnp.vstack([jnp.eye(rank), normal(name, size - rank, rank)])

    def model() -> None:
        left, right = normal("A", 2, 2, sd=0.5), normal("B", 2, 2, sd=0.5)
        shocks = normal("U", periods, 2, 2) * numpyro.sample(
            "factor_scale", dist.HalfNormal(1).expand([2, 2])
        )
        _, path = jax.lax.scan(
            lambda last, shock: (left @ last @ right.T + shock,) * 2, jnp.zeros((2, 2)), shocks
        )
        trend = numpyro.sample("trend_scale", dist.HalfNormal(1)) * normal("steps", periods, 1, 1).cumsum(0)
        row, col = loadings("R0", rows, 2), loadings("C0", cols, 2)
        level = (
            normal("intercept", rows, cols, sd=10)
            + loadings("R1", rows, 1) @ trend @ loadings("C1", cols, 1).T
        )
        noise = numpyro.sample("noise_scale", dist.HalfNormal(2).expand([rows, cols]))
        law = dist.Normal(level + row @ path @ col.T, noise).mask(~np.isnan(y))
        numpyro.sample("y", law, obs=np.nan_to_num(y))
        numpyro.deterministic("forecast_mean", level[-1] + row @ left @ path[-1] @ right.T @ col.T)

    # NumPyro's random start makes A and B explosive, and the chains then never move.
    kernel = numpyro.infer.NUTS(model, init_strategy=numpyro.infer.init_to_median)
    mcmc = numpyro.infer.MCMC(kernel, **HAND_WRITTEN, progress_bar=False)
    mcmc.run(jax.random.key(0), extra_fields=("num_steps",))
    draws = jax.device_get(mcmc.get_samples(group_by_chain=True))
    return {
        "seconds": time.time() - started,
        "ess": smallest_ess(*(draws[name] for name in ("forecast_mean", "trend_scale", "noise_scale"))),
        "steps": float(mcmc.get_extra_fields()["num_steps"].mean()),
    }


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        runs = {
            name: reference.in_fresh_process("engines", "engine", name, folder)
            for name in ("gibbs", "nuts", "svi")
        }
        gibbs, nuts, svi = (dict(np.load(Path(folder) / f"{name}.npz")) for name in runs)
    z = (nuts["mean"] - gibbs["mean"]) / np.hypot(nuts["error"], gibbs["error"])
    print(
        f"NUTS against Gibbs, {len(z)} means in Monte Carlo errors: "
        f"rms {np.sqrt(np.mean(z**2)):.2f}, largest {abs(z).max():.1f}"
    )
    shift, ratio = abs(svi["signal"] - gibbs["signal"]) / gibbs["spread"], svi["spread"] / gibbs["spread"]
    print(
        f"SVI's signal: means within {shift.max():.2f} sd, spreads {ratio.min():.2f} to {ratio.max():.2f} of Gibbs'"
    )
    print(f"SVI: {runs['svi']['seconds']:.0f} s, Pareto k {runs['svi']['pareto_k']:.2f}")
    print(
        f"NUTS: {runs['nuts']['steps']:.1f} leapfrog steps a draw, {runs['nuts']['divergences']} divergences"
    )
    peer = reference.in_fresh_process("engines", "hand_written")
    print(f"Hand-written: ESS {peer['ess']:.1f} in {peer['seconds']:.0f} s, {peer['steps']:.0f} steps a draw")
    for name in ("gibbs", "nuts"):
        ess, seconds = runs[name]["ess"], runs[name]["seconds"]
        print(
            f"{name}: ESS {ess:.0f} in {seconds:.0f} s, "
            f"{ess / seconds * peer['seconds'] / peer['ess']:.0f} times its rate"
        )


if __name__ == "__main__":
    main()
