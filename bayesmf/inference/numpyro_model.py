"""The model of one panel, for NumPyro's own machinery."""

import jax
import numpy as np

from bayesmf.core.system import fitted_values
from bayesmf.inference.start.search import Start
from bayesmf.models.density import gaps_of, joint_model, to_sites
from bayesmf.terms.correlation.term import sides_of


class NumPyroModel:
    """A plain NumPyro model of one panel. Call it with no argument, or with ``observed=False`` to draw ``y``.

    ``init_values`` holds EM's estimate of every site, for ``numpyro.infer.init_to_value``. Sites and ``y``
    are in scaled units. With correlated noise, the missing cells are a site too: ``gaps``.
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
        joint_model(self._start.problem, observed)
