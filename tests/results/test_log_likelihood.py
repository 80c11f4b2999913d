"""One-step-ahead densities against dense algebra and brute force, mostly at parameters that are made by hand."""

from dataclasses import dataclass, replace
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import linalg, special, stats

import bayesmf as bmf
from bayesmf.auto.resolve import resolve
from bayesmf.inference.levels import one_step
from bayesmf.inference.levels.guesses import _first_spreads
from bayesmf.inference.settings import Posterior, Settings
from bayesmf.models.components.common_volatility import Volatility
from bayesmf.models.components.noise_correlation import ColCorrelation, RowCorrelation
from bayesmf.models.components.series_volatility import SeriesVolatility
from bayesmf.models.parameters import LARGEST_PACF, BlockParameters, Parameters, Side, State
from bayesmf.models.problem import Problem
from bayesmf.results.model_checks import with_log_likelihood
from bayesmf.results.record import Record
from bayesmf.statespace.aggregates import Aggregates
from bayesmf.statespace.pattern import missing_pattern
from tests.dense import Dense, noise_covariance, random_block
from tests.problems import dense_posterior, prior_of

SAVED = Path(__file__).parents[1] / "promises" / "saved" / "50dbaff"
# By block, its ranks and lags.
BLOCKS = {"factors": ((2, 1), 2), "shocks": ((1, 1), 0), "trends": ((1, 1), 1)}
TREND = {"trends": ((1, 1), 0)}


@dataclass
class Case:
    """A model whose last column has means over ``width`` periods, with a panel drawn from it."""

    shape: tuple = (14, 3, 2)
    blocks: dict | None = None
    lags: int = 2
    missing: float = 0.0
    width: int = 1
    sides: tuple = ()
    series_volatility: bool = False
    volatility: tuple | None = None  # its persistence and scale
    seed: int = 0

    def __post_init__(self):
        rng, (periods, *table) = np.random.default_rng(self.seed), self.shape
        self.own = {name: random_block(rng, table, *law) for name, law in (self.blocks or {}).items()}
        self.scale, self.mean = rng.uniform(0.5, 1.5, table), rng.normal(size=table)
        self.pacf = rng.uniform(-0.3, 0.3, (self.lags, *table))
        self.pacf[:1] = rng.uniform(0.5, 0.98, table)
        self.scales, self.covariates, self.sizes, matrices = [], {}, None, list(map(np.eye, table))
        for kind in self.sides:
            size = table[kind.axis]
            side = kind(rng.normal(0.5, 0.5, (size, min(2, size - 1))), np.zeros(size), np.zeros(2), None)
            self.scales.append(side)
            matrices[kind.axis] = side.matrices()
        self.correlation = np.kron(*matrices)
        if self.series_volatility:
            self.covariates[SeriesVolatility.name] = x = rng.normal(0, 0.5, (periods, self.scale.size, 2))
            self.scales.append(SeriesVolatility(np.array([0.3, 0.6]), None))
            self.sizes = np.exp(x @ [0.3, 0.6])
        self.path = np.zeros(periods)
        if self.volatility:
            self.path = np.linalg.cholesky(self.volatility_prior()) @ rng.normal(size=periods)
            self.scales.append(
                Volatility(self.path, np.arctanh(self.volatility[0]), np.log(self.volatility[1]))
            )

        # All series start at once, since dense noise starts in the first period.
        self.seen, self.widths = rng.random(self.shape) >= self.missing, np.ones(table, int)
        self.widths[:, -1], self.seen[0], self.seen[self.width - 1, :, -1] = self.width, True, True
        self.seen &= np.arange(1, periods + 1)[:, None, None] % self.widths == 0
        cells = np.linalg.cholesky(self.dense(self.path)) @ rng.normal(size=self.seen.size)
        self.values = self.measure() @ cells

    def volatility_prior(self):
        return noise_covariance(np.array(self.volatility[:1]), self.volatility[1], self.shape[0])

    def dense(self, path):
        return Dense(
            self.own, self.scale, self.pacf, len(path), np.exp(path), self.correlation, self.sizes
        ).panel

    def measure(self):
        """From all cells to the published values."""
        rows = np.zeros((self.seen.sum(), *self.shape))
        for own, (time, row, col) in zip(rows, np.argwhere(self.seen), strict=True):
            own[time + 1 - self.widths[row, col] : time + 1, row, col] = 1 / self.widths[row, col]
        return rows.reshape(len(rows), -1)

    def exact(self, path=None):
        """Given the path of the volatility."""
        measure = self.measure()
        covariance = measure @ self.dense(self.path if path is None else path) @ measure.T
        return by_period(covariance, self.values, self.seen)

    def keep(self, cells):
        assert not (cells & ~self.seen).any()
        self.values, self.seen = self.values[cells[self.seen]], cells

    def parameters(self):
        def side(loadings, transition, cov):
            return Side(loadings, transition, np.linalg.inv(np.linalg.cholesky(cov)))

        blocks = {name: BlockParameters(side(*own[::2]), side(*own[1::2])) for name, own in self.own.items()}
        log_scale, atanh = np.log(self.scale**2 - 1e-8) / 2, np.arctanh(self.pacf / LARGEST_PACF)
        return Parameters(blocks, self.mean[None], log_scale, atanh, {}, tuple(self.scales))

    def problem(self):
        periods, covers = self.shape[0], (self.measure() > 0).reshape(len(self.values), self.shape[0], -1)
        observed, paired = covers.any(0), (covers & np.roll(covers, -1, 1)).any(0)
        y = (np.tensordot(self.values, covers, 1) + self.mean.ravel()) * observed
        aggregates = Aggregates.of(paired, self.width) if self.width > 1 else None
        pattern = replace(missing_pattern(observed, self.lags), aggregates=aggregates)
        return Problem(
            y, pattern, np.ones((periods, 1)), prior_of(self.shape[1:], self.lags), self.covariates
        )

    def found(self):
        return one_step.one_step_ahead(stacked(self.parameters()), self.problem(), False)[0]


