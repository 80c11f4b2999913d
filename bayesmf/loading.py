"""Opening a saved fit."""

import os
from pathlib import Path

from bayesmf.cluster.gathering import gathered
from bayesmf.cluster.store import Store
from bayesmf.compatibility.formats import MIGRATIONS
from bayesmf.data.arguments import check_client
from bayesmf.factor_model import MatrixFactorModel
from bayesmf.fit import Fit, from_record
from bayesmf.results.storage import files
from bayesmf.runtime.parallel import Client


def load(path: str | os.PathLike[str], *, client: Client | None = None) -> Fit[MatrixFactorModel]:
    """Open the fit that `bayesmf.Fit.save` wrote. It forecasts and updates exactly as the original did.

    The folder of a split fit stays lazy if you give a Dask ``client``. Without one its blocks are put together in
    this process, if they fit, and its predictions then have other random numbers.

    Examples
    --------
    >>> fit.save("fit.nc")
    >>> bmf.load("fit.nc").forecast(2).mean().equals(fit.forecast(2).mean())
    True
    """
    check_client(client)
    if not Path(path).expanduser().is_dir():
        return from_record(files.read_record(path, MatrixFactorModel, MIGRATIONS))
    store = Store.open(path, MatrixFactorModel)
    if client is None:
        return from_record(gathered(store, "Open it on a cluster, with client=."))
    from bayesmf.cluster.fit import SplitFit  # it imports Dask

    return SplitFit(store, client)
