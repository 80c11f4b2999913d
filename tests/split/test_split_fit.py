"""A fit of a panel that is split, against the same draws in one process, and against a fit in one process."""

import gc
import pickle
import tracemalloc
from pathlib import Path

import dask
import dask.array as da
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal, stats

import bayesmf as bmf
from bayesmf.cluster import fitting, gathering, predictions
from bayesmf.cluster.sampling import Job
from bayesmf.cluster.store import read_block
from bayesmf.estimators.cluster.memory import Budget
from bayesmf.inference.innovations import svi
from bayesmf.inference.innovations.gaps import GapSampler
from bayesmf.inference.innovations.other_blocks import OtherBlocks
from bayesmf.models.plan import plan_of
from bayesmf.results import next_periods
from tests.split.blocks import on_blocks, sales, without_actors
from tests.split.test_conditionals import assert_same_law

pytestmark = pytest.mark.filterwarnings("ignore:The chains disagree")
QUICK = {"draws": 30, "warmup": 30, "chains": 2, "progress": False}
HORIZON = 3


def fitted(y, client, model=None, how=None, settings=32, **options):
    def job(reading, pooled, *rest):
        few = jax.tree.map(lambda own: own[:settings], pooled.structures)
        return Job(reading, pooled._replace(structures=few), *rest)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fitting, "run_in_lockstep", how or without_actors())
        patch.setattr(fitting, "Job", job)
        return (model or bmf.MatrixFactorModel()).fit(y, client=client, **QUICK | options)


def messy():
    """With counts, a price, events, and series that are late, constant or empty. One store lacks a whole block."""
    whole, rng = sales(48 + HORIZON, stores=4), np.random.default_rng(1)
    price = whole.copy(data=rng.normal(size=whole.shape))
    y = (whole - 2 * price)[:48]
    y[..., 2] = rng.poisson(np.exp(1 - 0.3 * price[:48, :, 2]))
    y[:, 3, 1], y[:, 40, 0], y[:42, 5, 0], y[:, 48:, 3] = np.nan, 5, np.nan, np.nan
    y[30, 50, 0], y[-1, ::2] = 1e4, np.nan
    y[25:, 7, 0] += 500
    y[20:, 60, 1] += 500
    rain = xr.DataArray(rng.normal(size=len(whole)), {"month": whole["month"]})
    return y, xr.Dataset({"price": price, "rain": rain})


@pytest.fixture(scope="module", params=["rows", "columns"])
def case(request, client):
    """The fit, its blocks put together, and the regressors."""
    (y, exog), counted = messy(), {"s2": "count"}
    if request.param == "columns":
        y, counted = y.transpose("month", "store", "item"), {"i30": "log", "i70": "log1p"}
        y[..., 30] += 1
    fit = fitted(y.chunk(item=24), client, bmf.MatrixFactorModel(transform=counted), exog=exog.chunk(item=36))
    return fit, pickle.loads(pickle.dumps(fit)), exog


def test_the_blocks_are_the_parts_of_one_fit(case):
    fit, whole, _ = case
    assert type(whole) is bmf.Fit
    assert len(fit._store.files) == 3
    xr.testing.assert_equal(whole.y, fit.y.compute())
    for name in ("variance", "dynamics", "common", "factors"):
        ours, theirs = (getattr(own.summary(), name) for own in (fit, whole))
        # The median over the series is a mean of the blocks' medians.
        ours, theirs = (
            own.drop("lasting effect of each innovation", errors="ignore") for own in (ours, theirs)
        )
        pd.testing.assert_frame_equal(ours, theirs, atol=1e-4)
    assert fit.summary().header == whole.summary().header
    for rotation in (None, "varimax"):
        for name, own in vars(fit.loadings(rotation=rotation)).items():
            xr.testing.assert_allclose(own, getattr(whole.loadings(rotation=rotation), name), atol=1e-4)
    xr.testing.assert_allclose(fit.factor_paths(2), whole.factor_paths(2))
    for line in ("forecast_mean", "forecast_sd", "noise_scale"):
        assert fit.diagnostics.loc[line, "max_rhat"] == pytest.approx(
            whole.diagnostics.loc[line, "max_rhat"], abs=0.01
        )
    assert all(word in "".join(fit.notes) for word in ("'i50'", "'i7'", "'i60'", "Never observed", "'i40'"))


