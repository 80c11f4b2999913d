"""The parameters and the path, in scaled units.

The state lists the blocks in alphabetical order, each matrix row by row; series are listed row by row too.
Draws are the same structures with one more leading axis.
"""

from abc import abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self, TypeVar

import numpy as np
from jax import Array
from jaxtyping import Float

from bayesmf.models.component import Component, Sites, SiteSource, Variables
from bayesmf.models.observations.scaling import NOISE_FLOOR
from bayesmf.models.pooling import Effects, Pools, update_pools
from bayesmf.models.problem import NOISE_PACF, NOISE_SCALE, SLOPES, Problem
from bayesmf.models.randomness import Randomness
from bayesmf.models.specification import Specification
from bayesmf.runtime.batches import AnyArray
from bayesmf.statespace.correlation import Normals
from bayesmf.statespace.linalg import array_library, kron
from bayesmf.statespace.system import System

LARGEST_PACF = 1 - 1e-9

OwnScale = TypeVar("OwnScale", bound="Scale")


class Side(NamedTuple):
    """The rows' or the columns' half of a block."""

    loadings: Float[AnyArray, "*draw label rank"]  # R or C
    transition: Float[AnyArray, "*draw lag rank rank"]  # A or B
    whitener: Float[AnyArray, "*draw rank rank"]  # W, lower triangular: W'W is the innovations' precision


class BlockParameters(NamedTuple):
    """Trends, factors or shocks. The row whitener has determinant 1."""

    row: Side
    col: Side

    @property
    def ranks(self) -> tuple[int, int]:
        return self.row.loadings.shape[-1], self.col.loadings.shape[-1]

    @property
    def lags(self) -> int:
        return self.row.transition.shape[-3]


Blocks = dict[str, BlockParameters]


class Window(NamedTuple):
    """Some periods and series of a problem."""

    problem: Problem
    periods: np.ndarray
    series: np.ndarray


@dataclass(frozen=True)
class Scale(Component):
    """A component that multiplies or mixes innovations, and given which the model is Gaussian.

    An instance holds its values in one state of a chain or, with a leading axis, in many draws. Each default changes
    nothing, so a scale defines only the members that concern it.
    """

    # The model's argument, and then the values of it that ask for the component.
    request: ClassVar[tuple[str, ...]]
    # The NumPyro site of each field.
    site_names: ClassVar[dict[str, str]]
    # The fields that are kept with the draws and have an entry for each period, along their first own axis.
    paths: ClassVar[tuple[str, ...]] = ()
    noise_floor: ClassVar[float] = NOISE_FLOOR
    # Whether it has unknowns in each period. Without any, the model is Gaussian given its parameters.
    has_states: ClassVar[bool] = True
    # Whether it is learnt by a cut: from the other components' draws, and with no bearing on them.
    is_cut: ClassVar[bool] = False

    @classmethod
    def is_in(cls, model: Specification) -> bool:
        return getattr(model, cls.request[0]) in cls.request[1:]

    @classmethod
    def covariates(
        cls, model: Specification, scaled: np.ndarray, periods: int, spans: np.ndarray | int = 1
    ) -> np.ndarray | None:
        """What it derives from the scaled panel (time, series), whose first ``periods`` the fit has learnt from.

        Each series is published once in ``spans`` periods.
        """
        return None

    @classmethod
    @abstractmethod
    def visit_sites(cls, site: SiteSource, problem: Problem) -> Self:
        """State the prior of each site, and gather the values that ``site`` gives."""

    def to_sites(self) -> Sites:
        return {site: getattr(self, name) for name, site in self.site_names.items()}

    @classmethod
    @abstractmethod
    def start(cls, problem: Problem) -> Self:
        """Values at which it changes nothing, or next to nothing."""

    @property
    def cell_weights(self) -> Float[AnyArray, "time series"] | None:
        """For the likelihood: multipliers of the precision of the series' innovations."""
        return None

    @property
    def log_period_scale(self) -> Float[AnyArray, " time"] | None:
        """For the likelihood: the log of a multiplier of every innovation's size, the blocks' included."""
        return None

    @abstractmethod
    def add_to(self, system: System, window: Window) -> System:
        """For predictions: the ``system`` with the piece that these draws make."""

    @abstractmethod
    def draw(
        self, state: "State", problem: Problem, innovations: Array, randomness: Randomness
    ) -> tuple[Self, Array]:
        """A draw given the series' standardised ``innovations`` (time, series); and those under the new values.

        Parameters take ``randomness.of_parameters``, so that the same code serves EM.
        """

    def draw_states(
        self, state: "State", problem: Problem, innovations: Array, held: int, randomness: Randomness
    ) -> tuple[Self, Array]:
        """As `draw`, but only what varies in time, and of that only what comes after ``held`` periods."""
        return self, innovations

    def draw_ridge(
        self, parameters: "Parameters", problem: Problem, innovations: Array, randomness: Randomness
    ) -> tuple["Parameters", Array]:
        """A move together with other components' parameters, along a direction that the data hardly see."""
        return parameters, innovations

    def kept(self) -> Self:
        """Without what is too large to keep for every draw."""
        return self

    def resumed(self, problem: Problem) -> Self:
        """One draw with what `kept` left out, at a neutral value if it is unknown."""
        return self

    def extended(self, horizon: int, normal: Normals) -> Self:
        """Draws carried ``horizon`` periods on. For means, ``normal`` gives zeros."""
        return self

    def cut(self, periods: slice) -> Self:
        """Draws in these periods only."""
        return replace(self, **{name: getattr(self, name)[:, periods] for name in self.paths})

    def followed_by(self, later: Self) -> Self:
        """Draws with the periods of ``later`` after their own."""
        return replace(
            self, **{name: np.hstack([getattr(self, name), getattr(later, name)]) for name in self.paths}
        )

    def variables(self, dims: tuple[Hashable, ...]) -> Variables:
        """Draws as the user sees them. ``dims`` are the panel's."""
        return {}

    def summary_lines(self) -> dict[str, np.ndarray]:
        """A number for each draw, by its title in the summary."""
        return {}

    def variance_ratio(self, problem: Problem) -> np.ndarray | float:
        """For each draw, the mean over its periods of what it multiplies the series' variance by."""
        return 1.0


