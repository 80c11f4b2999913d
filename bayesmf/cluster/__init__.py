"""The default model on a panel that is split over workers. Only `store` and `gathering` do without Dask."""
