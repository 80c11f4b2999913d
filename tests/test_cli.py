import inspect
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesmf as bmf
from bayesmf.auto import innovations
from bayesmf.backtesting import Backtest
from bayesmf.cli import commands, main, options
from bayesmf.cli.parsing import parser
from bayesmf.cli.wording import in_option_terms

pytestmark = pytest.mark.usefixtures("few_starts")

KEYS = ["--time", "month", "--row", "shop", "--col", "=item", "--value", "sales"]
QUICK = ["--factors", "2,2", "--trends", "1,1", "--noise-lags", "1", "--method", "em", "--draws", "20"]
COMMAND = ["forecast", "sales.csv", *KEYS, "--horizon", "2", "--out", "out"]
PNG = b"\x89PNG"


def simulated():
    return bmf.simulate((26, 4, 3), factors=(1, 1), missing=0.1, seed=1).y[:24]


@pytest.fixture(autouse=True)
def _sales_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    months = pd.period_range("2020-01", periods=24, freq="M")
    y = simulated().assign_coords(time=months, row=["=1+1", "+x", "-y", "@東京"], col=[-1, 0, 1])
    y.rename(time="month", row="shop", col="=item").to_series().rename("sales").to_csv("sales.csv")


def status_of(arguments):
    try:
        return main(arguments)
    except SystemExit as stop:
        return stop.code


def test_forecast_writes_the_table_the_chart_and_the_fit(capsys):
    assert main([*COMMAND, *QUICK, "--seed", "4"]) == 0
    out, err = capsys.readouterr()
    assert "24 month × 4 shop" in out
    assert all(line.startswith("bayesmf: warning: ") for line in err.splitlines())
    assert err.count("font lacks") <= 1
    assert Path("out/forecast.png").read_bytes().startswith(PNG)

    table, fit = pd.read_csv("out/forecast.csv"), bmf.load("out/fit.nc")
    assert (fit.model.ranks, fit.method, fit._settings.seed) == (
        {"trends": (1, 1), "factors": (2, 2)},
        "em",
        4,
    )
    np.testing.assert_allclose(table.iloc[:, 3:], fit.forecast(2).to_frame(), rtol=1e-12)
    assert list(table["month"].unique()) == ["2022-01", "2022-02"]
    assert list(table["shop"].unique()) == ["'=1+1", "'+x", "'-y", "'@東京"]
    assert list(table["'=item"].unique()) == [-1, 0, 1]


def test_monthly_and_quarterly_files_give_the_published_quantity():
    sales = pd.read_csv("sales.csv")
    sales[(sales["=item"] < 1) & (sales["month"] < "2021-12")].to_csv("sales.csv", index=False)
    quarters = pd.date_range("2020-01", periods=7, freq="QS")
    sums = 300 + bmf.simulate((21, 2, 2), factors=(1, 1), seed=2).y.values.reshape(7, 3, 4).sum(1)
    frame = pd.DataFrame(sums, quarters, sales["shop"].unique()).rename_axis(index="quarter", columns="shop")
    frame.stack().iloc[:-1].to_frame("sales").assign(**{"=item": 1}).to_csv("totals.csv")
    extra = "--time quarter --aggregation 1=sum:3 --transform 1=log --draws 20 --warmup 20 --chains 1"
    assert main([*COMMAND[:2], "totals.csv", *COMMAND[2:], *QUICK[:6], *extra.split()]) == 0

    published, monthly = pd.read_csv("out/published.csv"), pd.read_csv("out/forecast.csv")
    # One shop's third quarter is late, and the horizon ends in the first month of a quarter.
    assert list(published["month"]) == ["2021-09", *["2021-12"] * 4, *["2022-03"] * 4]
    assert set(published["'=item"]) == {1}
    assert (published["std"] > 0).all()
    np.testing.assert_allclose(published["50%"], 300, rtol=0.2)
    np.testing.assert_allclose(monthly["50%"][monthly["'=item"] == 1], 100, rtol=0.2)


@pytest.fixture
def quick_default(monkeypatch):
    """Options for a short default fit, whose forecast's many charts are not drawn."""
    write_chart = commands.write_chart
    monkeypatch.setattr(
        commands, "write_chart", lambda plot, path: path.stem == "forecast" or write_chart(plot, path)
    )
    monkeypatch.setattr(innovations, "MOST_SETTINGS", innovations.FEWEST_SETTINGS)
    return ["--draws", "20", "--warmup", "20", "--chains", "1"]


