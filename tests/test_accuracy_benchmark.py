"""The command behind the published scores, on simulated panels. Simple forecasters stand in for the peers."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from benchmarks import accuracy, panels, pretrained, scores

LEVELS = np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])


def walks(shape):
    return np.random.default_rng(0).standard_normal(shape).cumsum(0)


def write(folder, y, entry='frequency = "quarterly"'):
    labels = [range(1950, 1950 + len(y)), ["DE", "NA", "US"], ["a", "b"]]
    cells = pd.Series(
        y.ravel(), pd.MultiIndex.from_product(labels, names=["time", "row", "col"]), name="value"
    )
    cells.dropna()[::-1].to_csv(folder / "walks.csv.gz")
    (folder / "panels.toml").write_text(f"[walks]\n{entry}")


def last_value(panel):
    """The true model of `walks`."""
    mean = np.broadcast_to(panel.pasts[:, -1:], panel.outcomes.shape)
    sd = np.broadcast_to(np.arange(1, panel.horizon + 1)[:, None, None] ** 0.5, mean.shape)
    return {"mean": mean, "sd": sd, "nowcast": mean[:, 0]}


def test_a_panel_is_read_whole_and_its_windows_stop_before_their_outcomes(tmp_path):
    y = walks((330, 3, 2))
    y[5, 1, 0] = np.nan
    write(tmp_path, np.dstack([y[..., 0], np.exp(y[..., 1])]), 'frequency = "quarterly"\nlog_columns = ["b"]')
    (panel,) = panels.read(tmp_path)
    np.testing.assert_allclose(panel.y, y, atol=1e-12)
    for origin, end in enumerate([311, 314, 317, 320, 323, 326]):
        np.testing.assert_array_equal(panel.pasts[origin], panel.y[end - 300 : end])
        np.testing.assert_array_equal(panel.outcomes[origin], panel.y[end : end + 4])
        np.testing.assert_array_equal(panel.news[origin, :, origin % 2], panel.y[end, :, origin % 2])
        assert np.isnan(panel.news[origin, :, 1 - origin % 2]).all()


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ('frequency = "hourly"', "Give one of annual"),
        ('frequency = "annual"\ntransform = "sqrt"', "Give 'log' or 'count'"),
        ('frequency = "annual"\ntransform = "log"', "zero or less"),
        ('frequency = "annual"\nlog_columns = ["c"]', "no columns"),
        ('frequency = "daily"', "needs 4 more periods"),
    ],
)
def test_a_bad_entry_is_refused(tmp_path, entry, message):
    write(tmp_path, walks((30, 3, 2)), entry)
    with pytest.raises(ValueError, match=message):
        panels.read(tmp_path)


def test_one_forecast_scores_alike_in_its_three_forms():
    panel = panels.Panel("walks", walks((80, 6, 5)), "quarterly")
    peer = last_value(panel)
    noise = np.random.default_rng(1).standard_normal((4000, *panel.outcomes.shape))
    quantiles = peer["mean"] + np.multiply.outer(norm.ppf(LEVELS), peer["sd"])
    exact = scores.score(panel, peer, peer)
    by_quantiles = scores.score(panel, peer | {"levels": LEVELS, "quantiles": quantiles}, peer)
    by_draws = scores.score(panel, peer | {"draws": peer["mean"] + peer["sd"] * noise}, peer)
    assert by_quantiles == pytest.approx(exact, abs=1e-3)
    assert {key: by_draws[key] for key in exact} == pytest.approx(exact, abs=0.02)


def test_ratios_are_geometric_means_and_a_nowcast_earns_nothing_for_what_it_knew():
    panel = panels.Panel("walks", walks((80, 2, 2)), "quarterly")
    peer, outcomes = last_value(panel), panel.outcomes
    mean = outcomes + (peer["mean"] - outcomes) * np.array([[2.0], [0.72]])
    found = scores.score(
        panel, peer | {"mean": mean, "nowcast": np.where(panel.early, 1e6, mean[:, 0])}, peer
    )
    assert [found["rmse"], found["nowcast"]] == pytest.approx([1.2, 1.2])


def test_sums_show_a_correlation_that_the_draws_lack():
    rng, shape = np.random.default_rng(0), (80, 30, 25)
    panel = panels.Panel("rows", np.broadcast_to(rng.standard_normal((*shape[:2], 1)), shape), "quarterly")
    draws = rng.standard_normal((200, *panel.outcomes.shape))
    found = scores.score(panel, last_value(panel) | {"draws": draws}, last_value(panel))
    # A row's sum has five times the sd that the draws give it. The limit is four standard errors.
    assert found["row sums"] == pytest.approx(2 * norm.cdf(norm.ppf(0.95) / 5) - 1, abs=0.065)
    assert found["column sums"] > 0.65


def test_the_network_gets_each_series_and_its_answers_return_to_their_cells(monkeypatch):
    def predict(tasks, horizon):
        (task,) = tasks
        changes = [new[0] - task["past_covariates"][k][-1] for k, new in task["future_covariates"].items()]
        mean = task["target"][:, -1] + (np.mean(changes) if changes else 0)
        return [mean[:, None, None] + np.outer(norm.ppf(LEVELS), np.arange(1, horizon + 1) ** 0.5)]

    monkeypatch.setattr(pretrained, "pipeline", lambda: SimpleNamespace(quantiles=LEVELS, predict=predict))
    monkeypatch.setattr(pretrained, "LARGEST_GROUP", 8)
    panel = panels.Panel("one walk", walks((80, 1, 1)) + np.arange(20).reshape(5, 4), "quarterly")
    found = scores.score(panel, own := pretrained.forecast(panel), last_value(panel))
    assert [found["rmse"], found["crps"]] == pytest.approx([1, 1], abs=1e-3)
    np.testing.assert_allclose(own["nowcast"], np.where(panel.early, np.nan, panel.outcomes[:, 0]), atol=1e-9)


@pytest.mark.usefixtures("few_settings")
def test_the_command_scores_the_model_and_reuses_only_forecasts_of_the_same_data(
    tmp_path, monkeypatch, capsys
):
    y = walks((60, 1, 1)) + 0.2 * np.random.default_rng(1).standard_normal((60, 3, 2)).cumsum(0)
    write(tmp_path, y)
    (panel,) = panels.read(tmp_path)
    accuracy.stored(tmp_path / accuracy.PEER / "walks.npz", panel, last_value)
    monkeypatch.setattr(accuracy, "SAMPLING", accuracy.SAMPLING | {"chains": 1, "draws": 30, "warmup": 10})
    arguments = [str(tmp_path), "--results", str(tmp_path), "--forecasters", "bayesmf"]
    accuracy.main(arguments)
    printed = capsys.readouterr().out
    rmse, _, nowcast, *_ = map(float, printed.splitlines()[-1].split()[1:])
    assert 0.7 < rmse < 1.4  # the peer is the true model
    assert nowcast < 0.6  # but its nowcast ignores the common walk

    monkeypatch.delattr(accuracy, "forecast")
    accuracy.main(arguments)
    assert capsys.readouterr().out == printed
    write(tmp_path, y + 1)
    with pytest.raises(ValueError, match="other data"):
        accuracy.main(arguments)
