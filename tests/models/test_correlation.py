"""Correlated noise: its likelihood, its cut posterior, and the predictions that use it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from numpyro import handlers
from numpyro.infer import MCMC
from scipy import stats

import bayesmf as bmf
from bayesmf.fit import from_record
from bayesmf.models import Block, MatrixStateSpace
from bayesmf.models.components import noise_correlation as analysis
from bayesmf.models.components.noise_correlation import RowCorrelation
from bayesmf.models.components.residual_correlation import residual_correlation
from bayesmf.models.randomness import Randomness, normals_needed
from bayesmf.runtime.batches import take
from bayesmf.statespace import conditioning
from bayesmf.statespace.correlation import Blended, CorrelationMatrix, Correlations
from tests.dense import Dense, random_block
from tests.problems import correlated_panel, equicorrelation, quick

ROWS, COLS = equicorrelation(4, 0.6), np.array([[1, -0.5, 0.3], [-0.5, 1, 0], [0.3, 0, 1]])
MODEL = bmf.MatrixFactorModel(
    factors=None, trends=None, noise_lags=2, drift="recent", volatility="series", noise_correlation="both"
)


@pytest.fixture(scope="module")
def y():
    values = correlated_panel(120, ROWS, COLS, 0.7) + 0.3 * np.arange(120)[:, None, None]
    values[-6, 0] = values[-9:-7, 1, 1] = values[-2:, 2] = np.nan
    return bmf.as_panel(values).assign_coords(row=list("abcd")).rename(row="shop")


@pytest.fixture(scope="module")
def fit(y):
    return quick(y, MODEL)


@pytest.mark.parametrize(("names", "lags"), [((), 0), (("factors", "trends"), 2)])
def test_the_distribution_is_the_dense_gaussian(names, lags):
    rng, shape = np.random.default_rng(0), (7, 4, 3)
    blocks = {name: random_block(rng, shape[1:], (2, 1), 1) for name in names}
    scale, pacf = rng.uniform(0.5, 1.5, shape[1:]), rng.uniform(-0.8, 0.8, (lags, *shape[1:]))
    sizes, values = rng.uniform(0.5, 2, shape), rng.normal(size=shape)
    dense = Dense(blocks, scale, pacf, 7, correlation=np.kron(ROWS, COLS), noise_sizes=sizes)
    options = {name: Block(*block) for name, block in blocks.items()}
    options |= {
        "noise_pacf": pacf,
        "noise_weights": sizes**-2,
        "row_correlation": ROWS,
        "col_correlation": COLS,
    }
    with jax.enable_x64(True):
        law = MatrixStateSpace(np.ones(shape, bool), scale, **options)
        assert float(law.log_prob(values)) == pytest.approx(dense.log_likelihood(values), rel=1e-9)
        gappy = MatrixStateSpace(values > -1, scale, **options)
        samples = np.asarray(gappy.sample(jax.random.key(0), (20_000,)))[:, values > -1]
        with pytest.raises(ValueError, match="latent site"):
            gappy.log_prob(values)
    seen = (values > -1).ravel()
    white = np.linalg.solve(np.linalg.cholesky(dense.panel[np.ix_(seen, seen)]), samples.T)
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 5 * np.sqrt(2 / 20_000)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.long
def test_the_factor_analysis_keeps_the_joint_distribution():
    """Geweke's test, as in test_joint_distribution.py, on the correlation's own model."""
    replicates, count, labels, directions, rng = 4000, 6, 4, 2, np.random.default_rng(0)
    log_tau = rng.normal(analysis.median_log_loading_sd(directions), analysis.LOG_LOADING_SD, (replicates, 2))
    loadings = np.exp(log_tau)[:, None] * rng.normal(size=(replicates, labels, directions))
    first = analysis.FactorModel(loadings, rng.normal(*analysis.LOG_OWN_SD, (replicates, labels)), log_tau)

    known = rng.random((count, labels)) < [1, 0.7, 0.7, 0]

    def step(model, randomness):
        vectors = randomness.normal(count, directions) @ model.loadings.T
        vectors += analysis.own_sd(model.log_own_sd) * randomness.normal(count, labels)
        return analysis.update(model, vectors, known, jnp.ones(count), randomness)[0]

    def features(model):
        gram = np.arcsinh(model.loadings.mT @ model.loadings).reshape(replicates, -1)
        return np.hstack([gram, gram**2, *model[1:], model.log_own_sd**2, model.log_loading_sd**2])

    with jax.enable_x64(True):
        normals = rng.normal(size=(replicates, 10, normals_needed(step, take(first, 0))))
        last = jax.lax.map(
            lambda own: jax.lax.scan(lambda m, z: (step(m, Randomness(z)), None), *own)[0], (first, normals)
        )
    change = features(jax.device_get(last)) - features(first)
    assert np.abs(change.mean(0) / change.std(0)).max() * np.sqrt(replicates) < 4


def test_the_correlations_are_recovered_with_their_labels(fit):
    found = fit.noise_correlation()
    assert found.row.dims == ("chain", "draw", "shop", "other_shop")
    assert list(found.row["other_shop"]) == list("abcd")
    for draws, truth in ((found.row, ROWS), (found.col, COLS)):
        error, sd = draws.mean(("chain", "draw")) - truth, draws.std(("chain", "draw"))
        assert (abs(error) < 3.5 * sd + 1e-12).all()
        assert sd.max() < 0.1
    matplotlib.use("Agg")
    maps = [own.images[0].get_array() for own in fit.plot_correlation()]
    pyplot.close("all")
    np.testing.assert_allclose(maps[1], found.col.mean(("chain", "draw")), atol=1e-12)


def test_the_summary_gives_what_the_other_labels_explain(fit):
    summary = fit.summary()
    for dim, truth in (("shop", ROWS), ("col", COLS)):
        table = summary.common.loc[dim]
        sd = (table["95%"] - table["5%"]) / 3.29
        assert (abs(table["common"] - (1 - 1 / np.diag(np.linalg.inv(truth)))) < 3.5 * sd).all()
        assert sd.max() < 0.1
    assert sorted(summary.factors.loc["surprises", "rows"]) == sorted("+ a, b, c, d")
    assert summary.factors.loc["surprises", "cols"] == "+ 0, 2; - 1"
    assert "col: + 0, 2; - 1" in repr(summary)


@pytest.mark.parametrize(
    ("correlated", "most_dense"),
    [(True, 256), (True, 0), (True, None), (False, 0)],
    ids=["by a dense solve", "by conjugate gradients", "with one rough solver", "each series alone"],
)
def test_predictions_are_those_of_the_dense_gaussian(fit, y, correlated, most_dense, monkeypatch):
    """At one draw of the parameters, with the recent slopes and the series' volatilities too."""
    if most_dense is None:
        monkeypatch.setattr("bayesmf.results.level_cells.MOST_MOVED", 0)
        monkeypatch.setattr("bayesmf.statespace.unknowns.BLOCK", 8)
    else:
        monkeypatch.setattr(conditioning, "MOST_DENSE", most_dense)
    count, record = 1500, fit._record
    draws = take(record.draws, np.zeros(count, int))
    if not correlated:
        draws = draws._replace(parameters=draws.parameters._replace(scales=draws.parameters.scales[:1]))
        record = replace(record, model=replace(MODEL, noise_correlation=None))
    fixed, given = from_record(record.with_draws(draws)), np.full((2, 4, 3), np.nan)
    given[0, :, 0] = y[-3, :, 0] + 2
    news = fixed.forecast(2).mean().copy(data=given)
    point = fixed.idata.posterior.isel(chain=0, draw=0)
    sides = [side[0, 0].to_numpy() for side in (fit.noise_correlation().row, fit.noise_correlation().col)]

    for prediction, future, part in (
        (fixed.impute(), given[:0], slice(None)),
        (fixed.forecast(2), given * np.nan, slice(120, None)),
        (fixed.forecast(2, given=news, progress=False), given, slice(120, None)),
    ):
        values = np.concatenate([y, future])
        mean = point["intercept"].to_numpy() + np.multiply.outer(
            np.arange(len(values)) - 59.5, point["drift"].to_numpy()
        )
        # A scenario's cells do not move the series' volatility.
        covariates = replace(
            record,
            y=bmf.as_panel(np.concatenate([y, future * np.nan])),
            exog=record.exog.reindex(range(len(values))),
        ).problem.covariates
        logs = covariates["series_volatility"] @ [
            point["volatility_recent"].item(),
            point["volatility_lasting"].item(),
        ]
        law = point["noise_scale"].to_numpy(), point["noise_pacf"].to_numpy(), len(values)
        dense = Dense({}, *law, correlation=np.kron(*sides) if correlated else None, noise_sizes=np.exp(logs))
        centre, covariance = dense.panel_given(values - mean)
        wanted = np.zeros(values.shape, bool)
        wanted[part] = np.isnan(values[part])
        errors = prediction.draws().to_numpy()[:, wanted[part]] - (centre.reshape(mean.shape) + mean)[wanted]
        root = np.linalg.cholesky(covariance[np.ix_(wanted.ravel(), wanted.ravel())])
        white = np.linalg.solve(root, errors.T)
        assert np.abs(white.mean(1)).max() < 4.5 / np.sqrt(count)
        assert np.abs(np.cov(white) - np.eye(len(white))).max() < 4.5 * np.sqrt(2 / count)


