"""Starting the chains far apart (Gelman and Rubin 1992)."""

import numpy as np

from bayesmf.core.parameters import State
from bayesmf.inference.start.search import Start
from bayesmf.terms.blocks import start as block_start
from bayesmf.terms.noise import start as noise_start

# Of the pools' log spreads: half their prior's standard deviation.
LOG_SPREAD_SCATTER = 0.5


def disperse(start: Start, rng: np.random.Generator, strength: float = 1.0) -> State:
    """A point many posterior standard deviations from the start, so that R-hat can see a chain that sticks."""
    (parameters, path), prior = start.state, start.problem.prior
    blocks = {
        name: block_start.scattered(block, prior.directions[name], rng, strength)
        for name, block in sorted(parameters.blocks.items())
    }
    parameters = noise_start.scattered(parameters, rng, strength)
    log_spreads = {}
    for name in prior.pools.names:
        own = parameters.log_spreads[name]
        log_spreads[name] = own + strength * LOG_SPREAD_SCATTER * rng.standard_normal(own.shape)
    return State(parameters._replace(blocks=blocks, log_spreads=log_spreads), path)