def test_imputations_and_expected_futures_are_those_of_the_whole(case):
    fit, whole, _ = case
    ours, theirs = (own.impute().draws(7).where(whole.y.notnull().any("month")) for own in (fit, whole))
    xr.testing.assert_allclose(ours, theirs, rtol=1e-6)
    for expected in (next_periods.means, next_periods.sds):
        parts = [expected(read_block(own)) for own in fit._store.files]
        xr.testing.assert_allclose(xr.concat(parts, "item"), expected(whole._record), rtol=1e-5)


def test_forecasts_are_joint_across_the_blocks(case):
    """Of one draw of the parameters. Each of the 30 or so tests fails by chance once in 100,000."""
    fit, whole, exog = case
    groups = {item: k // 18 for k, item in enumerate(whole.y["item"].values)}

    def statistics(own):
        forecast = own.forecast(2, exog=exog).sel(store=["s0", "s1"]).groupby(item=groups).sum()
        draws = forecast._label(forecast._reduce(np.transpose, 2000, np.full(2000, 5)), draw=range(2000))[::2]
        contrasts = (
            draws.sum("item"),
            draws.diff("item"),
            draws.sum(("item", "store")).diff("month"),
            draws.sum("item").diff("store"),
        )
        return np.hstack([each.to_numpy().reshape(1000, -1) for each in contrasts])

    assert stats.ks_2samp(statistics(fit), statistics(whole)).pvalue.min() > 1e-5


def test_totals_agree_with_the_draws_of_their_parts(case):
    fit, whole, exog = case
    forecast = fit.forecast(HORIZON, exog=exog).sel(store=["s1", "s0"], item=["i71", "i0", "i1", "i30"])
    draws = forecast.draws()
    xr.testing.assert_allclose(
        draws, fit.forecast(HORIZON, exog=exog).draws().sel(store=["s1", "s0"], item=draws["item"])
    )
    np.testing.assert_allclose(forecast.sum().draws().squeeze(), draws.sum(("item", "store")))
    means = forecast.groupby(item={"i71": "a", "i0": "b", "i1": "a", "i30": "b"}).mean()
    np.testing.assert_allclose(
        means.std().sel(item="a"), draws.sel(item=["i71", "i1"]).mean("item").std("draw")
    )
    # The last period has gaps, so its total is drawn too.
    both = fit.impute(HORIZON, start="2023-12", exog=exog).sel(store=["s1", "s0"], item=draws["item"].values)
    totals = both.draws().sum("item")
    np.testing.assert_allclose(
        forecast.sum("item").pct_change().draws().squeeze(), totals[:, 1:] / totals[:, :-1].to_numpy() - 1
    )
    quarter = forecast.resample("Q").sum()
    np.testing.assert_allclose(quarter.to_frame()["mean"], draws.sum("month").mean("draw").to_numpy().ravel())
    xr.testing.assert_allclose(
        quarter.history,
        whole.forecast(HORIZON, exog=exog)
        .sel(store=["s1", "s0"], item=draws["item"].values)
        .resample("Q")
        .sum()
        .history,
    )
    xr.testing.assert_allclose(pickle.loads(pickle.dumps(forecast)).draws(), draws)


@pytest.mark.long
def test_the_gaps_have_the_law_that_they_have_in_one_block(case):
    fit, whole, _ = case
    store, which, rounds = fit._store, np.full(300, 5), 12

    def chain(record, plan):
        rng, draws = np.random.default_rng(int(plan.split.side is None)), record.draws.some(which)
        sampler, mean = (
            GapSampler(plan, plan.without_gaps().errors),
            np.repeat(draws.last_mean[..., None], plan.periods - 1, 2),
        )
        innovations, projection = record.innovations(draws), draws.correlations.projection(plan.ranks)
        for _ in range(rounds):
            draws = draws._replace(path=plan.split.total(projection.mT @ innovations))
            others = None if plan.split.side is None else OtherBlocks.draw(rng, plan, draws, innovations)
            errors = sampler.standardised_errors(draws)
            (gaps,), innovations = sampler.redraw(plan.split.own(rng), draws, mean, errors, others=others)
            draws = draws._replace(gaps=gaps)
        return innovations.reshape(len(which), *plan.shape, -1)[..., -2:]

    def on_block(split, span):
        record = read_block(store.files[split.member.number])
        return chain(record, plan_of(record, split))

    with jax.enable_x64(True):
        theirs = chain(whole._record, whole._record.plan)
    ours = np.concatenate(on_blocks(on_block, store.spans, store.part.side), 1 + store.part.side)
    assert_same_law(
        *(own[..., -1][:, whole.y[-1].isnull() & (whole.y.std("month") != 0)] for own in (theirs, ours))
    )
    for axes in (1 + store.part.side, (1, 2)):
        assert_same_law(theirs.sum(axes), ours.sum(axes))


def test_the_other_answers(case, monkeypatch):
    fit, whole, exog = case
    table = fit.anomalies()
    assert {*table["kind"][:3]} == {"outlier", "jump"}
    assert list(table.index[:20]) == list(whole.anomalies().index[:20])
    assert len(fit.forecast(1, exog=exog).plot()) > 1
    assert len(fit.plot_loadings()) == len(whole.plot_loadings())
    assert "The first series" in fit.forecast(1, exog=exog)._repr_html_()
    with pytest.raises(ValueError, match="Pass exog="):
        fit.forecast(1)
    small = fit.impute().mean()
    monkeypatch.setattr(predictions, "MOST_BYTES", 1000)
    assert fit.impute().mean().chunks
    xr.testing.assert_allclose(fit.impute().mean().compute(), small)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("It was not computed on the cluster.")):
        np.testing.assert_allclose(fit.impute().to_frame()["mean"], small.to_numpy().ravel())
    with pytest.raises(MemoryError, match="First sum or select the other side"):
        fit.impute().sum("item").mean()


