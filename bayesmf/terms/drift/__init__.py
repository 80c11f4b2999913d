"""Each series' slope in time."""
