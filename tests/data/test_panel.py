import numpy as np
import pandas as pd
import pytest
import xarray as xr

from bayesmf.data import as_panel, describe_cell

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

KEYS = {"time": "year", "row": "country", "col": "variable"}


@pytest.fixture
def y():
    values = np.random.default_rng(0).normal(size=(12, 3, 2))
    values[1, 2, 0] = np.nan
    coords = {"year": np.arange(2000, 2012), "country": ["US", "NA", "DE"], "variable": ["gdp", "cpi"]}
    return xr.DataArray(values, coords=coords)


@pytest.fixture
def long(y):
    return y.to_dataframe("amount").reset_index()


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int32, np.uint8])
def test_array_becomes_a_labelled_float64_copy(dtype):
    array = np.arange(18).reshape(3, 3, 2).astype(dtype)  # T == p1
    panel = as_panel(array)
    assert panel.dims == ("time", "row", "col")
    assert panel.dtype == np.float64
    assert list(panel.indexes["col"]) == [0, 1]
    assert not np.shares_memory(panel.values, array)
    np.testing.assert_array_equal(panel, array)


def test_dimensions_named_by_numbers_are_refused():
    with pytest.raises(TypeError, match="names must be text"):
        as_panel(xr.DataArray(np.ones((6, 2, 2)), dims=[0, 1, 2]))


def test_jax_array_becomes_writable_numpy():
    import jax.numpy as jnp

    panel = as_panel(jnp.ones((4, 2, 1)))
    assert type(panel.data) is np.ndarray
    assert panel.data.flags.writeable
    assert panel.sum() == 8


@pytest.mark.parametrize("fill", [np.inf, -999, 7])
def test_what_lies_under_a_mask_is_never_data(fill):
    mask = np.arange(24).reshape(6, 2, 2) % 5 == 0
    masked = np.ma.array(np.where(mask, fill, 1), mask=mask)
    np.testing.assert_array_equal(as_panel(masked), np.where(mask, np.nan, 1))
    assert masked.data[0, 0, 0] == fill


def test_idempotent_and_independent_of_its_input(y):
    panel = as_panel(y.rename("output").assign_attrs(unit="USD"))
    again = as_panel(panel)
    xr.testing.assert_identical(again, panel)
    assert (again.name, again.attrs) == ("output", {"unit": "USD"})
    assert not np.shares_memory(again.values, panel.values)


def test_dimensions_are_ordered_by_name_or_by_dates(y):
    xr.testing.assert_equal(as_panel(y.transpose("variable", "year", "country"), **KEYS), y)
    dated = y.assign_coords(year=pd.date_range("2000", periods=12, freq="YS"))
    xr.testing.assert_equal(as_panel(dated.transpose("country", "variable", "year")), dated)


@pytest.mark.parametrize(
    ("reshape", "options"),
    [
        (lambda s: s, {}),
        (lambda s: s.to_frame(), {}),
        (lambda s: s.reorder_levels([2, 0, 1]), KEYS),
        (lambda s: s.reset_index(), KEYS),
        (lambda s: s.reset_index().dropna().sample(frac=1, random_state=0), KEYS),
        (lambda s: s.reset_index().assign(note="x"), KEYS | {"value": "amount"}),
        (lambda s: s.reset_index().convert_dtypes(), KEYS),
        (lambda s: s.reset_index().astype({"country": "category", "year": str}), KEYS),
        (lambda s: s.reset_index().set_index("year"), KEYS),
        (lambda s: s.unstack("variable"), {}),
        (lambda s: s.unstack("variable").reset_index(), {"time": "year", "row": "country"}),
        (lambda s: s.unstack("variable").reset_index().rename_axis(columns=None), KEYS),
        (lambda s: s.unstack(["country", "variable"]), {}),
        (lambda s: s.unstack(["variable", "country"]), {"row": "country"}),
        (lambda s: s.unstack("year"), {"time": "year"}),
        (lambda s: s.unstack("year").reset_index().rename_axis(columns=None), KEYS),
    ],
)
def test_every_shape_of_frame_gives_the_same_panel(y, reshape, options):
    frame = reshape(y.to_series().rename("amount"))
    before = frame.copy(deep=True)
    panel = as_panel(frame, **options)
    assert panel.shape == y.shape
    xr.testing.assert_equal(panel.sel(country=y.country.values, variable=y["variable"].values), y)
    assert frame.equals(before)


def test_labels_keep_their_order_of_appearance_or_of_categories(long):
    assert list(as_panel(long, **KEYS).indexes["country"]) == ["US", "NA", "DE"]
    long["country"] = pd.Categorical(long["country"], ["DE", "unused", "US", "NA"])
    assert list(as_panel(long, **KEYS).indexes["country"]) == ["DE", "US", "NA"]


def test_one_variable_makes_one_column(long):
    panel = as_panel(long[long["variable"] == "gdp"], time="year", row="country", value="amount")
    assert panel.shape == (12, 3, 1)


def test_dataset_variables_become_columns(y):
    xr.testing.assert_equal(as_panel(y.to_dataset("variable")), y)