def stacked(*parameters):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *parameters)


def by_period(covariance, values, seen):
    """The log density of each period's values given the earlier ones."""
    root = np.linalg.cholesky(covariance)
    each = stats.norm.logpdf(linalg.solve_triangular(root, values, lower=True)) - np.log(np.diag(root))
    return np.bincount(np.nonzero(seen)[0], each, len(seen))


def scores(idata):
    return idata.log_likelihood["observed"].to_numpy()


BOTH = (RowCorrelation, ColCorrelation)
EXACT = {
    "white noise": {"lags": 0, "missing": 0.3},
    "blocks on white noise": {"blocks": BLOCKS, "lags": 0, "missing": 0.3},
    "blocks": {"blocks": BLOCKS, "lags": 3},
    "blocks and gaps": {"blocks": BLOCKS, "missing": 0.3},
    "long lags and gaps": {"shape": (70, 3, 2), "lags": 13, "missing": 0.3},
    "series volatility": {"blocks": BLOCKS, "missing": 0.2, "series_volatility": True},
    "rows": {"blocks": BLOCKS, "sides": BOTH[:1]},
    "columns": {"sides": BOTH[1:]},
    "both sides": {"shape": (14, 4, 3), "blocks": BLOCKS, "sides": BOTH, "series_volatility": True},
    "both sides of a wide table": {"shape": (14, 3, 5), "sides": BOTH},
    "both sides of one row": {"shape": (14, 1, 5), "sides": BOTH},
    "correlated white noise with gaps": {"blocks": BLOCKS, "lags": 0, "missing": 0.4, "sides": BOTH},
    "aggregates": {"shape": (50, 3, 2), "width": 3, "missing": 0.2, "series_volatility": True},
    "aggregates and blocks": {"blocks": BLOCKS, "width": 3, "missing": 0.2},
    "aggregates of white noise": {"shape": (50, 3, 2), "blocks": BLOCKS, "lags": 0, "width": 4},
}


@pytest.mark.parametrize("name", EXACT)
def test_exact_cases(name):
    case = Case(**EXACT[name])
    np.testing.assert_allclose(case.found(), case.exact(), atol=1e-7)


def test_late_starts_ragged_ends_and_empty_periods():
    case = Case(blocks=BLOCKS, lags=3, missing=0.1)
    keep = case.seen.copy()
    keep[:5, 0, 0] = keep[-3:, 1, 1] = keep[:, 2, 0] = keep[[0, 7]] = False
    case.keep(keep)
    np.testing.assert_allclose(case.found(), case.exact(), atol=1e-7)


@pytest.mark.parametrize(
    "options",
    [{"lags": 13, "missing": 0.11}, {"lags": 2, "width": 3}, {"lags": 1, "missing": 0.6}],
    ids=["long lags", "aggregates", "long gaps"],
)
def test_freezing_old_values_of_the_blocks_costs_little(options):
    case = Case((80, 4, 3), BLOCKS, **options)
    assert np.abs(case.found() - case.exact()).mean() < 0.02


