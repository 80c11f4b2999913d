"""Small made-up files in the forms that statistical offices export."""

import io

import numpy as np
import pandas as pd
import pytest

from bayesmf.data import read_panel

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

WORLD_BANK_BULK = """Country Name,Country Code,Indicator Name,Indicator Code,1960,1961,X7
Colombia,COL,"Population, total",POP,10,11,NA
Namibia,NA,"Population, total",POP,NA,2.5,NA
"""
WORLD_BANK_API = """\ufeff"Data Source","World Development Indicators",\r
\r
"Last Updated Date","2017-04-27",\r
\r
"Country Name","Country Code","Indicator Name","Indicator Code","1960","1961",\r
"Colombia","COL","Population","POP","10","11",\r
"Namibia","NA","Population","POP","","2.5",\r
"""
SDMX = """DATAFLOW,REF_AREA,MEASURE,UNIT_MEASURE,TIME_PERIOD,OBS_VALUE,OBS_STATUS
X(1.0),NOR,EMP,PS,2016-Q1,20,A
X(1.0),NOR,EMP,PT,2015-Q4,0.5,A
X(1.0),NOR,EMP,PS,2015-Q4,10,A
"""
EUROSTAT = """freq,resid,unit,nace,geo\\TIME_PERIOD\t1990-01 \t1990-02 \r
M,DOM,NR,I551,AL\t: \t12 e\r
M,DOM,NR,I551,AT\t3.5 bp\t: @C\r
M,FOR,NR,I551,AT\t7 \t8 \r
"""
FRENCH = """This file holds value- and equal-weighted returns, by size.
Missing data are indicated by -99.99 or -999.

  Value Weighted Returns -- Monthly
,SMALL LoINV,ME1 INV2,ME2 INV1,ME2 INV2
196312,   0.2217, -99.99,  -0.0859,   0.0899
196401,   4.5368, -99.99,   2.3097,   2.2577

  Value Weighted Returns -- Annual
,SMALL LoINV,ME1 INV2,ME2 INV1,ME2 INV2
  1964,  23.1550,  19.4967,  17.8889,  23.3563

Copyright 2000 The authors
"""


@pytest.mark.parametrize("text", [WORLD_BANK_BULK, WORLD_BANK_API], ids=["bulk", "api"])
def test_world_bank(text):
    panel = read_panel(io.StringIO(text), row="Country Code", col="Indicator Code")
    assert list(panel.indexes["Country Code"]) == ["COL", "NA"]
    assert list(panel.indexes["time"]) == [1960, 1961]
    np.testing.assert_array_equal(panel[:, :, 0], [[10, np.nan], [11, 2.5]])


def test_without_arguments_the_error_lists_the_header():
    with pytest.raises(ValueError, match=r"columns 'Country Name'.*row= and col="):
        read_panel(io.StringIO(WORLD_BANK_BULK))


def test_sdmx():
    keys = {"time": "TIME_PERIOD", "row": "REF_AREA", "col": "MEASURE", "value": "OBS_VALUE"}
    with pytest.raises(ValueError, match=r"lines 3 and 4.*differ in 'UNIT_MEASURE'.*where="):
        read_panel(io.StringIO(SDMX), **keys)
    assert list(read_panel(io.StringIO(SDMX), **keys, where={"UNIT_MEASURE": "PS"})[:, 0, 0]) == [10, 20]
    both = read_panel(io.StringIO(SDMX), **keys | {"col": ["MEASURE", "UNIT_MEASURE"]})
    assert list(both.indexes["MEASURE_UNIT_MEASURE"]) == ["EMP / PS", "EMP / PT"]
    with pytest.raises(ValueError, match=r"asks for 'ps'.*only 'PS', 'PT'"):
        read_panel(io.StringIO(SDMX), **keys, where={"UNIT_MEASURE": "ps"})


def test_eurostat():
    panel = read_panel(io.StringIO(EUROSTAT), row="geo", col="nace", where={"resid": "DOM"})
    assert panel.indexes["time"][0] == pd.Period("1990-01")
    np.testing.assert_array_equal(panel[:, :, 0], [[np.nan, 3.5], [12, np.nan]])


def test_french():
    with pytest.raises(ValueError, match=r"table=.*1: 'Value Weighted Returns -- Annual' \(line 10\)"):
        read_panel(io.StringIO(FRENCH), split=" ")
    with pytest.warns(UserWarning, match=r"'SMALL LoINV' share no row.*rename="):
        read_panel(io.StringIO(FRENCH), split=" ", table=1)
    options = {"split": " ", "table": "monthly", "rename": {"SMALL": "ME1", "LoINV": "INV1"}}
    with pytest.warns(UserWarning, match=r"na_values=\[-99.99\]"):
        read_panel(io.StringIO(FRENCH), **options)
    panel = read_panel(io.StringIO(FRENCH), **options, na_values=[-99.99, -999])
    assert list(panel.indexes["time"].astype(str)) == ["1963-12", "1964-01"]
    np.testing.assert_array_equal(panel[1], [[4.5368, np.nan], [2.3097, 2.2577]])
