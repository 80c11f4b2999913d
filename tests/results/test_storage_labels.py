"""Whatever labels a panel can have are read back as they were written."""

import dataclasses
import datetime as dt
import json
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesmf as bmf
from bayesmf.results.storage import tree
from bayesmf.results.storage.labels import join_index, split_index

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)
ZONES = [None, "UTC", "Europe/Berlin", "America/St_Johns", dt.timezone(dt.timedelta(hours=5, minutes=30))]
PERIODS = ["Y", "Y-JUN", "Q", "Q-MAR", "M", "2M", "W", "W-WED", "D", "h"]
STAMPS = ["YS", "QE", "MS", "ME", "W-FRI", "B", "D", "6h", "15min"]

single_labels = st.one_of(
    st.text(),
    st.integers(),
    st.floats(allow_nan=False),
    st.booleans(),
    st.dates(),
    st.binary(),
    st.uuids(),
    st.decimals(allow_nan=False),
    st.datetimes(dt.datetime(1800, 1, 1), dt.datetime(2200, 1, 1)).map(lambda x: x.replace(fold=0)),
)
labels = st.recursive(single_labels, lambda inner: st.tuples(inner, inner), max_leaves=3)


def objects(items):
    return pd.Index(items, dtype=object, tupleize_cols=False)


@st.composite
def time_axes(draw):
    start, length = draw(st.dates(dt.date(1900, 1, 1), dt.date(2100, 1, 1))), draw(st.integers(1, 40))
    unit = draw(st.sampled_from(["s", "ms", "us", "ns"]))
    stamps = pd.date_range(start, periods=length, freq=draw(st.sampled_from(STAMPS)), unit=unit)
    axes = [
        stamps,
        stamps.tz_localize("UTC").tz_convert(draw(st.sampled_from(ZONES))),
        stamps - stamps[0],
        pd.period_range(str(start), periods=length, freq=draw(st.sampled_from(PERIODS))),
        pd.RangeIndex(start.year, start.year + 5 * length, 5),
        pd.Index(start.year + np.arange(length) / 12),
    ]
    return axes[draw(st.integers(0, len(axes) - 1))]


def through_json(value):
    vectors = {}
    return tree.decode(json.loads(json.dumps(tree.encode(value, vectors))), vectors, tree.record_types())


@seeded
@given(time_axes(), st.none() | labels)
def test_time_axes(index, name):
    index = index.set_names([name])
    found = through_json(index)
    pd.testing.assert_index_equal(found, index, exact=True)
    # Before version 3, tz_convert keeps a frequency that its result no longer has.
    if getattr(index, "tz", None) is None or not pd.__version__.startswith("2."):
        assert getattr(found, "freq", None) == getattr(index, "freq", None)


@seeded
@given(st.lists(labels, max_size=6))
def test_mixed_labels(items):
    found = through_json(objects(items))
    assert found.dtype == object
    assert repr(list(found)) == repr(items)


@seeded
@given(st.permutations(range(3)), st.sampled_from(["?", "i1", "u8", "f4", "f8"]), st.integers(0, 3))
def test_arrays_keep_their_values_and_order_in_memory(order, dtype, length):
    array = np.arange(8 * length).reshape(2, length, 4).astype(dtype).transpose(order)
    for original in (array, np.broadcast_to(array, (5, *array.shape)), np.array(3, dtype)):
        found = through_json(original)
        np.testing.assert_array_equal(found, original, strict=True)
        assert length < 2 or found.strides == original.strides


def test_a_frequency_that_this_pandas_lacks_is_dropped():
    index = pd.date_range("2020-06-30", periods=4, freq="6ME")
    assert join_index(split_index(index) | {"freq": "HALF-YEAR"}).equals(index)


@pytest.mark.skipif(
    pd.__version__.startswith("2."), reason="pandas 2 cannot use the zones of a recent dateutil"
)
def test_zones_of_other_libraries_and_calendars_with_holidays():
    days = pd.bdate_range(
        "2024-03-25", periods=9, freq="C", holidays=["2024-03-29"], tz="dateutil/Europe/Paris"
    )
    assert [str(day) for day in through_json(days)] == [str(day) for day in days]


@pytest.mark.parametrize(
    ("dims", "times", "rows"),
    [
        (
            ("year/month", "from/to", "from_to"),
            pd.period_range("1500-01", periods=32, freq="M"),
            objects([("EU", 1), ("EU", 2), 1, "1"]),
        ),
        (
            ("2020", "a\tb", " price in $ "),
            pd.date_range("2024-10-26 12:00", periods=32, freq="h", tz="Europe/Berlin"),
            pd.CategoricalIndex(list("dbca"), categories=list("abcde"), ordered=True),
        ),
        (
            ("日付", "", "."),
            pd.date_range("1600-01-31", periods=32, freq="ME", unit="s"),
            objects([Decimal("1.10"), UUID(int=5), "nul\0", pd.Period("2020Q1")]),
        ),
        (("t", "r", "c"), pd.date_range("2020", periods=32, freq="W"), pd.Index(["NA", "", "東京", "a\nb"])),
        (
            ("t", "observed", "noise_scale"),
            pd.timedelta_range(0, periods=32, freq="90s"),
            pd.Index([0.5, -1.0, 1e300, 3.0]),
        ),
    ],
)
def test_a_relabelled_fit_forecasts_the_same_and_opens_in_arviz(dims, times, rows, tmp_path):
    fit = bmf.load(Path(__file__).parents[1] / "promises" / "saved" / "50dbaff" / "format_1.nc")
    axes = dict(zip(dims, (times, rows, pd.Index([3, 1, 2])), strict=True))
    fit = dataclasses.replace(fit, y=xr.DataArray(fit.y.data, axes, dims), exog=fit.exog.set_axis(times))
    fit.save(tmp_path / "fit.nc")
    loaded = bmf.load(tmp_path / "fit.nc")
    for dim in dims:
        pd.testing.assert_index_equal(loaded.y.get_index(dim), fit.y.get_index(dim), exact=True)
    xr.testing.assert_identical(*(own.forecast(2, exog=np.ones(2)).draws() for own in (fit, loaded)))
    np.testing.assert_array_equal(az.from_netcdf(tmp_path / "fit.nc").observed_data["observed"], fit.y)