def test_empty_periods_series_rows_and_columns_are_kept(y):
    y[3:9] = y[:, 0] = y[:, :, 1] = np.nan
    xr.testing.assert_equal(as_panel(y), y)


def test_describe_cell(y):
    assert describe_cell(y, (1, 2, 0)) == "year=2001, country='DE', variable='gdp'"


def test_infinity_is_named_by_its_first_cell(y):
    y[4, 1, 1] = y[9, 0, 0] = -np.inf
    with pytest.raises(ValueError, match="year=2004, country='NA', variable='cpi' is -inf"):
        as_panel(y)


def test_text_is_named_by_its_first_cell_unless_declared_missing(long):
    long["amount"] = long["amount"].astype(object)
    long.loc[[3, 20], "amount"] = "tbc"
    with pytest.raises(ValueError, match=r"'tbc' at year=2000, country='NA', variable='cpi'.*na_values"):
        as_panel(long, **KEYS)
    assert as_panel(long, **KEYS, na_values="tbc").isnull().sum() == 3


def test_duplicate_keys_are_named_with_what_tells_them_apart(long):
    frame = pd.concat([long.assign(unit="USD"), long.iloc[[7]].assign(unit="EUR")])
    with pytest.raises(ValueError, match=r"year=2001, country='US', variable='cpi'.*differ in 'unit'"):
        as_panel(frame, **KEYS, value="amount")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y, f: as_panel(np.ones((12, 6))), "three dimensions"),
        (lambda y, f: as_panel(np.ones((0, 2, 2))), "empty"),
        (lambda y, f: as_panel(np.ones((2, 2, 2), complex)), "real numbers"),
        (lambda y, f: as_panel(y, time="date"), "time='date' is not among"),
        (lambda y, f: as_panel(y, row="country", col="country"), "used twice"),
        (lambda y, f: as_panel(y.assign_coords(country=["US", "DE", "US"])), "duplicate label 'US'"),
        (lambda y, f: as_panel(y.isel(year=[0, 1, 1])), "duplicate label 2001"),
        (lambda y, f: as_panel(y.transpose("country", ...)), "'US' is not a time"),
        (lambda y, f: as_panel(f), "pass time=, row=, col= and value="),
        (lambda y, f: as_panel(f.assign(more=1), **KEYS), "value= which column"),
        (lambda y, f: as_panel(f, **KEYS | {"col": "varaible"}, value="amount"), "col='varaible' is not"),
        (lambda y, f: as_panel(f.assign(country=f.country.where(f.country != "NA")), **KEYS), "line 3"),
        (lambda y, f: as_panel(y[:, :, 0].to_pandas()), "three levels"),
    ],
)
def test_bad_input_names_its_cause(y, long, call, message):
    with pytest.raises(ValueError, match=message):
        call(y, long)


def test_a_path_is_referred_to_read_panel():
    with pytest.raises(TypeError, match="read_panel"):
        as_panel("data.csv")


@pytest.mark.parametrize("code", [-99.99, -999, 9999])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_repeated_code_is_reported_and_can_be_declared(y, code, dtype):
    y[:, :, 1] *= 1e9  # another column's range must not hide the code
    y[2:5, 0, 0] = code
    with pytest.warns(
        UserWarning, match=rf"{code} occurs 3 times.*year=2002.*na_values=\[{code}\]"
    ) as caught:
        as_panel(y.astype(dtype))
    assert caught[0].filename == __file__
    assert as_panel(y.astype(dtype), na_values=code).isnull().sum() == 4
    assert y[2, 0, 0] == code


def test_nines_within_the_range_of_the_data_are_data():
    counts = np.random.default_rng(0).poisson(99, (50, 3, 3))
    assert (as_panel(counts) == 99).sum() > 2


def test_huge_panels_are_refused_before_allocating():
    n = np.arange(5000)
    with pytest.raises(ValueError, match=r"125,000,000,000 cells \(1.0 TB\), past the limit"):
        as_panel(pd.DataFrame({"time": n, "row": n, "col": n, "value": 1.0}))
    with pytest.raises(ValueError, match=r"800.0 GB"):
        as_panel(np.broadcast_to(1.0, (10**5, 1000, 1000)))


def test_a_mistyped_year_is_named(long):
    long.loc[5, "year"] = 20200
    with pytest.raises(ValueError, match=r"kB.*between 2011 and 20200"):
        as_panel(long, **KEYS)
    long.loc[5, "year"] = 2101
    with pytest.warns(UserWarning, match="between 2011 and 2101"):
        as_panel(long, **KEYS)


def test_keys_in_columns_that_are_numbered_not_named():
    frame = pd.DataFrame([[2000, "a", "x", 1.0], [2001, "a", "x", 2.0], [2001, "b", "x", 3.0]])
    panel = as_panel(frame, time=0, row=1, col=2, value=3)
    assert panel.dims == ("time", "row", "col")
    np.testing.assert_array_equal(panel[..., 0], [[1, np.nan], [2, 3]])