def test_saving_and_opening(case, client, tmp_path, monkeypatch):
    (fit, whole, exog), folder = case, tmp_path / "fit"
    fit.save(folder)
    opened = bmf.load(folder, client=client)
    opened.save(folder)
    assert (repr(opened), opened.model, opened.y.chunks) == (repr(fit), fit.model, fit.y.chunks)
    pd.testing.assert_frame_equal(opened.summary().common, fit.summary().common)
    xr.testing.assert_equal(opened.y.compute(), whole.y)
    xr.testing.assert_identical(*(own.forecast(2, exog=exog).mean() for own in (opened, fit)))
    xr.testing.assert_identical(*(own.forecast(2, exog=exog).mean() for own in (bmf.load(folder), whole)))

    monkeypatch.setattr(gathering, "MOST_CELLS", 1000)
    with pytest.raises(MemoryError, match="Open it on a cluster"):
        bmf.load(folder)
    with pytest.raises(MemoryError, match="The workers can give forecast"):
        opened.variance_decomposition()
    with pytest.raises(MemoryError, match="whole fit in one process"):
        opened.plot_missing()
    with pytest.raises(FileExistsError, match="other files"):
        fit.save(tmp_path)
    block = opened._store.files[1]
    block.write_bytes(block.read_bytes()[:-10])
    with pytest.raises(ValueError, match="damaged or cut short"):
        opened.forecast(1, exog=exog).mean()


def distances(first, second):
    """Of forecasts and loadings: root mean squares of the means' gaps in sds, and of the sds' log ratios."""
    pairs = [[own.forecast(HORIZON).draws().to_numpy() for own in (first, second)]]
    pairs.append([own.loadings().row[..., 0].to_numpy().reshape(-1, 72) for own in (first, second)])
    gaps = [
        own for a, b in pairs for own in ((a.mean(0) - b.mean(0)) / a.std(0), np.log(a.std(0) / b.std(0)))
    ]
    return np.sqrt([np.mean(own**2) for own in gaps])


