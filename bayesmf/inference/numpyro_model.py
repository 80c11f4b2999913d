"""The model of one panel, for NumPyro's own machinery."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro.primitives import Messenger

from bayesmf.inference.innovations.joint import FIRST_SWEEPS, JointScheme, sites_of
from bayesmf.inference.innovations.sweep import Axes
from bayesmf.inference.levels.path import exact_path
from bayesmf.inference.levels.refilter import refilter
from bayesmf.inference.levels.search import Start
from bayesmf.models.component import Sites
from bayesmf.models.components.noise_correlation import sides_of
from bayesmf.models.density import from_sites, gaps_of, joint_model, to_sites
from bayesmf.models.likelihood import fitted_values
from bayesmf.models.parameters import State
from bayesmf.models.plan import Plan
from bayesmf.runtime.batches import Tree, take
from bayesmf.statespace import banded, correlated, draw_path
from bayesmf.statespace.linalg import by_series
from bayesmf.statespace.pattern import paired_cells

Trace = dict[str, dict[str, Any]]
_LISTENER: ContextVar["Received | None"] = ContextVar("listener", default=None)


class NumPyroModel:
    """The model of one panel as a NumPyro model function, which `bayesmf.MatrixFactorModel.numpyro_model` returns.

    Pass it to NumPyro's ``NUTS``, ``SVI``, ``Predictive`` or handlers, or to `bayesmf.inference.Gibbs`. It holds the
    data, so it needs no arguments. Its sites, and the panel in the site ``y``, are in the scaled units of the priors.
    With correlated innovations, the missing cells are a latent site named ``gaps``. In the levels, what sums and means
    leave unknown of their single periods is the site ``transfers``.

    Attributes
    ----------
    init_values
        A dict with a starting value for each latent site, for ``numpyro.infer.init_to_value``. They are EM's
        estimates, or neutral values for Student errors, volatility, correlation and transfers.
    """

    # The sites that draws may lack, as the Gibbs kernel's do.
    _optional: tuple[str, ...] = ("gaps", "transfers")

    def __init__(self, start: Start) -> None:
        self._start, self._directions = start, start.problem.prior.directions
        with jax.enable_x64(True):
            sites = jax.jit(to_sites)(start.state.parameters, start.problem)
            self.init_values: dict[str, np.ndarray] = jax.device_get(sites)
            if sides_of(start.state.parameters) and len((gaps := gaps_of(start.problem))[0]):
                fitted = np.asarray(fitted_values(*start)).reshape(start.problem.shape)
                self.init_values["gaps"] = fitted[gaps]
            if count := int(paired_cells(start.problem.pattern).sum()):
                self.init_values["transfers"] = np.zeros(count)

    def __call__(self, observed: bool = True) -> None:
        """Run the model. With ``observed=False`` it draws the site ``y`` instead of conditioning on the data."""
        if (listener := _LISTENER.get()) is not None:
            listener.model = self
        with listener or nullcontext():
            self._run(observed)

    def _run(self, observed: bool) -> None:
        joint_model(self._start.problem, observed)

    def _states(self, trace: Trace, key: Array, is_whole: bool) -> Tree:
        """In JAX, for one draw: what the model integrates out. ``is_whole`` says that it has the `_optional` sites."""
        problem, law = self._start.problem, trace["y"]["fn"]
        parameters = from_sites({name: site["value"] for name, site in trace.items()}, problem)
        normals = jax.random.normal(key, self._start.state.path.shape)
        residuals = by_series(trace["y"]["value"] - law.location) * law.pattern.observed
        if not (is_whole and parameters.blocks):
            path = exact_path(parameters, problem, normals)
        elif law.roots is None:
            path = draw_path(law.state_space(), residuals, normals)
        else:
            (design, dynamics), own = law._blocks_system(), law.noise_filter(law.pattern)
            path = banded.solve(correlated.path_factor(design, dynamics, own, law.roots, residuals), normals)
        return State(parameters, path).kept()

    def _draws(self, sites: Sites, states: Tree, is_whole: bool, seed: int) -> Tree:
        """As a fit keeps them, from draws of all sites and of the `_states`."""
        if is_whole or self._start.problem.pattern.aggregates is None:
            return states
        # Without the transfers, the paths have taken each sum as spread evenly over its periods.
        return refilter(states, self._start.problem, 0, seed, False)


class InnovationsModel(NumPyroModel):
    """With factors in the innovations. Its ``init_values`` are a draw of the cut posterior."""

    _optional = ()

    def __init__(self, plan: Plan, axes: Axes | None) -> None:
        scheme = JointScheme(plan, axes)
        self._sweep, self._joint, self._directions = scheme.sweep, scheme.model, scheme.directions
        self.init_values = take(
            sites_of(self._joint, scheme.warm_start(np.random.default_rng(0), FIRST_SWEEPS)), 0
        )

    def _run(self, observed: bool) -> None:
        self._joint(observed)

    def _states(self, trace: Trace, key: Array, is_whole: bool) -> Tree:
        return None

    def _draws(self, sites: Sites, states: Tree, is_whole: bool, seed: int) -> Tree:
        return self._joint.draws_from(sites)


class Received(Messenger):
    """The sites of a `NumPyroModel`, under its own names and with the values that it gets.

    The model enters this handler itself, inside all others, so none can hide a site from it or rename one.
    """

    def __init__(self) -> None:
        super().__init__()
        self.sites: Trace = {}
        self.model: NumPyroModel | None = None

    @contextmanager
    def listening(self) -> Iterator[None]:
        token = _LISTENER.set(self)
        try:
            yield
        finally:
            _LISTENER.reset(token)

    def process_message(self, msg: dict[str, Any]) -> None:
        """The message is kept, since the handlers further out have yet to give it its value."""
        if msg["type"] == "sample":
            self.sites.setdefault(msg["name"], msg)
