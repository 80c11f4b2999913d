"""Real data that come with the package."""

from importlib import resources

import pandas as pd
import xarray as xr

from bayesmf.data import as_panel

__all__ = ["penn_world_table"]


def penn_world_table() -> xr.DataArray:
    """Load nine macroeconomic variables of 22 countries from 1950 to 2019.

    The result is a panel over (year, country, variable). The values are in levels and all positive, so model them
    with ``transform="log"``. A few series start late. Countries are labelled by ISO code, and the variables are:

    - ``avh``: average annual hours worked by persons engaged
    - ``emp``: persons engaged, in millions
    - ``hc``: index of human capital per person
    - ``labsh``: share of labour compensation in GDP
    - ``pop``: population, in millions
    - ``rgdpe``, ``rgdpo``: expenditure-side and output-side real GDP at chained PPPs, in millions of 2017 USD
    - ``rgdpna``: real GDP at constant national prices, in millions of 2017 USD
    - ``rnna``: capital stock at constant national prices, in millions of 2017 USD

    This is an extract of the Penn World Table 10.0 by Robert C. Feenstra, Robert Inklaar and Marcel P. Timmer
    (https://www.rug.nl/ggdc/), licensed under CC BY 4.0 (https://creativecommons.org/licenses/by/4.0/).

    Examples
    --------
    >>> y = bmf.datasets.penn_world_table()
    >>> y.dims, y.shape
    (('year', 'country', 'variable'), (70, 22, 9))
    >>> round(float(y.sel(year=2019, country="USA", variable="pop")))
    329
    """
    with (resources.files("bayesmf.data") / "bundled" / "penn_world_table.csv").open("rb") as file:
        frame = pd.read_csv(file)
    panel = as_panel(frame, time="year", row="country", col="variable").rename("penn_world_table")
    return panel.assign_attrs(
        source="Penn World Table 10.0 (extract), https://www.rug.nl/ggdc/",
        credit="Robert C. Feenstra, Robert Inklaar and Marcel P. Timmer",
        license="CC BY 4.0, https://creativecommons.org/licenses/by/4.0/",
    )