@pytest.mark.long
@pytest.mark.parametrize("method", ["gibbs", "svi"])
def test_many_blocks_are_as_near_to_one_process_as_another_seed_is(method, client):
    """Each distance is of 72 to 648 correlated terms, and varies by about 15% between seeds."""
    y, model, length = (
        sales(),
        bmf.MatrixFactorModel(factors_in="innovations"),
        {"draws": 250, "warmup": 100, "chains": 4},
    )
    here = [model.fit(y, method, seed=seed, **QUICK | length) for seed in (0, 1, 2)]
    usual = np.mean([distances(here[k], here[k - 1]) for k in range(3)], 0)
    split = fitted(y.chunk(item=12), client, settings=None, method=method, seed=3, **length)
    assert (np.mean([distances(own, split) for own in here], 0) < 1.6 * usual).all()


def test_one_block_is_the_fit_of_one_process(client):
    y, model = sales(items=20), bmf.MatrixFactorModel(factors_in="innovations")
    split, here = fitted(y.chunk(month=7), client, settings=None, method="svi"), model.fit(y, "svi", **QUICK)
    np.testing.assert_allclose(split.report["elbo"], here.report["elbo"], rtol=1e-6)
    xr.testing.assert_allclose(split.impute().mean(), here.impute().mean())
    assert split.notes == here.notes
    assert fitted(y.chunk(), client, init=split, draws=5).forecast(1).std().min() > 0


def test_chunks_without_data_join_their_neighbours_and_bare_arrays_get_labels(client):
    y = sales(items=80).to_numpy()
    y[:, :20], y[:-3, 65:] = 7.0, np.nan
    given = da.from_array(y, (-1, (4, 16, 20, 25, 15), -1))
    fit = fitted(given, client, draws=5, warmup=5)
    assert fit._store.spans == [slice(0, 40), slice(40, 80)]
    assert fit.y.data is given
    assert (fit.forecast(1).mean()[:, :20] == 7).all()


@pytest.mark.long
@pytest.mark.parametrize(("transform", "by_columns"), [(None, False), ("count", False), ("log", True)])
def test_a_store_that_has_none_of_a_blocks_items_is_forecast_as_in_one_process(transform, by_columns, client):
    y = sales(missing=0)
    y[:] = np.random.default_rng(0).poisson([20, 30, 20_000], y.shape)
    y[:, 48:, 2] = np.nan
    y = y.transpose("month", "store", "item") if by_columns else y
    model = bmf.MatrixFactorModel(factors_in="innovations", transform=transform)
    ours, theirs = (
        own.forecast(1).sel(store="s2", item=y["item"].values[48:]).quantile([0.25, 0.5, 0.75]).mean("item")
        for own in (fitted(y.chunk(item=24), client, model), model.fit(y, **QUICK))
    )
    np.testing.assert_allclose(ours, theirs, atol=np.ptp(theirs.values) / 2)


def test_a_block_of_new_items_may_have_fewer_periods_than_there_are_regressors(client):
    y = sales(60, missing=0)
    y[:44, 48:] = np.nan
    exog = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 16)), y.get_index("month")).add_prefix("x")
    fit = fitted(y.chunk(item=24), client, exog=exog, draws=5, warmup=5)
    assert len(fit._store.files) == 3
    stationary = fit.forecast(1, exog=exog[-1:].shift(1, "M")).sel(store=["s0", "s2"])
    assert (abs(stationary.mean() - 200) < 3 * stationary.std()).all()


@pytest.mark.long
def test_low_counts_give_their_factor_the_same_share_in_many_blocks(client):
    """The share is about a quarter, and varies by 0.005 between seeds."""
    y, rng = sales(missing=0), np.random.default_rng(0)
    factor = signal.lfilter([0.6], [1, -0.8], rng.normal(size=len(y)))
    y[:] = rng.poisson(np.exp(factor[:, None, None] + rng.normal(-0.5, 0.3, y.shape[1:])))
    model = bmf.MatrixFactorModel(transform="count")
    one, many = (
        fitted(y.chunk(item=items), client, model, draws=80).summary().variance.iloc[0, 0]
        for items in (72, 24)
    )
    assert many == pytest.approx(one, abs=0.03)


