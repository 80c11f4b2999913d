import dataclasses
import json
import os
import subprocess
import sys
from pathlib import Path

import arviz as az
import h5py
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmf as bmf
from bayesmf.inference.levels import guesses
from bayesmf.results.storage import files, tree
from tests.problems import FEW_STARTS

SAVED = Path(__file__).parents[1] / "promises" / "saved" / "50dbaff"


@pytest.fixture(scope="module")
def panel():
    y = bmf.simulate((26, 4, 3), factors=(1, 1), missing=0.1, seed=1).y
    y = y.assign_coords(time=pd.period_range("2020-01", periods=26, freq="M"), row=list("abcd"))
    return y.rename("sales").assign_attrs(unit="kg", checked=True, source=None, codes={"a": (1, 2)})


@pytest.fixture(scope="module")
def em_fit(panel):
    model = bmf.MatrixFactorModel(
        factors=(2, 2), trends=(1, 1), noise_lags=1, priors=bmf.Priors(loading_sd=2)
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(guesses, "MOST_RANDOM_STARTS", FEW_STARTS)
        return model.fit(panel[:24], "em", draws=20, seed=5, progress=False)


@pytest.fixture(scope="module")
def gibbs_fit():
    """Student errors, volatility, a season, a regressor and the evidence for a rank."""
    return bmf.load(SAVED / "format_1.nc")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.nc"


def reloaded(fit, path):
    fit.save(path)
    return bmf.load(path)


def assert_same(one, other):
    assert type(one) is type(other)
    if isinstance(one, xr.DataArray):
        xr.testing.assert_identical(one, other)
    elif isinstance(one, pd.DataFrame):
        pd.testing.assert_frame_equal(one, other, check_exact=True)
    elif isinstance(one, np.ndarray):
        np.testing.assert_array_equal(one, other, strict=True)
    elif dataclasses.is_dataclass(one):
        assert_same(*([getattr(x, name) for name in tree.field_names(x)] for x in (one, other)))
    elif isinstance(one, dict):
        assert_same(list(one.items()), list(other.items()))
    elif isinstance(one, list | tuple):
        for pair in zip(one, other, strict=True):
            assert_same(*pair)
    elif isinstance(one, pd.Index):
        pd.testing.assert_index_equal(one, other)
    else:
        assert one == other


@pytest.mark.parametrize("name", ["em_fit", "gibbs_fit"])
def test_every_field_comes_back(name, request, path):
    fit = request.getfixturevalue(name)
    loaded = reloaded(fit, path)
    assert_same(fit, loaded)
    assert repr(loaded.summary()) == repr(fit.summary())


def test_a_loaded_fit_predicts_and_updates_bit_for_bit(em_fit, panel, path):
    def results(fit):
        updated = fit.update(panel[24:], progress=False)
        predictions = fit.forecast(4), fit.impute(), fit.signal("factors"), updated.forecast(2)
        return [prediction.draws() for prediction in predictions]

    assert_same(results(em_fit), results(reloaded(em_fit, path)))


def test_arviz_opens_the_file(gibbs_fit, path):
    gibbs_fit.save(path)
    idata = az.from_netcdf(path)
    for name, values in gibbs_fit.idata.posterior.data_vars.items():
        np.testing.assert_array_equal(idata.posterior[name], values)
    assert list(idata.observed_data["quarter"].values[:2]) == ["2010Q1", "2010Q2"]
    assert "noise_scale[north, café]" in az.summary(idata, var_names=["noise_scale"], kind="stats").index


def test_changes_to_idata_are_not_saved(em_fit, path):
    fit = dataclasses.replace(em_fit)
    fit.idata.posterior["mine"] = fit.idata.posterior["intercept"] * 2
    fit.save(path)
    assert "mine" not in az.from_netcdf(path).posterior


def test_the_file_is_of_the_size_of_the_draws_and_holds_repeated_ones_once(em_fit, path):
    periods, draws, posterior = 2000, 200, em_fit._posterior
    rng = np.random.default_rng(0)
    y = bmf.as_panel(rng.normal(size=(periods, 4, 3)))
    parameters = jax.tree.map(
        lambda x: np.broadcast_to(x[0], (draws, *x.shape[1:])), posterior.draws.parameters
    )
    state = posterior.draws._replace(parameters=parameters, path=rng.normal(size=(draws, periods, 5)))
    exog = pd.DataFrame(np.empty((periods, 0)))
    fit = dataclasses.replace(em_fit, y=y, exog=exog, _posterior=posterior._replace(draws=state))
    loaded = reloaded(fit, path)
    assert path.stat().st_size < 2.2 * state.path.nbytes
    assert {x.strides[0] for x in jax.tree.leaves(loaded._posterior.draws.parameters) if x.size} == {0}
    with h5py.File(path) as file:
        intercept = file["posterior/intercept"]
        assert intercept.id.get_storage_size() < intercept.nbytes / 10


@pytest.mark.parametrize("method", ["auto", "anti_projection", "diagonal_path", "max_ratio"])
def test_the_evidence_for_the_ranks_comes_back(method, em_fit, path):
    selection = bmf.select_ranks(bmf.simulate((60, 6, 5), factors=(1, 1), trends=(1, 1)).y, method)
    assert_same(
        reloaded(dataclasses.replace(em_fit, rank_selection=selection), path).rank_selection, selection
    )


def test_an_odd_attribute_is_saved_as_text(em_fit, path):
    fit = dataclasses.replace(em_fit, y=em_fit.y.assign_attrs(origin=Path("sales.csv")))
    with pytest.warns(UserWarning, match=r"'origin'.* saved as text"):
        assert reloaded(fit, path).y.attrs["origin"] == "sales.csv"


def test_a_failed_save_leaves_the_old_file_and_no_other(em_fit, path, monkeypatch):
    def fail(_):
        raise OSError("No space left on device")

    path.write_text("old")
    with pytest.raises(TypeError, match=r"cannot hold .* frozenset"):
        dataclasses.replace(em_fit, y=em_fit.y.assign_coords(col=[frozenset([k]) for k in range(3)])).save(
            path
        )
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="No space"):
        em_fit.save(path)
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]


