"""A fit as plain data."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np

from bayesmf.core.parameters import State
from bayesmf.data.arguments import check_count
from bayesmf.inference.settings import Posterior, Settings
from bayesmf.inference.stacking import resampled_positions
from bayesmf.inference.start.warm import LastDraw
from bayesmf.models.inputs import Inputs
from bayesmf.runtime.batches import evenly_spaced, take
from bayesmf.terms.blocks.spikes import without_spikes


@dataclass(frozen=True, eq=False)
class Record(Inputs):
    """The inputs, with the engine's settings and its draws. It is what a saved file holds."""

    settings: Settings
    posterior: Posterior

    @property
    def draws(self) -> State:
        return self.posterior.draws

    @property
    def stacked_draws(self) -> State:
        """For predicting. If the chains were stacked they repeat some draws, so no diagnostic may read them."""
        return self.resampled(self.draws)

    def resampled(self, draws: State) -> State:
        """``draws``, which are in the order of the fit's own, in proportion to the weights of any modes."""
        report = self.posterior.report
        if "mode_weights" not in report:
            return draws
        return take(
            draws, resampled_positions(report["chain_modes"], report["mode_weights"], len(draws.path))
        )

    def with_draws(self, draws: Any) -> "Record":
        return replace(self, posterior=self.posterior._replace(draws=draws))

    @cached_property
    def draws_without_spikes(self) -> State:
        """For describing the factors. They cannot predict, as part of their noise is gone."""
        return without_spikes(self.draws, self.model)

    def thinned(self, draws: int) -> Self:
        """With about so many draws in all, evenly spaced in each chain."""
        posterior = self.posterior
        length = len(posterior.draws.path) // posterior.chains
        count = min(-(-check_count("draws", draws, 1) // posterior.chains), length)
        within = evenly_spaced(count, length)
        which = (within + length * np.arange(posterior.chains)[:, None]).reshape(-1)
        stats = {name: values[:, within] for name, values in posterior.sample_stats.items()}
        return replace(
            self, posterior=posterior._replace(draws=take(posterior.draws, which), sample_stats=stats)
        )

    def last_draw(self) -> LastDraw:
        """If the chains were stacked, that of the mode with the most weight."""
        report, last = self.posterior.report, -1
        if "mode_weights" in report:
            chain = np.flatnonzero(report["chain_modes"] == report["mode_weights"].argmax())[-1]
            last += (chain + 1) * len(self.draws.path) // self.posterior.chains
        return LastDraw(self.model, self.anchor, jax.tree.map(np.array, take(self.draws.parameters, last)))