def test_a_large_state_gets_a_window_shorter_than_the_lags(monkeypatch):
    monkeypatch.setattr(one_step, "LARGEST_WINDOW", 16)
    monkeypatch.setattr(one_step, "CHEAP_WINDOW", 16)
    case = Case((25, 6, 5), BLOCKS, lags=6)
    assert 1e-6 < np.abs(case.found() - case.exact()).mean() < 0.2


def test_correlation_with_gaps_is_that_of_each_series_own_errors():
    case = Case((14, 4, 3), missing=0.25, width=2, sides=BOTH)
    found, measure, (times, series) = case.found(), case.measure(), np.nonzero(case.seen.reshape(14, -1))
    correlation, case.correlation = case.correlation, None
    cells = case.dense(case.path)
    root = np.linalg.cholesky(measure @ cells @ measure.T)
    errors, sds = np.linalg.solve(root, case.values) * np.diag(root), np.diag(root)
    latest = np.diag(np.linalg.cholesky(cells))[case.seen.ravel()] / case.widths.ravel()[series]
    for time, density in enumerate(found):
        now = times == time
        cov = np.outer(latest[now], latest[now]) * correlation[np.ix_(series[now], series[now])]
        np.fill_diagonal(cov, sds[now] ** 2)
        assert density == pytest.approx(stats.multivariate_normal(cov=cov).logpdf(errors[now]), abs=1e-7)


def by_quadrature(counts, squares, persistence, scale):
    """``log E[exp(-count × h - squares × exp(-2h) / 2) | past]``, on one fine grid for all periods."""
    grid, step = np.linspace(-6, 6, 2401, retstep=True)
    move = stats.norm.pdf(grid[:, None], persistence * grid, scale) * step
    prior = stats.norm.pdf(grid, 0, scale / np.sqrt(1 - persistence**2)) * step
    for count, own in zip(counts, squares, strict=True):
        logs = np.log(prior + 1e-300) - count * grid - own * np.exp(-2 * grid) / 2
        yield special.logsumexp(logs)
        prior = move @ special.softmax(logs)


@pytest.mark.parametrize(
    ("table", "law", "jump"),
    [((1, 1), (0.9, 0.4), 1), ((2, 1), (0.99, 0.03), 1), ((3, 2), (0.8, 0.3), 20), ((50, 40), (0.9, 0.3), 5)],
    ids=["one series", "slow", "a wild period", "2,000 series"],
)
def test_the_volatility_is_integrated_out(table, law, jump):
    rng, series = np.random.default_rng(0), table[0] * table[1]
    y = rng.normal(size=(30, series)) * np.exp(0.5 * np.sin(np.arange(30) / 3))[:, None]
    observed = rng.random(y.shape) > 0.1
    y[20], observed[20], observed[8:11] = y[20] * jump, True, False
    volatility = Volatility(np.full(30, np.nan), np.arctanh(law[0]), np.log(law[1]))
    parameters = Parameters(
        {}, np.zeros((1, *table)), np.zeros(table), np.zeros((0, *table)), {}, (volatility,)
    )
    problem = Problem(y * observed, missing_pattern(observed, 0), np.ones((30, 1)), None, {})
    expected = list(by_quadrature(observed.sum(1), (problem.y**2).sum(1), *law))
    found = one_step.one_step_ahead(stacked(parameters), problem, False)[0]
    np.testing.assert_allclose(found + observed.sum(1) * np.log(2 * np.pi) / 2, expected, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "allowance"),
    [({"sides": BOTH}, 0.0), ({"blocks": TREND, "missing": 0.15}, 0.3)],
    ids=["exact", "with a block and gaps"],
)
def test_the_volatility_against_importance_sampling(options, allowance):
    case, count = Case((5, 3, 2), lags=1, volatility=(0.8, 0.25), **options), 1000
    paths = np.random.default_rng(1).multivariate_normal(np.zeros(5), case.volatility_prior(), count)
    logs = np.array([case.exact(path).sum() for path in paths])
    weights = np.exp(logs - logs.max())
    error = weights.std() / weights.mean() / np.sqrt(count)
    assert error < 0.1
    assert abs(case.found().sum() - logs.max() - np.log(weights.mean())) < 4 * error + allowance


EVERYTHING = {"blocks": BLOCKS, "missing": 0.2, "width": 3, "sides": BOTH, "volatility": (0.8, 0.3)}


