"""Cross-tabulations and other headers of statistical offices, as text and as workbooks. The numbers are invented."""

import io

import numpy as np
import pytest

from bayesmf.data import align_panel, as_panel, read_panel
from tests.data.test_read_layouts import as_workbook, labels, read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TITLE = "Dataset:,Made up,,,,,\nLast updated:,01/02/2024,,,,,\n\nUnit of measure,,Tonnes,,,,\n\n"
LEGEND = "\nSpecial value,,,,,,\n:,not available,,,,,\nFlags:,,,,,,\np,provisional,,,,,\n"
YEARS, VALUES = ["2016", "2017", "2018"], [[1.5, 4], [2.5, np.nan], [3.5, 6]]
# Each has the rows Malta and Spain.
ONE_COLUMN = {
    "flags after": TITLE
    + "TIME,2016,,2017,,2018,\nGEO,,,,,,\nMalta,1.5,,2.5,b,3.5,p\nSpain,4,,:,c,6,\n"
    + LEGEND,
    "no flags": "TIME,2016,2017,2018\nGEO\nMalta,1.5,2.5,3.5\nSpain,4,:,6\n",
    "codes too": "TIME,TIME,2016,2017,2018\nCode,GEO,,,\nMT,Malta,1.5,2.5,3.5\nES,Spain,4,:,6\n",
    "name twice": "GEO,2016,2017,2018\nGEO,,,\nMalta,1.5,2.5,3.5\nSpain,4,,6\n",
    "name repeated": "Time,Time,2016,2017,2018\nGEO,GEO,,,\nMalta,,1.5,2.5,3.5\nSpain,E,4,,6\n",
    "labels repeated": "GEO,GEO,2016,2017,2018\nMalta,Malta,1.5,2.5,3.5\nSpain,Spain,4,,6\n",
    "flags before": ",Made up,,,,,\n\n,Time period,Time period,2016,2017,2018,\n,GEO,,,,,\n"
    ",Malta,,1.5,2.5,,3.5\n,Spain,,4,,E,6\n\n,© Nobody,© Nobody,© Nobody,© Nobody,Terms,Terms\n",
    "periods twice": "Time,2016,2016,2017,2017,2018,2018\nGEO,,,,,,\nMalta,,1.5,P,2.5,,3.5\nSpain,,4,,,E,6\n",
    "times down the side": TITLE
    + "GEO,Malta,Spain,,,,\nTIME,,,,,,\n2016,1.5,4,,,,\n2017,2.5,:,,,,\n2018,3.5,6,,,,\n",
}
# Each has the columns M and F too, and F is ten times M.
TWO_COLUMNS = {
    "down the side": "TIME,TIME,2016,2017\nGEO,Sex,,\nMalta,M,1,2\nMalta,F,10,20\nSpain,M,3,4\nSpain,F,30,40\n",
    "under the periods": "TIME,2016,,2016,,2017,,2017,\nSex,M,,F,,M,,F,\nGEO,,,,,,,,\n"
    "Malta,1,p,10,,2,,20,\nSpain,3,,30,,4,,40,e\n",
    "merged periods": "TIME,2016,,2017,\nSex,M,F,M,F\nGEO,,,,\nMalta,1,10,2,20\nSpain,3,30,4,40\n",
    "above the periods": "Sex,M,,F,\nTIME,2016,2017,2016,2017\nGEO,,,,\nMalta,1,2,10,20\nSpain,3,4,30,40\n",
    "in sections": "Time period,2016,2017\nGEO,,\nSex: M,,\nMalta,1,2\nSpain,3,4\nSex: F,Sex: F,Sex: F\n"
    "Malta,10,20\nSpain,30,40\n",
}


@pytest.mark.parametrize("opened", [io.StringIO, as_workbook])
@pytest.mark.parametrize("name", ONE_COLUMN)
def test_names_on_lines_of_their_own(name, opened):
    panel = read_panel(opened(ONE_COLUMN[name]), row="GEO")
    assert labels(panel) == [YEARS, ["Malta", "Spain"], ["value"]]
    np.testing.assert_array_equal(panel[:, :, 0], VALUES)


@pytest.mark.parametrize("opened", [io.StringIO, as_workbook])
@pytest.mark.parametrize("name", TWO_COLUMNS)
def test_a_third_dimension(name, opened):
    panel = read_panel(opened(TWO_COLUMNS[name]), row="GEO", col="Sex")
    assert labels(panel) == [YEARS[:2], ["Malta", "Spain"], ["M", "F"]]
    np.testing.assert_array_equal(panel, np.multiply.outer([[1, 3], [2, 4]], [1, 10]))
    np.testing.assert_array_equal(
        read(TWO_COLUMNS[name], row="Sex", col="GEO"), panel.transpose(..., "Sex", "GEO")
    )
    with pytest.raises(ValueError, match=r"duplicate.*'Sex'|Column 3.*not headed by a time"):
        read(TWO_COLUMNS[name], row="GEO")