class Parameters(NamedTuple):
    blocks: Blocks
    coefficients: Float[AnyArray, "*draw regressor row col"]  # the intercept, then the slopes
    log_noise_scale: Float[AnyArray, "*draw row col"]
    atanh_pacf: Float[AnyArray, "*draw lag row col"]
    # By pool, (quantity, 3): of series, row and column effects, above their floor.
    log_spreads: dict[str, AnyArray]
    scales: tuple[Scale, ...] = ()  # of the scale terms that the model has, in the order of the terms

    def noise_scale(self, log_scale: AnyArray | None = None) -> AnyArray:
        """The scale of the noise's innovations, or what it would be at other values of its log."""
        log_scale = self.log_noise_scale if log_scale is None else log_scale
        floor = max([NOISE_FLOOR, *(scale.noise_floor for scale in self.scales)])
        return (floor**2 + array_library(log_scale).exp(2 * log_scale)) ** 0.5

    @property
    def pooled(self) -> dict[str, AnyArray]:
        """By pool, the tables (quantity, p1, p2) that share a prior across rows and columns."""
        return {
            SLOPES: self.coefficients[1:],
            NOISE_SCALE: self.log_noise_scale[None],
            NOISE_PACF: self.atanh_pacf,
        }

    def with_new_pools(self, pools: Pools, randomness: Randomness) -> tuple["Parameters", dict[str, Effects]]:
        log_spreads, effects = update_pools(self.pooled, self.log_spreads, pools, randomness)
        return self._replace(log_spreads=log_spreads), effects

    def scale(self, kind: type[OwnScale]) -> OwnScale:
        return next(scale for scale in self.scales if isinstance(scale, kind))

    def with_scale(self, new: Scale) -> "Parameters":
        """With ``new`` in place of the scale of its kind."""
        return self.map_scales(lambda scale: new if type(scale) is type(new) else scale)

    def map_scales(self, change: Callable[[Scale], Scale]) -> "Parameters":
        return self._replace(scales=tuple(map(change, self.scales)))

    def resumed(self, problem: Problem) -> "Parameters":
        return self.map_scales(lambda scale: scale.resumed(problem))

    def without_scales(self) -> "Parameters":
        return self._replace(scales=())

    def before_the_cut(self) -> "Parameters":
        return self._replace(scales=tuple(scale for scale in self.scales if not scale.is_cut))


class State(NamedTuple):
    parameters: Parameters
    path: Float[AnyArray, "*draw time state"]

    def kept(self) -> "State":
        """Without what is too large to keep for every draw."""
        return State(self.parameters.map_scales(lambda scale: scale.kept()), self.path)

    def cut(self, periods: slice) -> "State":
        """Draws in these periods only."""
        return State(self.parameters.map_scales(lambda scale: scale.cut(periods)), self.path[:, periods])

    def followed_by(self, path: np.ndarray, scales: tuple[Scale, ...]) -> "State":
        """Draws with later periods after their own."""
        joined = tuple(
            own.followed_by(later) for own, later in zip(self.parameters.scales, scales, strict=True)
        )
        return State(self.parameters._replace(scales=joined), np.hstack([self.path, path]))


def is_integrated(block: str) -> bool:
    """Whether it is the block's increments, and not its values, that follow its autoregression."""
    return block == "trends"


def pacf_of(atanh_pacf: AnyArray) -> AnyArray:
    return LARGEST_PACF * array_library(atanh_pacf).tanh(atanh_pacf)


def state_slices(blocks: Blocks) -> dict[str, slice]:
    slices, start = {}, 0
    for name in sorted(blocks):
        size = blocks[name].ranks[0] * blocks[name].ranks[1]
        slices[name], start = slice(start, start + size), start + size
    return slices


def state_size(blocks: Blocks) -> int:
    return sum(block.ranks[0] * block.ranks[1] for block in blocks.values())


def spectral_radius(row_transition: AnyArray, col_transition: AnyArray) -> AnyArray:
    """The largest root of a matrix autoregression: it is stable below 1."""
    coefficients = kron(row_transition, col_transition)
    (lags, size, _), library = coefficients.shape, array_library(coefficients)
    top = coefficients.swapaxes(0, 1).reshape(size, lags * size)
    companion = library.concatenate([top, np.eye((lags - 1) * size, lags * size)])
    return abs(companion if companion.size == 1 else library.linalg.eigvals(companion)).max()
