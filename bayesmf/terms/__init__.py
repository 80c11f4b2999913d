"""The terms of the model, each in a file or a folder of its own. docs/layout.md shows how to add one."""

from bayesmf.terms.base import MeanTerm, ScaleTerm, Term
from bayesmf.terms.blocks.term import BlockTerm, Factors, Shocks, Trends
from bayesmf.terms.correlation.term import ColCorrelation, RowCorrelation
from bayesmf.terms.drift.term import Drift
from bayesmf.terms.exog import Exog
from bayesmf.terms.intercept import Intercept
from bayesmf.terms.noise.term import Noise
from bayesmf.terms.season.term import Season
from bayesmf.terms.series_volatility import SeriesVolatility
from bayesmf.terms.student import StudentTails
from bayesmf.terms.volatility import Volatility

# In the order in which the model prints, regressors are laid out, pools are stacked and scales are drawn.
TERMS: list[type[Term]] = [
    Trends,
    Factors,
    Shocks,
    Intercept,
    Drift,
    Season,
    Exog,
    Noise,
    StudentTails,
    Volatility,
    SeriesVolatility,
    RowCorrelation,
    ColCorrelation,
]


def block_terms() -> dict[str, type[BlockTerm]]:
    return {term.name: term for term in TERMS if issubclass(term, BlockTerm)}


def mean_terms() -> dict[str, type[MeanTerm]]:
    return {term.name: term for term in TERMS if issubclass(term, MeanTerm)}


def scale_terms() -> dict[str, type[ScaleTerm]]:
    return {term.name: term for term in TERMS if issubclass(term, ScaleTerm)}
