"""The components that a model in the levels may have. docs/layout.md shows how to add one."""

from bayesmf.models.component import Component, MeanTerm
from bayesmf.models.components.autoregression import Noise
from bayesmf.models.components.blocks import BlockComponent, Factors, Shocks, Trends
from bayesmf.models.components.common_volatility import Volatility
from bayesmf.models.components.drift import Drift
from bayesmf.models.components.exog import Exog
from bayesmf.models.components.hyperpriors import Hyperpriors
from bayesmf.models.components.intercept import Intercept
from bayesmf.models.components.noise_correlation import ColCorrelation, RowCorrelation
from bayesmf.models.components.season import Season
from bayesmf.models.components.series_volatility import SeriesVolatility
from bayesmf.models.components.student import StudentTails
from bayesmf.models.parameters import Scale

# In the order in which the model prints, regressors are laid out, pools are stacked and scales are drawn.
COMPONENTS: list[type[Component]] = [
    Trends,
    Factors,
    Shocks,
    Intercept,
    Drift,
    Season,
    Exog,
    Noise,
    Hyperpriors,
    StudentTails,
    Volatility,
    SeriesVolatility,
    RowCorrelation,
    ColCorrelation,
]


def block_components() -> dict[str, type[BlockComponent]]:
    return {term.name: term for term in COMPONENTS if issubclass(term, BlockComponent)}


def mean_terms() -> dict[str, type[MeanTerm]]:
    return {term.name: term for term in COMPONENTS if issubclass(term, MeanTerm)}


def scale_components() -> dict[str, type[Scale]]:
    return {term.name: term for term in COMPONENTS if issubclass(term, Scale)}