@pytest.mark.long
def test_a_waiting_block_holds_little_and_its_sums_do_not_grow_with_its_rows(client, monkeypatch):
    monkeypatch.setattr(svi, "MOST_ROUNDS", 1)
    monkeypatch.setattr(svi, "SWEEPS", (2, 2))
    monkeypatch.setattr("bayesmf.cluster.sampling.tables_of", lambda record: tracemalloc.stop())
    found = {}
    for items in (80, 400):
        sums, held = [], []

        def note(total, sums=sums, held=held):
            tracemalloc.start()
            sums.append(sum(np.size(own) for own in jax.tree.leaves(total)))
            held.append(tracemalloc.get_traced_memory()[0])

        y = sales(300, items, 4, missing=0)
        with pytest.warns(UserWarning, match="still improving"):
            fitted(y.chunk(item=items // 2), client, how=without_actors(note, on_disk=True), method="svi")
        found[y.nbytes] = sums, max(held)
    (small, (small_sums, small_held)), (large, (large_sums, large_held)) = found.items()
    assert small_sums == large_sums
    assert large_held - small_held < (large - small) / 2


def unread(shape, chunks):
    def refuse(block):
        raise AssertionError("The panel was read.")

    return da.zeros(shape, chunks=chunks).map_blocks(refuse, meta=np.empty((0, 0, 0)))


@pytest.mark.parametrize(
    ("model", "options", "name"),
    [
        ({"factors": (2, 2)}, {}, 'factors_in="levels"'),
        ({"errors": "student"}, {}, "errors='student'"),
        ({"aggregation": {0: ("sum", 3)}}, {}, "aggregation"),
        ({"holidays": {0: "US"}}, {}, "holidays that differ by row"),
        ({}, {"method": "nuts"}, 'method="nuts"'),
        ({}, {"method": "em"}, 'method="em"'),
    ],
)
def test_what_cannot_be_split_is_refused_by_name_before_any_reading(model, options, name, client):
    with pytest.raises(ValueError, match=f"cannot go with {name}"):
        bmf.MatrixFactorModel(**model).fit(unread((1000, 1000, 100), (-1, 10, -1)), client=client, **options)


def test_a_small_panel_that_cannot_be_split_is_fitted_as_it_was(client):
    y, model = (
        sales(items=5),
        bmf.MatrixFactorModel(factors_in="innovations", aggregation={"s0": ("last", 1)}),
    )
    with pytest.warns(UserWarning, match="cannot go with aggregation.*read into this process"):
        fit = model.fit(y.chunk(), client=client, **QUICK | {"draws": 5, "warmup": 5})
    assert type(fit) is bmf.Fit


def test_a_block_that_is_too_large_is_refused_with_chunks_that_fit(client, monkeypatch):
    monkeypatch.setattr(Budget, "of", lambda client: Budget(500_000_000, 2, True))
    with pytest.raises(MemoryError, match=r"Use y.chunk\(\{'col': \d+\}\)") as refusal:
        bmf.MatrixFactorModel().fit(unread((200, 50, 1000), (20, -1, -1)), client=client)
    advised = int(str(refusal.value).split("'col': ")[1].split("}")[0])
    with pytest.raises(AssertionError, match="The panel was read"):
        bmf.MatrixFactorModel().fit(unread((200, 50, 1000), (-1, -1, advised)), client=client, progress=False)


def test_bad_values_are_named_and_the_folder_goes_with_the_fit(client, tmp_path):
    y = sales()
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        fit = fitted(y.chunk(item=36), client, draws=2, warmup=2)
        assert len(list(Path(tmp_path).glob("*/*"))) == 2
        del fit
        gc.collect()
        y[3, 50, 1] = np.inf
        with pytest.raises(ValueError, match="month=2020-04, item='i50', store='s1' is inf"):
            fitted(y.chunk(item=36), client)
        y[:, 50] = np.nan
        with pytest.raises(ValueError, match="no observation for item 'i50'"):
            fitted(y.chunk(item=36), client)
    assert not list(tmp_path.iterdir())