def test_totals_of_counts(quick_default):
    sales = pd.read_csv("sales.csv")
    sales["sales"] = np.where(sales["sales"].isna(), np.nan, np.random.default_rng(0).poisson(4, len(sales)))
    groups = [f"--group={shop}={group}" for shop, group in (("+x", "A"), ("-y", "A"), ("@東京", "B"))]
    sales[sales["shop"] != "=1+1"].to_csv("sales.csv", index=False)
    extra = "--transform count --totals col --resample 13 --pct-change 1"
    assert main([*COMMAND, *quick_default, *groups, *extra.split()]) == 0
    paths = bmf.load("out/fit.nc").impute(2).draws().to_numpy()
    assert (paths % 1 == 0).all()
    table = pd.read_csv("out/totals.csv")
    assert table.iloc[:, :3].values.tolist() == [["2021-02", "A", "total"], ["2021-02", "B", "total"]]
    growth = paths[:, 13:, :2].sum((1, 2, 3)) / paths[:, :13, :2].sum((1, 2, 3)) - 1
    assert table.loc[0, "mean"] == pytest.approx(growth.mean())
    assert Path("out/totals.png").read_bytes().startswith(PNG)


def test_anomalies_are_listed(quick_default):
    sales = pd.read_csv("sales.csv")
    sales.loc[(sales["month"] == "2021-03") & (sales["shop"] == "+x") & (sales["=item"] == 0), "sales"] = 500
    sales.to_csv("sales.csv", index=False)
    assert main([*COMMAND, *quick_default, "--anomalies"]) == 0
    table = pd.read_csv("out/anomalies.csv")
    assert len(table) == len(bmf.load("out/fit.nc").anomalies())
    assert table.loc[0, ["month", "shop", "'=item"]].tolist() == ["2021-03", "'+x", 0]


@pytest.mark.parametrize(
    ("extra", "expected"),
    [
        ("--transform LOG", {"transform": "log"}),
        ("--transform log --transform none", {"transform": None}),
        (
            "--transform GDP=log --transform a=b=logit:-1:100",
            {"transform": {"GDP": "log", "a=b": ("logit", -1, 100)}},
        ),
        ("--transform 7=none --transform log1p", {"transform": {"GDP": "log1p", "7": None}}),
        ("--aggregation GDP=sum:3", {"aggregation": {"GDP": ("sum", 3)}}),
    ],
)
def test_choices_by_column(extra, expected):
    arguments = parser().parse_args([*COMMAND, *extra.split()])
    assert options.given(arguments, options.MODEL, ["GDP", 7]) == expected


def test_backtest_passes_its_options_and_writes_the_scores(capsys, monkeypatch):
    lines = pd.MultiIndex.from_product([["model", "naive"], [0, 1]], names=["forecaster", "horizon"])
    scores = pd.DataFrame(0.75, lines, ["relative_rmse", "mase", "relative_crps", "coverage"])
    signature, calls = inspect.signature(bmf.backtest), []

    def backtest(*arguments, **keywords):
        calls.append(signature.bind(*arguments, **keywords).arguments)
        return Backtest(scores, None, None, pd.Series([1.0]))

    monkeypatch.setattr(commands, "backtest", backtest)
    extra = (
        "--delays 0=2 --delays 1 --origins 18,20 --step 2 --method em --lags 2 --season 4,12.5 --no-intercept"
        " --totals row"
    )
    assert main(["backtest", *COMMAND[1:], *extra.split()]) == 0
    (call,) = calls
    assert call["totals"] == {"shop": None}
    assert call["delays"] == {"-1": 1, "0": 2, "1": 1}
    assert (call["origins"], call["step"], call["horizon"], call["method"]) == ([18, 20], 2, 2, "em")
    assert (call["y"].shape, call["model"].lags) == ((24, 4, 3), 2)
    assert (call["model"].season, call["model"].intercept) == ((4, 12.5), False)
    pd.testing.assert_frame_equal(pd.read_csv("out/scores.csv", index_col=[0, 1]), scores)
    assert Path("out/scores.png").read_bytes().startswith(PNG)
    assert "0.75" in capsys.readouterr().out


