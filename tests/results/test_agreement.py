"""Chains agree on the forecasts only if they agree on the spreads too."""

import numpy as np

from bayesmf.fit import from_record
from bayesmf.results import next_periods
from bayesmf.results.diagnostics import disagreement


def test_the_spread_is_that_of_the_forecast_at_known_states(point_fit):
    record = point_fit._record
    fixed = record.with_draws(
        record.draws._replace(path=np.broadcast_to(record.draws.path[0], record.draws.path.shape))
    )
    complete = ~np.isnan(record.y[-1].to_numpy())
    ratio = from_record(fixed).forecast(1).std()[0].to_numpy() / next_periods.sds(fixed)[0, 0, 0].to_numpy()
    assert np.abs(ratio[complete] - 1).max() < 4 / np.sqrt(2 * 4000)


def test_a_chain_with_wider_noise_is_a_disagreement_on_forecasts(fit):
    parameters, path = fit._record.draws
    wider = parameters.log_noise_scale + (np.arange(len(path)) < 1000)[:, None, None]
    apart = from_record(
        fit._record.with_draws(
            fit._record.draws._replace(parameters=parameters._replace(log_noise_scale=wider))
        )
    )
    assert apart.diagnostics.loc["forecast_mean", "max_rhat"] < 1.01
    assert "The forecasts differ between chains" in disagreement(apart.diagnostics)


def test_a_disagreement_that_no_forecast_feels_is_told_apart(fit):
    parameters, path = fit._record.draws
    first_chain = (np.arange(len(path)) < 1000)[:, None, None]
    spreads = {name: own + first_chain * 3 for name, own in parameters.log_spreads.items()}
    draws = fit._record.draws._replace(parameters=parameters._replace(log_spreads=spreads))
    message = disagreement(from_record(fit._record.with_draws(draws)).diagnostics)
    assert "disagree on pooling_spread" in message
    assert "agree on the forecasts, means and spreads alike" in message
