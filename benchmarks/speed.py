"""Time and memory on the reference workload, beside dynamax and statsmodels.

python -m benchmarks.speed
"""

import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import reference

PEER_ITERATIONS = 20
# Times in a new process vary by a tenth, so ours and the peer's take turns, and the medians are compared.
TURNS = 5
# The default stops sooner, at a smaller effective sample size than the 800 that the comparison is made at.
LENGTH = {"draws": 375, "progress": False}


def likelihood_and_em(_: float) -> dict[str, float]:
    """Seconds for a likelihood with its gradient, ours and dynamax's, and for one of our EM iterations."""
    import jax
    import jax.numpy as jnp
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params
    from jax.scipy.linalg import block_diag

    from bayesmf.inference.levels import em
    from bayesmf.models import Block, MatrixStateSpace
    from bayesmf.models.likelihood import START_VARIANCE

    jax.config.update("jax_enable_x64", True)
    sim = reference.simulation()
    factors, trends = sim.blocks["factors"], sim.blocks["trends"]
    point = (
        Block(
            factors.row_loadings,
            factors.col_loadings,
            factors.row_transition[0],
            factors.col_transition[0],
        ),
        Block(trends.row_loadings, trends.col_loadings),
        sim.noise_scale,
    )

    def ours(point: Any, y: np.ndarray) -> Any:
        return MatrixStateSpace(~np.isnan(y), point[2], factors=point[0], trends=point[1]).log_prob(y)

    def theirs(point: Any, y: np.ndarray) -> Any:
        parameters = make_lgssm_params(
            jnp.zeros(5),
            jnp.diag(jnp.array([START_VARIANCE] * 4 + [1.0])),
            block_diag(jnp.kron(*point[0][2:4]), jnp.eye(1)),
            jnp.eye(5),
            jnp.hstack([jnp.kron(*block[:2]) for block in point[:2]]),
            jnp.diag(point[2].reshape(-1) ** 2),
        )
        return lgssm_filter(parameters, jnp.asarray(y).reshape(len(y), -1)).marginal_loglik

    # dynamax has no missing cells, so it gets the complete panel, on which the two must agree.
    complete, gappy = sim.complete.to_numpy(), sim.y.to_numpy()
    peer = jax.jit(jax.value_and_grad(lambda point: theirs(point, complete)))
    np.testing.assert_allclose(jax.jit(lambda point: ours(point, complete))(point), peer(point)[0], rtol=1e-7)
    own, point = jax.jit(jax.value_and_grad(lambda point: ours(point, gappy))), jax.device_put(point)
    state, problem = reference.model().numpyro_model(sim.y)._start
    return {
        "ours": reference.least_time(lambda: jax.block_until_ready(own(point)), 100),
        "dynamax": reference.least_time(lambda: jax.block_until_ready(peer(point)), 5),
        "em": reference.least_time(lambda: jax.block_until_ready(em.step(state.parameters, problem)), 100),
    }


def our_fit(started: float, path: str) -> dict[str, float]:
    import jax

    fit = reference.model().fit(np.load(path), **LENGTH)
    found = {"seconds": time.time() - started, "ess": fit.diagnostics["min_ess_bulk"].min()}
    fit.forecast(12).quantile([0.05, 0.95])
    fit.signal().quantile([0.05, 0.95])
    found["megabytes"] = reference.peak_megabytes()

    compilations: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compilations.append(event) if "backend_compile" in event else None
    )
    longer = reference.simulation(1, (reference.SHAPE[0] + 3, *reference.SHAPE[1:])).y
    again = time.time()
    fit = reference.model().fit(longer[:-2], **LENGTH)
    found |= {"second_seconds": time.time() - again, "second_compilations": len(compilations)}
    fit, again = fit.update(longer[-2:-1], progress=False), time.time()
    fit.update(longer[-1:], progress=False)
    return found | {"update_seconds": time.time() - again}


def peer_fit(started: float, path: str) -> dict[str, float]:
    from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

    warnings.simplefilter("ignore")
    y = np.load(path).reshape(reference.SHAPE[0], -1)
    y = (y - np.nanmean(y, 0)) / np.nanstd(y, 0)
    model = DynamicFactorMQ(y, factors=1, factor_multiplicities=5, idiosyncratic_ar1=False, standardize=False)
    start, before = model.start_params, time.time()
    model.fit_em(start, maxiter=PEER_ITERATIONS, tolerance=0, return_params=True)
    return {"seconds": time.time() - started, "iteration": (time.time() - before) / PEER_ITERATIONS}


def one_turn() -> list[dict[str, float]]:
    """Our fit with an empty cache and then with a filled one, and the peer's."""
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "y.npy")
        np.save(path, reference.simulation().y.to_numpy())
        ours = [reference.in_fresh_process("speed", "our_fit", path, cache=folder) for _ in range(2)]
        return [*ours, reference.in_fresh_process("speed", "peer_fit", path)]


def main() -> None:
    turns = [one_turn() for _ in range(TURNS)]
    print("Cold ratios, by turn:", *(f"{turn[0]['seconds'] / turn[2]['seconds']:.3f}" for turn in turns))
    ours, filled, peer = (
        {name: np.median([run[name] for run in runs]) for name in runs[0]}
        for runs in zip(*turns, strict=True)
    )
    core = reference.in_fresh_process("speed", "likelihood_and_em")
    for what, own, other, name in (
        ("Likelihood with gradient", core["ours"], core["dynamax"], "dynamax"),
        ("One EM iteration", core["em"], peer["iteration"], "DynamicFactorMQ"),
    ):
        print(f"{what}: {1e3 * own:.2f} ms; {name} {1e3 * other:.0f} ms; {other / own:.0f} times as fast")
    print(
        f"A fit from a cold process: {ours['seconds']:.1f} s for an ESS of {ours['ess']:.0f}; {PEER_ITERATIONS} "
        f"iterations of DynamicFactorMQ {peer['seconds']:.1f} s; ratio {ours['seconds'] / peer['seconds']:.2f}"
    )
    print(f"With a filled cache: {filled['seconds']:.1f} s; ratio {filled['seconds'] / peer['seconds']:.2f}")
    print(f"Peak memory with forecast and signal bands: {ours['megabytes']:.0f} MB")
    print(
        f"A fit one period longer: {ours['second_seconds']:.1f} s, {ours['second_compilations']:.0f} compilations"
    )
    print(f"An update by one period: {ours['update_seconds'] / ours['second_seconds']:.3f} of that time")


if __name__ == "__main__":
    main()