def test_a_blended_correlation_is_its_dense_matrix():
    rng, series = np.random.default_rng(0), np.array([7, 2, 11])
    loadings = [rng.uniform(-0.6, 0.6, (size, 2)) for size in (4, 3)]
    residual = rng.uniform(-0.4, 0.4, (3, 12))
    share = np.sqrt(1 - (residual**2).sum(0))
    dense = np.kron(*(own @ own.T + np.diag(1 - (own**2).sum(1)) for own in loadings))
    dense = dense * np.outer(share, share) + residual.T @ residual
    sides = (CorrelationMatrix.of_factors(own[None], 1 - (own**2).sum(1)[None]) for own in loadings)
    blended, among = Blended(Correlations(*sides), residual), np.ix_(series, series)
    np.testing.assert_allclose(blended.times(np.eye(12)[None])[0], dense)
    np.testing.assert_allclose(blended.solve(dense[None])[0], np.eye(12), atol=1e-10)
    np.testing.assert_allclose(blended.entries(series)[0], dense[among])
    np.testing.assert_allclose(blended.entries(series, inverse=True)[0], np.linalg.inv(dense)[among])
    draws = blended.draw(rng.standard_normal, (1, 12, 40_000))[0]
    assert np.abs(np.cov(draws) - dense).max() < 4.5 * np.sqrt(2 / 40_000)


