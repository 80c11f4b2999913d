"""Polars is too large to install for these tests, so they also run on a stand-in with the two methods used."""

import datetime as dt
import sys
from types import SimpleNamespace

import pandas as pd
import pytest
import xarray as xr

from bayesmf.data import align_panel, as_panel

COLUMNS = {
    "day": [dt.date(2020, month, 1) for month in (1, 2, 4)],
    "shop": ["b", "a", "b"],
    "item": ["tea"] * 3,
    "sales": [1, None, 3],
}
KEYS = {"time": "day", "row": "shop", "col": "item", "value": "sales"}


class Eager(dict):
    def to_pandas(self):
        return pd.DataFrame(dict(self))


class Lazy(dict):
    def collect(self):
        return Eager(self)


@pytest.fixture(params=["stand-in", "polars"])
def polars(request, monkeypatch):
    if request.param == "polars":
        return pytest.importorskip("polars")
    monkeypatch.setitem(sys.modules, "polars", SimpleNamespace(DataFrame=Eager, LazyFrame=Lazy))
    return sys.modules["polars"]


@pytest.mark.parametrize("kind", ["DataFrame", "LazyFrame"])
def test_a_polars_frame_gives_the_panel_of_a_pandas_one(polars, kind):
    frame, expected = getattr(polars, kind)(COLUMNS), as_panel(pd.DataFrame(COLUMNS), **KEYS)
    xr.testing.assert_equal(as_panel(frame, **KEYS), expected)
    xr.testing.assert_equal(as_panel([frame, pd.DataFrame(COLUMNS)], **KEYS), expected)
    xr.testing.assert_equal(align_panel(frame, expected), expected)
