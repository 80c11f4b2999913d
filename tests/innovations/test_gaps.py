"""The draw of the gaps, against the dense Gaussian's conditional."""

from dataclasses import replace

import numpy as np
import pytest

import bayesmf as bmf
from bayesmf.inference.innovations import gaps
from bayesmf.inference.innovations.gaps import GapSampler, fill_unseen
from bayesmf.statespace import unknowns
from tests.innovations import oracle

COUNT = 4000


def of_coordinates(plan, mean, covariance, which):
    """From the moments of the cells that are not published."""
    cells = np.zeros((len(mean), *plan.values.shape))
    cells[:, ~plan.published] = np.eye(len(mean))
    weights = plan.gaps.coordinates(cells)[:, which]
    return (mean - plan.values[~plan.published]) @ weights, weights.T @ covariance @ weights


@pytest.mark.parametrize(
    ("block", "band"),
    [(128, None), (10, None), (10, 2), (10, 4)],
    ids=["one block", "blocks", "rows", "bands"],
)
def test_gaps_have_the_dense_conditional(record, draw, block, band, monkeypatch):
    """One block is drawn exactly from any start. Several must keep the law that they start with."""
    monkeypatch.setattr(unknowns, "BLOCK", block)
    if band:
        monkeypatch.setattr(gaps, "MOST_UNBANDED", 0)
        monkeypatch.setattr(gaps, "BAND_SERIES", band)
    plan, rng = replace(record.plan), np.random.default_rng(0)
    assert (len(plan.gaps.blocks) == 1) == (block == 128)
    slow, lines = rng.normal(size=draw.path.shape), oracle.readings(plan.published, plan.widths)
    prior = oracle.panel_moments(record, draw, plan.design, plan.volatility[0], slow)
    mean, covariance = oracle.conditional(*prior, lines, plan.values[plan.published])
    free = ~plan.published.ravel()
    mean, covariance = mean[free], covariance[np.ix_(free, free)]
    moves = np.zeros((COUNT, *plan.values.shape))
    moves[:, ~plan.published] = rng.multivariate_normal(mean, covariance, COUNT) - plan.values.ravel()[free]
    start = plan.gaps.coordinates(moves) * (block < 128)

    draws = oracle.repeated(draw, COUNT)._replace(gaps=start)
    sampler = GapSampler(plan, plan.without_gaps().errors)
    assert len(sampler.bands) == {None: 1, 2: 3, 4: 2}[band]
    (new, copy), drawn = sampler.redraw(rng, draws, slow, sampler.standardised_errors(draws), copies=2)
    panels = (plan.values + plan.gaps.moves(new)).reshape(COUNT, -1)
    assert (new != start).all()
    assert oracle.worst_moment(panels[:, free], mean, covariance) < oracle.LIMIT
    # A further copy has the right law within each block.
    assert (copy != new).all()
    for own in (own.coordinates for band in sampler.bands for own in band.blocks):
        assert oracle.worst_moment(copy[:, own], *of_coordinates(plan, mean, covariance, own)) < oracle.LIMIT
    np.testing.assert_allclose(lines @ panels[0], plan.values[plan.published], atol=1e-10)
    implied = np.linalg.solve(oracle.panel_map(record, draw, plan.design, plan.volatility[0]), panels[0])
    np.testing.assert_allclose(drawn[0], implied.reshape(6, -1)[:, 1:], atol=1e-3)


@pytest.mark.filterwarnings("ignore:The chains disagree")
@pytest.mark.parametrize("season", [None, 7])
def test_windows_leave_out_little(season, monkeypatch):
    """Against whole lines, with the same random numbers. Leaving out 1% of a precision moves a draw by 0.1 sd."""
    monkeypatch.setattr("bayesmf.auto.innovations.MOST_SETTINGS", 128)
    monkeypatch.setattr(unknowns, "BLOCK", 24)
    y = bmf.simulate((700, 3, 2), factors=(1, 1), noise_lags=1, missing=0.08, seed=0).y
    y[:40, 0, 0] = y[300:330, 1, 1] = np.nan
    model = bmf.MatrixFactorModel(factors_in="innovations", season=season)
    record = model.fit(y, draws=20, warmup=10, chains=1, progress=False)._record
    plan, draws = record.plan, record.draws.some(slice(None))
    table, mean, found = plan.without_gaps().errors, 0.1 + 0 * draws.path, []
    for most in np.inf, 0:
        monkeypatch.setattr(gaps, "MOST_WHOLE", most)
        sampler = GapSampler(plan, table)
        found.append(
            sampler.redraw(np.random.default_rng(0), draws, mean, sampler.standardised_errors(draws))
        )
    ((whole,), _), ((windowed,), innovations) = found
    assert np.median([own.times.stop - own.times.start for own in sampler.bands[0].blocks]) < 300
    assert np.sqrt(np.mean(((windowed - whole) / whole.std(0)) ** 2)) < 0.1
    np.testing.assert_allclose(innovations, record.innovations(draws._replace(gaps=windowed)), atol=1e-3)


def test_a_series_without_data_follows_the_others_of_its_period(draw):
    rng, unseen, others = np.random.default_rng(0), np.array([1, 4]), [0, 2, 3, 5]
    innovations = np.zeros((1, 6, COUNT))
    innovations[0, others] = given = rng.normal(size=(4, 1))
    fill_unseen(rng, innovations, oracle.repeated(draw.correlations, 1), unseen)
    correlation = np.kron(*(side.matrix() for side in draw.correlations))
    mean, covariance = oracle.conditional(np.zeros(6), correlation, np.eye(6)[others], given[:, 0])
    moments = mean[unseen], covariance[np.ix_(unseen, unseen)]
    assert oracle.worst_moment(innovations[0, unseen].T, *moments) < oracle.LIMIT