FULL_DISK = """
import errno, gc, resource, sys, bayesmf as bmf
fit, path = bmf.load(sys.argv[1]), sys.argv[2]
resource.setrlimit(resource.RLIMIT_FSIZE, (25_000, 25_000))
try:
    fit.save(path)
except OSError as error:
    print(errno.errorcode[error.errno], error.filename == path)
gc.collect()
print(fit.method)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_a_full_disk_costs_neither_the_old_file_nor_the_fit(path):
    path.write_text("old")
    command = [sys.executable, "-c", FULL_DISK, SAVED / "em.nc", path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout.split()) == (0, ["EFBIG", "True", "em"]), done.stderr
    assert [own.read_text() for own in path.parent.iterdir()] == ["old"]


def test_saving_again_keeps_links_and_permissions(em_fit, path):
    path.touch(mode=0o600)
    (link := path.with_name("latest.nc")).symlink_to(path)
    em_fit.save(str(link))
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600
    assert bmf.load(path).model == em_fit.model


def test_paths_that_cannot_be_used(em_fit, tmp_path):
    with pytest.raises(FileNotFoundError, match="absent does not exist"):
        em_fit.save(tmp_path / "absent" / "fit.nc")
    with pytest.raises(OSError, match="is a folder"):
        em_fit.save(tmp_path)
    with pytest.raises(FileNotFoundError):
        bmf.load(tmp_path / "fit.nc")


@pytest.mark.parametrize("kept", [0, 4, 100, 50_000, -1])
def test_a_truncated_file(kept, path):
    path.write_bytes((SAVED / "format_1.nc").read_bytes()[:kept])
    with pytest.raises(ValueError, match="damaged or cut short"):
        bmf.load(path)


@pytest.mark.parametrize("name", ["array_0", "tree"])
def test_a_changed_number(name, em_fit, path):
    em_fit.save(path)
    with h5py.File(path, "r+") as file:
        file["bayesmf"][name][0] = 7
    with pytest.raises(ValueError, match=r"damaged.*checksum"):
        bmf.load(path)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy", None])
def test_a_foreign_file(engine, path):
    if engine:
        xr.Dataset({"x": ("n", [1.0])}).to_netcdf(path, engine=engine)
    else:
        path.write_text("time,row,col,value\n")
    with pytest.raises(ValueError, match=r"not a fit.*read_panel"):
        bmf.load(path)


def test_a_newer_file(em_fit, path):
    em_fit.save(path)
    with h5py.File(path, "r+") as file:
        file.attrs.update(bayesmf_format=files.FORMAT + 1, bayesmf_version="9.0")
    with pytest.raises(ValueError, match=r"saved by bayesmf 9\.0.*Upgrade"):
        bmf.load(path)


@pytest.mark.parametrize(
    ("old", "new", "cited"),
    [("Priors", "Popen", "the type 'Popen'"), ("loading_sd", "slab_sd", "Priors.slab_sd")],
)
def test_only_known_types_and_fields_are_built(old, new, cited, em_fit, path, monkeypatch):
    dumps = json.dumps
    with monkeypatch.context() as patch:
        patch.setattr(json, "dumps", lambda *given, **named: dumps(*given, **named).replace(old, new))
        em_fit.save(path)
    with pytest.raises(ValueError, match=f"holds {cited}"):
        bmf.load(path)
