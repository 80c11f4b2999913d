"""Each series' own noise, a stationary autoregression."""