def test_series_above_the_name_of_the_time():
    text = "GEO,Malta,,Spain,\nTIME,,,,\n2016,1.5,p,4,e\n2017,2.5,,:,\n2018,3.5,,6,\n"
    for options in ({}, {"time": "TIME"}, {"col": "GEO"}):
        with pytest.warns(UserWarning, match="Left out.*'column 3', 'column 5'"):
            np.testing.assert_array_equal(read(text, **options)[:, 0], VALUES)


def test_what_only_looks_like_these_layouts():
    assert labels(read("GEO,2016,2017\nMalta,1,2\nSpain,3,4\nGeo,,\nItaly,5,6\n", row="GEO"))[1][2] == "Geo"
    with pytest.warns(UserWarning, match="Column 4.*left out"):
        assert read_panel(as_workbook("GEO,2016,2017,\nMalta,1,,9\n"), row="GEO").sum() == 1
    for text in ("GEO,2016,,2017,\nMalta,1,,2,500\n", "GEO,2016,2017,\nMalta,1,500,2\n"):
        with pytest.raises(ValueError, match="Line 2 has more cells"):
            read(text, row="GEO")


@pytest.mark.parametrize(
    "spelling",
    ["{y}-T{q}", "{y}T{q}", "T{q} {y}", "T{q}-{y}", "{q}T{y}", "{y}T{r}", "{q}º trimestre {y}", "{q}e trimestre {y}",
     "{q}.º Trimestre de {y}", "{r} trim. {y}", "Trimestrul {r} {y}", "{y} {q}. Quartal"],
)  # fmt: skip
def test_quarters_in_other_languages(spelling):
    names = [
        spelling.format(y=y, q=q, r=r) for y, q, r in [(2017, 3, "III"), (2017, 4, "IV"), (2018, 1, "I")]
    ]
    down = read("Période;a\n" + "".join(f"{name};1\n" for name in names))
    across = read(f"GEO;{';'.join(names)}\nMalta;1;2;3\n", row="GEO")
    assert labels(down)[0] == labels(across)[0] == ["2017Q3", "2017Q4", "2018Q1"]


@pytest.mark.parametrize("name", ["VALUE", "value", "Time", "Row"])
def test_a_dimension_with_the_name_of_a_role(name):
    wide = f"area,{name},Value,2016,2017\nX,N,Nominal,1,2\nX,R,Real,3,4\n"
    long = f"year,area,{name},obs\n2016,X,N,1\n2017,X,N,2\n2016,X,R,3\n2017,X,R,4\n"
    for panel in (read(wide, row="area", col=name), read(long, time="year", row="area", col=name)):
        assert (panel.dims[2], panel[:, 0].values.tolist()) == (name, [[1, 3], [2, 4]])


@pytest.mark.parametrize(
    "text",
    [
        "GEO,2016,201601,201602\nMalta,9,1,2\n",
        "GEO,2016,2016.01,2016.02\nMalta,9,1,2\n",
        "GEO,2016,2016-01-01,2016-02-01\nMalta,9,1,2\n",
        "GEO,2016,Jan,Feb\nMalta,9,1,2\n",
        "GEO,2016,,\n,Annual,Jan,Feb\nMalta,9,1,2\n",
        "FREQ,GEO,2016,2016-01,2016-02\nA,Malta,9,,\nM,Malta,,1,2\n",
    ],
)
def test_a_header_of_years_and_months(text):
    months, years = (read(text, row="GEO", frequency=own) for own in ("month", "year"))
    assert ([own[:7] for own in labels(months)[0]], months.sum()) == (["2016-01", "2016-02"], 3)
    assert (labels(years)[0], years.sum()) == (["2016"], 9)


@pytest.mark.parametrize("spelling", ["d_{}", "Day {}", "week{}", "t{}"])
def test_numbered_periods(spelling):
    names = [spelling.format(k) for k in (9, 10, 11, 12)]
    panel = read(f"id,shop,item,{','.join(names[:3])}\na1,A,tea,1,2,3\n", row="shop", col="item")
    assert (list(panel.indexes["time"]), list(panel[:, 0, 0])) == ([9, 10, 11], [1, 2, 3])
    later = panel[:1].assign_coords(time=names[3:])
    assert list(as_panel(later).indexes["time"]) == [12]
    assert align_panel(later, panel)[3] == 1


def test_numbered_variables_are_no_periods():
    assert labels(read("year,shop,d_1,d_2\n2016,A,1,2\n", time="year", row="shop"))[2] == ["d_1", "d_2"]
    with pytest.raises(ValueError, match="No column is headed by a time") as caught:
        read("shop,item,x1,x2\nA,tea,1,2\n", row="shop", col="item")
    assert "row=" not in str(caught.value)
