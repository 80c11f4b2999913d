"""A block adds ``R X[t] C'`` to the panel, where X, or for trends its increment, is a matrix autoregression."""

from typing import ClassVar

import numpy as np

from bayesmf.core.parameters import BlockParameters, is_integrated, kron, spectral_radius
from bayesmf.core.problem import Hyperparameters
from bayesmf.core.specification import Specification
from bayesmf.terms.base import Description, Sites, SiteSource, Term
from bayesmf.terms.blocks.coordinates import block_from_sites, sites_from_block
from bayesmf.terms.blocks.prior import block_priors


class BlockTerm(Term):
    """Its name is also the model's argument for its ranks. The paths of all blocks are drawn together."""

    symbol: ClassVar[str]
    summand: ClassVar[str]
    # The model's argument for its lags, if it can have any.
    lags_argument: ClassVar[str | None] = None

    def __init_subclass__(cls) -> None:
        cls.result_names = (cls.name, *(f"{cls.name}_{part}*" for part in ("row", "col", "lag")))

    @classmethod
    def describe(cls, model: Specification) -> Description | None:
        if (ranks := getattr(model, cls.name)) is None:
            return None
        priors, lags = model.priors, model.block_lags[cls.name]
        size = "ranks chosen from the data" if ranks == "auto" else f"{ranks[0]} × {ranks[1]}"
        moving = f"Δ{cls.symbol}" if is_integrated(cls.name) else cls.symbol
        earlier = [f"A{lag} {moving}[t-{lag}] B{lag}'" for lag in range(1, lags + 1)]
        earlier = earlier if lags < 3 else [earlier[0], "…", earlier[-1]]
        law = f"{moving}[t] = {' + '.join([*earlier, 'U[t]'])}" + (", stable" if lags else "")
        lines = {
            "loadings": f"Normal(anchor, {priors.loading_sd:g})",
            "A, B": f"Normal(0, {priors.transition_sd:g} / √lag), cut to the stable region",
            "scale of U": f"LogNormal(log {priors.innovation_scale:g}, {priors.innovation_log_sd:g})",
        }
        if not (cls.lags_argument and getattr(model, cls.lags_argument)):
            del lines["A, B"]
        return Description(cls.symbol, f"{cls.name}, {size}: {law}", lines, cls.summand)

    @classmethod
    def visit_sites(cls, site: SiteSource, prior: Hyperparameters) -> BlockParameters:
        directions = prior.directions[cls.name]
        values = {key: site(f"{cls.name}_{key}", law) for key, law in block_priors(prior, directions).items()}
        return block_from_sites(values, directions)

    @classmethod
    def to_sites(cls, block: BlockParameters, prior: Hyperparameters) -> Sites:
        own = sites_from_block(block, prior.directions[cls.name])
        return {f"{cls.name}_{key}": value for key, value in own.items()}

    @classmethod
    def continue_path(cls, block: BlockParameters, path: np.ndarray, periods: int) -> None:
        """Turn the white innovations that draws of its ``path`` hold after ``periods`` into values, in place."""
        (row, col), integrated = block, is_integrated(cls.name)
        path[:, periods:] = path[:, periods:] @ np.linalg.inv(kron(row.whitener, col.whitener)).mT
        transitions = kron(row.transition, col.transition)
        for time in range(periods, path.shape[1]):
            for lag in range(1, block.lags + 1):
                earlier = path[:, time - lag] - integrated * path[:, time - lag - 1]
                path[:, time] += (transitions[:, lag - 1] @ earlier[..., None])[..., 0]
            path[:, time] += integrated * path[:, time - 1]

    @classmethod
    def summary_lines(cls, block: BlockParameters) -> dict[str, np.ndarray]:
        """A number for each draw, by its title in the summary."""
        if not block.lags:
            return {}
        label = "trend increments" if is_integrated(cls.name) else cls.name
        roots = map(spectral_radius, block.row.transition, block.col.transition)
        return {f"{label}: largest root": np.array(list(roots))}


class Trends(BlockTerm):
    name, symbol, summand, lags_argument = "trends", "G", "R1 G[t] C1'", "trend_lags"


class Factors(BlockTerm):
    name, symbol, summand, lags_argument = "factors", "F", "R0 F[t] C0'", "lags"


class Shocks(BlockTerm):
    name, symbol, summand = "shocks", "W", "Rs W[t] Cs'"
