"""The programs that every block runs in lockstep: making its tables, and then one of the model's own engines."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from bayesmf.cluster.pooling import Pooled
from bayesmf.cluster.reading import Reading
from bayesmf.cluster.store import block_file, template_of
from bayesmf.fitting import finished_record
from bayesmf.inference.innovations.gibbs import run_gibbs
from bayesmf.inference.innovations.scheme import InnovationsScheme
from bayesmf.inference.innovations.svi import run_svi
from bayesmf.inference.settings import Posterior, Settings
from bayesmf.models.plan import Plan, plan_of
from bayesmf.results.convergence import diagnostics_of, has_settled
from bayesmf.results.record import Record
from bayesmf.results.storage.parts import write_part
from bayesmf.results.summary.tables import tables_of
from bayesmf.runtime.lockstep import BlockSplit
from bayesmf.runtime.progress import Progress
from bayesmf.statespace.correlation import CorrelationMatrix, Correlations

# The chains stop once so many of the blocks have settled. The worst of very many series would never do so.
SETTLED_SHARE = 0.9


class Outcome(NamedTuple):
    diagnostics: pd.DataFrame
    last_path: np.ndarray  # which all blocks must agree on
    # Of the first block alone: the settings, the posterior without its draws, and the summary's tables.
    shared: tuple[Settings, Posterior, tuple[pd.DataFrame, ...]] | None


@dataclass(frozen=True, eq=False)
class Job:
    reading: Reading
    pooled: Pooled
    settings: Settings
    earlier: Correlations | None
    name: str
    most_draw_bytes: float  # of a block

    def prepare(self, _: None, split: BlockSplit, bar: Progress) -> tuple[InnovationsScheme, None]:
        bar.restart("Preparing", 0)
        number, earlier = split.member.number, self.earlier and list(self.earlier)
        if earlier:
            span, own = self.reading.spans[number], earlier[self.reading.side]
            earlier[self.reading.side] = CorrelationMatrix(own.root[:, span], own.unique[:, span])
        plan = split.kept(plan_of(self.pooled.applied(self.reading.inputs(number), number), split))
        scheme = InnovationsScheme(plan, None, Correlations(*earlier) if earlier else None)
        scheme.prepare(True)
        return scheme, None

    def sample(
        self, scheme: InnovationsScheme, split: BlockSplit, bar: Progress
    ) -> tuple[InnovationsScheme, Outcome]:
        number, settings, diagnosed = split.member.number, self.settings, dict[int, pd.DataFrame]()

        def is_enough(settings: Settings, posterior: Posterior) -> bool:
            diagnosed[settings.draws] = diagnostics_of(self._record(scheme.plan, number, settings, posterior))
            is_full = 2 * sum(own.nbytes for own in jax.tree.leaves(posterior.draws)) > self.most_draw_bytes
            settled, full = split.total((int(has_settled(diagnosed[settings.draws])), int(is_full)))
            return full > 0 or settled >= SETTLED_SHARE * len(self.reading.spans)

        if settings.method == "svi":
            posterior = split.kept(run_svi(scheme, settings, bar))
        else:
            settings, posterior = run_gibbs(scheme, settings, bar, None, is_enough)
        bar.restart("Summing up", 0)
        record = self._record(scheme.plan, number, settings, posterior)
        write_part(block_file(self.reading.folder, self.name, number), record)
        table = diagnosed[settings.draws] if settings.draws in diagnosed else diagnostics_of(record)
        # The tables need only the labels, and all of those.
        record = replace(record, y=template_of(self.reading.labels), exog=None, anchor=None)  # type: ignore[arg-type]
        vars(record)["plan"] = scheme.plan
        shared = settings, Posterior(None, posterior.chains, {}, {}, posterior.report), tables_of(record)
        return scheme, Outcome(table, np.array(posterior.draws.path[-1]), None if number else shared)

    def _record(self, plan: Plan, number: int, settings: Settings, posterior: Posterior) -> Record:
        record = finished_record(
            self.pooled.applied(self.reading.inputs(number), number), settings, posterior
        )
        vars(record)["plan"] = plan
        return record