@pytest.mark.parametrize("extra", ["--method em", "--warmup 20"])
def test_demo(extra, capsys, monkeypatch):
    # The other tests' panel stands in for the real one, so that nothing more is compiled.
    part = np.exp(simulated()).assign_coords(row=["USA", "JPN", "DEU", "FRA"], col=["rgdpna", "emp", "labsh"])
    monkeypatch.setattr(bmf.datasets, "penn_world_table", lambda: part)
    assert main(["demo", *extra.split(), "--draws", "20"]) == 0
    out = capsys.readouterr().out
    assert "transform='log'" in out
    assert "the factors' loadings" in out
    assert Path("bayesmf-demo.png").read_bytes().startswith(PNG)


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ([], 2, "required"),
        (COMMAND[:-2], 2, "required: --out"),
        ([*COMMAND, "--factors", "2"], 2, "'2' is not a pair of ranks"),
        ([*COMMAND, "--where", "shop"], 2, "joined by ="),
        ([*COMMAND, "--horizon", "1000000000"], 1, "horizon must be a whole number from 1 to"),
        ([*COMMAND, "--horizon", "0"], 1, "--horizon must be a whole number"),
        (["forecast", "absent.csv", *COMMAND[2:]], 1, "absent.csv"),
        ([*COMMAND, "--row", "region"], 1, "region"),
        ([*COMMAND, "--factors", "9,1"], 1, "--factors 9,1 exceeds"),
        ([*COMMAND, "--transform", "log"], 1, "--transform 'log' needs positive values"),
        ([*COMMAND, "--transform", "0=logit:5"], 2, "is not a transform such as"),
        ([*COMMAND, "--transform", "0=log", "--transform", "0=none"], 1, "given twice for '0'"),
        ([*COMMAND, "--aggregation", "0=sum"], 2, "such as gdp=sum:3"),
        ([*COMMAND, "--aggregation", "gdp=sum:3"], 1, "names 'gdp'"),
        ([*COMMAND[:2], "absent.csv", *COMMAND[2:]], 1, "absent.csv"),
        ([*COMMAND, "--totals", "region"], 1, "--totals takes the dimensions 'shop', '=item'"),
        ([*COMMAND, "--group", "+x=A"], 1, "--group has no group for '=1+1', '-y'"),
        ([*COMMAND, "--group", "+x=A", "--totals", "shop"], 1, "both apply to the rows"),
        ([*COMMAND, "--resample", "Y"], 1, "--resample by 'Y' keeps only whole periods"),
        ([*COMMAND, "--pct-change", "0"], 1, "--pct-change's number of periods"),
        ([*COMMAND, "--out", "sales.csv"], 1, "sales.csv is a file"),
        (["backtest", *COMMAND[1:], "--origins", "2", "--delays", "gdp=2"], 1, "names 'gdp'"),
        (["backtest", *COMMAND[1:], "--delays", "0=x"], 2, "not a delay such as gdp=2"),
        ([*COMMAND, "--split-pattern", "(a"], 2, "with two groups"),
        (["demo", "--out", "chart.txt"], 1, "must end in .png"),
    ],
)
def test_an_error_is_one_line_and_nothing_is_written(arguments, status, message, capsys):
    assert status_of(arguments) == status
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("bayesmf: error: ")
    assert message in line
    assert os.listdir() == ["sales.csv"]


def test_the_data_are_never_overwritten(capsys):
    Path("sales.csv").rename("forecast.csv")
    assert main(["forecast", "forecast.csv", *COMMAND[2:], "--out", "."]) == 1
    assert "would overwrite the data" in capsys.readouterr().err
    Path("sales.csv").write_bytes(Path("forecast.csv").read_bytes())
    assert main([*COMMAND[:2], "forecast.csv", *COMMAND[2:], "--out", "."]) == 1
    assert "would overwrite the data" in capsys.readouterr().err


def test_a_warning_is_one_line_from_a_real_process():
    Path("sales.csv").write_text("month,shop,=item,sales\n2020-01,a,x,1\n2020-02,a,x,-\n")
    run = subprocess.run(
        [sys.executable, "-m", "bayesmf", *COMMAND], capture_output=True, text=True, check=False
    )
    warning, error = run.stderr.splitlines()
    assert warning.startswith("bayesmf: warning: The dash")
    assert "--na-values '-'" in warning
    assert error.startswith("bayesmf: error: ")
    assert run.returncode == 1


def test_options_become_the_librarys_arguments():
    extra = "--where a=1 --where a=2=3 --rename UK=GB --na-values -99.99 --no-dayfirst --table 0 --sep \\t"
    arguments = parser().parse_args([*COMMAND, *extra.split(), "--trends", "none"])
    assert options.given(arguments, options.MODEL) == {"trends": None}
    assert options.given(arguments, options.READER) == {
        **{"time": ["month"], "row": ["shop"], "col": ["=item"], "value": ["sales"]},
        **{"where": {"a": ["1", "2=3"]}, "rename": {"UK": "GB"}, "na_values": ["-99.99"]},
        **{"dayfirst": False, "table": 0, "sep": "\t"},
    }
    model = bmf.MatrixFactorModel
    for table, function in (
        (options.READER, bmf.read_panel),
        (options.MODEL, model),
        (options.FIT, model.fit),
        (options.BACKTEST | options.FIT, bmf.backtest),
    ):
        assert table.keys() - {"split_pattern"} <= inspect.signature(function).parameters.keys()


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        (
            "Pass dayfirst=True or dayfirst=False (or date_format=).",
            "Pass --dayfirst or --no-dayfirst (or --date-format).",
        ),
        ("pass rename={'gdp': 'GDP'}.", "pass --rename 'gdp'='GDP'."),
        ('transform=("logit", 0, 100) needs', "--transform logit:0:100 needs"),
        ("row='Shop' is not among the columns", "--row 'Shop' is not among the columns"),
        ("keep all with col=['a, b', \"c'd\"].", "keep all with --col 'a, b' --col \"c'd\"."),
        ("pass na_values=[-99.99] to as_panel or read_panel.", "pass --na-values -99.99."),
        ('method="em" cannot', "--method 'em' cannot"),
        ("The value at time=3, row='a' is inf", "The value at time=3, row='a' is inf"),
    ],
)
def test_messages_cite_options(message, expected):
    assert in_option_terms(message) == expected
