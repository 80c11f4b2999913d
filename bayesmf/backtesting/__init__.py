"""Rolling-origin evaluation of forecasts."""

from bayesmf.backtesting.rolling import backtest
from bayesmf.backtesting.scores import Backtest

__all__ = ["Backtest", "backtest"]