def test_the_approximations_leave_a_proper_density_that_does_not_look_ahead(monkeypatch):
    monkeypatch.setattr(one_step, "CHEAP_WINDOW", 0)
    case = Case((10, 2, 2), **EVERYTHING, seed=1)
    keep = case.seen.copy()
    keep[8], keep[8, 0, 1] = False, True  # one aggregate is all that the period has
    case.keep(keep)
    before, position = case.found(), keep[:8].sum()
    (steps, step), centre, total = np.linspace(-5, 5, 61, retstep=True), case.values[position], 0.0
    for own in steps:
        case.values[position] = centre + 2 * np.sinh(own)
        found = case.found()
        np.testing.assert_allclose(found[:8], before[:8], atol=1e-9)
        total += np.exp(found[8]) * 2 * np.cosh(own) * step
    assert total == pytest.approx(1, abs=1e-4)


def test_each_draw_of_a_batch_is_scored_as_if_alone():
    cases = [Case(**EVERYTHING, series_volatility=True, seed=seed) for seed in range(7)]
    draws, problem = [case.parameters() for case in cases], cases[0].problem()
    alone = [one_step.one_step_ahead(stacked(draw), problem, False)[0] for draw in draws]
    np.testing.assert_allclose(one_step.one_step_ahead(stacked(*draws), problem, False), alone, atol=1e-6)


def test_a_fit_is_scored_in_the_units_of_its_data():
    fit = bmf.load(SAVED / "nuts.nc")
    found, y = scores(fit.log_likelihood(progress=False)), fit.y.to_numpy()
    centred, seen = y - fit.idata.posterior["intercept"].to_numpy()[0, 0], ~np.isnan(y)
    covariance = dense_posterior(fit, y)[2].panel[np.ix_(seen.ravel(), seen.ravel())]
    assert found.shape == (2, 8, len(y))
    np.testing.assert_allclose(found[0, 0], by_period(covariance, centred[seen], seen), atol=1e-6)


def test_a_published_sum_counts_once_in_its_last_period():
    y = np.exp(np.random.default_rng(0).normal(1, 0.5, (25, 2, 2)))
    y[np.arange(25) % 3 != 1, :, 1] = y[12] = np.nan
    nothing = dict.fromkeys(["factors", "trends", "volatility", "noise_correlation"])
    model = bmf.MatrixFactorModel(
        noise_lags=1, drift=False, transform={1: "log"}, aggregation={1: ("sum", 3)}, **nothing
    )
    inputs = resolve(model, y, None, None)
    spreads, table = _first_spreads(inputs.problem.prior), np.full((1, 2, 2), 0.3)
    draws = stacked(State(Parameters({}, table, table[0], table, spreads), np.zeros((25, 0))))
    record = Record(
        *(inputs.model, inputs.y, inputs.exog, inputs.anchor, None, ()),
        Settings("gibbs", 1, 0, 1, 0),
        Posterior(draws, 1, {}, {}, {}),
    )
    idata = with_log_likelihood(record, 1, False)
    point = {name: own.to_numpy()[0, 0] for name, own in idata.posterior.data_vars.items()}

    y[1, :, 1] = np.nan  # its span begins before the panel
    seen, logs = ~np.isnan(y), np.stack([y[..., 0], np.log(y[..., 1] / 3)], axis=2)
    measure = np.eye(y.size).reshape(*y.shape, -1)
    measure[2:, :, 1] = (measure[2:, :, 1] + measure[1:-1, :, 1] + measure[:-2, :, 1]) / 3
    cells = Dense({}, point["noise_scale"], point["noise_pacf"], 25).panel
    expected = by_period(measure[seen] @ cells @ measure[seen].T, (logs - point["intercept"])[seen], seen)
    expected -= np.nansum(np.log(y[..., 1]), 1)
    assert 12 not in idata.log_likelihood["time"]
    np.testing.assert_allclose(scores(idata)[0, 0], np.delete(expected, 12), atol=1e-7)


def test_a_fit_with_common_volatility_is_scored():
    found = scores(bmf.load(SAVED / "volatility.nc").log_likelihood(6, progress=False))
    assert found.shape == (2, 3, 20)
    assert np.isfinite(found).all()


@pytest.mark.parametrize(
    ("name", "message"),
    [("em", r'method="em".*charge nothing.*method="gibbs"'), ("student", r'errors="student".*backtest')],
)
def test_refusals(name, message):
    with pytest.raises(ValueError, match=message):
        bmf.load(SAVED / f"{name}.nc").log_likelihood()