def test_a_pair_that_no_product_describes_moves_together(y):
    paired = y.copy()
    paired[:, 3, 2] = 0.1 * y[:, 3, 2] + y[:, 1, 0]
    draws = quick(paired, MODEL).forecast(1).draws().to_numpy()[:, 0]
    assert ROWS[1, 3] * COLS[0, 2] < 0.2
    assert np.corrcoef(draws[:, 3, 2], draws[:, 1, 0])[0, 1] > 0.7


@pytest.mark.parametrize("gaps", ["scattered", "late start", "never observed"])
def test_gaps_alone_give_no_residual_correlation(gaps):
    rows, cols = equicorrelation(6, 0.95), equicorrelation(4, 0.5)
    hidden = np.zeros((200, 24), bool)
    hidden[: {"late start": 150, "never observed": 200}.get(gaps, 0), 0] = True
    hidden |= np.random.default_rng(0).random(hidden.shape) < 0.1 * (gaps == "scattered")
    panels = (correlated_panel(200, rows, cols, 0.0, seed).reshape(200, 24) for seed in range(10))
    assert (
        sum(len(residual_correlation(np.where(hidden, np.nan, own), rows, cols)) > 0 for own in panels) <= 2
    )


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.long
def test_one_given_cell_leaves_a_wide_panel_its_common_spread():
    """Most cells of the periods before it are unknown, and a solver can stop before it has found what they share."""
    y = correlated_panel(60, equicorrelation(20, 0.7), equicorrelation(10, 0.7), 0.5)
    fit = quick(y, replace(MODEL, noise_lags=1, drift=False, volatility=None), chains=1)
    news = fit.forecast(4).mean() * np.nan
    news[3, 0, 0] = 0.0
    plain, given = (
        fit.forecast(4, given=own, progress=False).draws().to_numpy()[:, 0].mean((1, 2)).std()
        for own in (None, news)
    )
    assert given / plain == pytest.approx(1, abs=4 / np.sqrt(300))


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.long
def test_a_column_seen_every_third_period_holds_no_chain_in_place(y):
    sparse = y.copy()
    sparse[np.arange(120) % 3 > 0, :, 1] = np.nan
    assert quick(sparse, MODEL).diagnostics.loc["noise_col_correlation", "max_rhat"] < 1.05


