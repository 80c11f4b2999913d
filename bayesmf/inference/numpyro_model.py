"""The model of one panel, for NumPyro's own machinery."""

import jax
import numpy as np

from bayesmf.core.system import fitted_values
from bayesmf.inference.cut.sweep import Axes, Sweep
from bayesmf.inference.joint_nuts import joint_model_of, start_of
from bayesmf.inference.start.search import Start
from bayesmf.models.density import gaps_of, joint_model, to_sites
from bayesmf.models.plan import Plan
from bayesmf.terms.correlation.term import sides_of


class NumPyroModel:
    """The model of one panel as a NumPyro model function, which `bayesmf.MatrixFactorModel.numpyro_model` returns.

    Pass it to NumPyro's ``NUTS``, ``SVI``, ``Predictive`` or handlers, or to `bayesmf.inference.Gibbs`. It holds the
    data, so it needs no arguments. Its sites, and the panel in the site ``y``, are in the scaled units of the priors.
    With correlated noise, the missing cells are a latent site named ``gaps``.

    Attributes
    ----------
    init_values
        A dict with a starting value for each latent site, for ``numpyro.infer.init_to_value``. They are EM's
        estimates, or neutral values for Student errors, volatility and correlation, which EM does not fit.
    """

    def __init__(self, start: Start) -> None:
        self._start = start
        with jax.enable_x64(True):
            sites = jax.jit(to_sites)(start.state.parameters, start.problem)
            self.init_values: dict[str, np.ndarray] = jax.device_get(sites)
            if sides_of(start.state.parameters) and len((gaps := gaps_of(start.problem))[0]):
                fitted = np.asarray(fitted_values(*start)).reshape(start.problem.shape)
                self.init_values["gaps"] = fitted[gaps]

    def __call__(self, observed: bool = True) -> None:
        """Run the model. With ``observed=False`` it draws the site ``y`` instead of conditioning on the data."""
        joint_model(self._start.problem, observed)


class InnovationsModel(NumPyroModel):
    """With factors in the innovations. Its ``init_values`` are a draw of the cut posterior."""

    def __init__(self, plan: Plan, axes: Axes | None) -> None:
        self._sweep = Sweep(plan, axes)
        self._joint = joint_model_of(self._sweep)
        self.init_values = start_of(self._joint, self._sweep, np.random.default_rng(0))

    def __call__(self, observed: bool = True) -> None:
        self._joint(observed)
