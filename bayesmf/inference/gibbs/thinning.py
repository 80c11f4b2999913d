"""How many sweeps make a draw, judged by the draws so far."""

import math

import pandas as pd

from bayesmf.core.problem import Problem

# The effective sample size that is wanted, as a share of the draws: for forecasts, and for all else. The second
# keeps R-hat below its limit.
FORECAST_SHARE, OTHER_SHARE = 1 / 4, 1 / 40
# The smallest of many effective sizes is a noisy figure, and it is cheaper to overshoot than to judge twice.
MARGIN = 1.2
# Chains with fewer draws than this cannot be judged.
FEWEST_DRAWS = 100
# The sweeps must fit a budget that keeps a default fit to minutes.
MOST_THIN, BUDGET = 5, 5e6
# A sweep's work on a cell for each noise lag, where that for each state is 1.
LAG_COST = 3


def affordable(problem: Problem, states: int, draws: int) -> int:
    work = problem.y.size * (LAG_COST * (problem.noise_lags + 1) + states)
    return int(min(max(BUDGET // work, 1), MOST_THIN)) if draws >= FEWEST_DRAWS else 1


def wanted(thin: float, most: int, forecast_shares: pd.Series, other_shares: pd.Series) -> float:
    """From the effective sizes at ``thin``, as shares of the draws. It is ``thin`` if more sweeps are of no use."""
    forecasts, others = FORECAST_SHARE / forecast_shares.min(), OTHER_SHARE / other_shares.min()
    # Chains that sit in different modes would not meet within the budget. The fit warns of those.
    short = [factor for factor in (forecasts, others * (thin * others <= most)) if factor > 1]
    return min(math.ceil(10 * thin * MARGIN * max(short)) / 10, most) if short else thin
