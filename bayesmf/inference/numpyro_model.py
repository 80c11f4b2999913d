"""The model of one panel, for NumPyro's own machinery."""

import jax
import numpy as np

from bayesmf.inference.innovations.joint import FIRST_SWEEPS, JointScheme, sites_of
from bayesmf.inference.innovations.sweep import Axes
from bayesmf.inference.levels.search import Start
from bayesmf.models.components.noise_correlation import sides_of
from bayesmf.models.density import gaps_of, joint_model, to_sites
from bayesmf.models.likelihood import fitted_values
from bayesmf.models.plan import Plan
from bayesmf.runtime.batches import take
from bayesmf.statespace.pattern import paired_cells


class NumPyroModel:
    """The model of one panel as a NumPyro model function, which `bayesmf.MatrixFactorModel.numpyro_model` returns.

    Pass it to NumPyro's ``NUTS``, ``SVI``, ``Predictive`` or handlers, or to `bayesmf.inference.Gibbs`. It holds the
    data, so it needs no arguments. Its sites, and the panel in the site ``y``, are in the scaled units of the priors.
    With correlated noise, the missing cells are a latent site named ``gaps``. In the levels, what sums and means leave
    unknown of their single periods is the site ``transfers``.

    Attributes
    ----------
    init_values
        A dict with a starting value for each latent site, for ``numpyro.infer.init_to_value``. They are EM's
        estimates, or neutral values for Student errors, volatility, correlation and transfers.
    """

    def __init__(self, start: Start) -> None:
        self._start = start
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
        joint_model(self._start.problem, observed)


class InnovationsModel(NumPyroModel):
    """With factors in the innovations. Its ``init_values`` are a draw of the cut posterior."""

    def __init__(self, plan: Plan, axes: Axes | None) -> None:
        scheme = JointScheme(plan, axes)
        self._sweep, self._joint = scheme.sweep, scheme.model
        self.init_values = take(
            sites_of(self._joint, scheme.warm_start(np.random.default_rng(0), FIRST_SWEEPS)), 0
        )

    def __call__(self, observed: bool = True) -> None:
        self._joint(observed)
