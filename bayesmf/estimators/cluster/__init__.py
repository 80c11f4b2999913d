"""Distributed PCA on a Dask cluster. Only a call with a client imports this package, and so Dask."""

from bayesmf.estimators.cluster.runner import OnCluster

__all__ = ["OnCluster"]