def test_the_estimators_are_compared_on_correlated_replicates():
    noise = correlated_panel(80, equicorrelation(6, 0.6), equicorrelation(5, 0.6), 0.0)
    y = bmf.simulate((80, 6, 5), factors=(1, 1), noise=0.01, seed=1).y + noise
    fit = quick(
        y, replace(MODEL, factors=(1, 1), noise_lags=0, drift=False, volatility=None, noise_spikes=None)
    )
    draws = fit._record.draws
    alone = from_record(fit._record.with_draws(draws._replace(parameters=draws.parameters.without_scales())))
    joint, plain = (own.compare_estimators()["expected_distance"] for own in (fit, alone))
    assert joint["alpha_pca", "factors", "signal"] > 1.5 * plain["alpha_pca", "factors", "signal"]


def test_a_saved_fit_predicts_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bmf.load(tmp_path / "fit.nc")
    assert loaded.forecast(2).draws(20).identical(fit.forecast(2).draws(20))
    assert loaded.noise_correlation().col.identical(fit.noise_correlation().col)


def test_the_numpyro_model_has_the_gaps_as_a_site(y):
    with jax.enable_x64(True):
        model = MODEL.numpyro_model(y)
        sites = model.init_values | {"row_correlation_loadings": np.full((4, 3), 0.5)}
        trace = handlers.trace(handlers.substitute(model, sites)).get_trace()
        law, panel = trace["y"]["fn"], np.asarray(trace["y"]["value"])
        score = float(law.log_prob(panel))
    assert np.array_equal(panel[np.isnan(y.to_numpy())], sites["gaps"])
    rows = equicorrelation(4, 0.75 / (0.75 + 1 + analysis.OWN_FLOOR**2))
    dense = Dense(
        {},
        np.asarray(law.noise_scale),
        np.asarray(law.noise_pacf),
        120,
        correlation=np.kron(rows, np.eye(3)),
        noise_sizes=np.asarray(law.noise_weights) ** -0.5,
    )
    assert score == pytest.approx(
        stats.multivariate_normal(np.ravel(law.location), dense.panel).logpdf(panel.ravel())
    )


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.long
def test_the_gibbs_kernel_learns_the_correlation_as_the_fit_does(y, fit):
    """The two means of a correlation differ by about 0.01 by chance."""
    with jax.enable_x64(True):
        model = MODEL.numpyro_model(y)
        mcmc = MCMC(bmf.inference.Gibbs(model), num_warmup=100, num_samples=200, progress_bar=False)
        mcmc.run(jax.random.key(0))
    sites = jax.device_get(mcmc.get_samples())
    side = RowCorrelation(*(sites[name] for name in RowCorrelation.site_names.values()), None)
    np.testing.assert_allclose(
        side.mean_matrix(), fit.noise_correlation().row.mean(("chain", "draw")), atol=0.05
    )


def test_a_fit_without_correlation_says_how_to_get_one(fit):
    record = replace(fit._record, model=replace(MODEL, noise_correlation=None))
    with pytest.raises(ValueError, match='noise_correlation="both"'):
        from_record(record).noise_correlation()
