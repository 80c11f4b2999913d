"""New data under the same parameters: the gaps, the periods' precisions and the factors are drawn again."""

import numpy as np

from bayesmf.inference.innovations.bounds import add_latent_offsets
from bayesmf.inference.innovations.effects import redraw_effects
from bayesmf.inference.innovations.gaps import GapSampler, with_sparse_periods
from bayesmf.models.plan import Draws, Plan
from bayesmf.models.system import AVERAGED_DRAWS
from bayesmf.results import contradictions, updating
from bayesmf.results.record import InnovationsRecord, Record
from bayesmf.runtime.batches import evenly_spaced, joined
from bayesmf.runtime.progress import progress_bar
from bayesmf.runtime.threads import in_threads

ROUNDS, BATCH_CELLS = 2, 300_000


@updating.with_new_states.register
def _with_new_states(
    record: InnovationsRecord,
    moved: InnovationsRecord,
    first: int | None,
    rng: np.random.Generator,
    progress: bool,
) -> Record:
    if first is None:
        return moved
    old, plan, count = record.plan, moved.plan, len(record.draws.path)
    complete = plan.without_gaps()
    sampler, covariates = GapSampler(plan, complete.errors), plan.volatility[0]
    added, kept = ((0, 0), (0, plan.periods - old.periods)), plan.gaps.times < old.periods
    fresh = max(min(first, old.periods) - 1, 0)
    size = max(BATCH_CELLS // plan.values.size, 1)

    def with_factors(
        rng: np.random.Generator, draws: Draws, innovations: np.ndarray
    ) -> tuple[Draws, np.ndarray]:
        path = draws.correlations.projection(plan.ranks).mT @ innovations
        if len(plan.linked):  # no draw keeps the latent values, so their earlier part of the path stays
            path[..., :fresh] = draws.path[..., :fresh]
        mean = draws.dynamics.draw_mean(rng, path)
        return draws._replace(path=path, last_mean=mean[..., -1]), mean

    def batch(item: tuple[int, np.random.Generator]) -> Draws:
        start, rng = item
        draws, gaps = (
            record.draws.some(slice(start, start + size)),
            np.zeros((min(size, count - start), len(plan.gaps))),
        )
        if kept.any():
            changes = old.values + old.gaps.moves(draws.gaps) - plan.values[:, : old.periods]
            gaps = plan.gaps.coordinates(np.pad(changes, ((0, 0), *added)))
        effects = np.pad(draws.effects[:, : plan.coefficients.size], ((0, 0), (0, len(plan.jumps))))
        precisions = np.pad(draws.precisions, added, constant_values=1.0)
        draws = draws._replace(gaps=gaps, effects=effects, precisions=precisions)
        mean = np.repeat(draws.last_mean[..., None], plan.periods - 1, -1)
        sds = complete.sds[draws.setting[:, plan.linked], 1:]
        offsets = np.clip(0, *plan.bounds)[:, 1:] + 0 * sds
        errors = sampler.standardised_errors(draws)
        for _ in range(ROUNDS if len(plan.gaps) + len(plan.linked) else 1):
            if len(plan.linked):
                offsets = add_latent_offsets(rng, plan, draws, errors, sds, offsets, first=fresh)
            draws = draws._replace(
                effects=redraw_effects(rng, plan, sampler.errors, draws, errors, jumps_only=True)
            )
            (gaps,), innovations = sampler.redraw(rng, draws._replace(gaps=gaps), mean, errors, first)
            errors = innovations / draws.multipliers(covariates) * ~plan.absent[:, None]
            errors[:, plan.linked] -= offsets / sds
            if plan.prior.heavy_tails:
                precisions = _redraw_precisions(rng, plan, draws, innovations, fresh)
                innovations *= np.sqrt(precisions / draws.precisions)[:, None]
                draws = draws._replace(precisions=precisions)
            draws, mean = with_factors(rng, draws, innovations)
        bar.advance(len(gaps))
        return draws._replace(gaps=gaps).compact()

    starts = range(0, count, size)
    with progress_bar("Updating", count, progress) as bar:
        parts = in_threads(batch, zip(starts, rng.spawn(len(starts)), strict=True), bar)
    updated = moved.with_draws(joined(parts))
    vars(updated)["plan"] = plan
    return updated


def _redraw_precisions(
    rng: np.random.Generator, plan: Plan, draws: Draws, innovations: np.ndarray, first: int
) -> np.ndarray:
    """From period ``first`` on. Distances count relative to the usual one, as they did in the fit."""
    distances, series = (innovations * draws.correlations.solve(innovations)).sum(1), innovations.shape[1]
    distances *= series / np.median(distances, 1, keepdims=True) / draws.precisions
    usual, df = draws.precisions.mean(1, keepdims=True), 1 / draws.scales.inverse_df[:, None]
    new = rng.chisquare(df + series, distances.shape) / (df / usual + distances)
    typical = np.median(draws.variances(plan.ranks), 1, keepdims=True)
    unweighted = innovations / np.sqrt(typical * draws.precisions)[:, None]
    new = with_sparse_periods(rng, plan, draws._replace(precisions=new), unweighted)
    return np.where(np.arange(new.shape[1]) < first, draws.precisions, new)


@contradictions.mean_innovations.register
def _mean_innovations(record: InnovationsRecord) -> tuple[np.ndarray, np.ndarray]:
    plan = record.plan
    draws = record.draws.some(evenly_spaced(AVERAGED_DRAWS, len(record.draws.path)))
    # Volatility would hide a lasting change after its first period, so each series keeps its usual size.
    usual = plan.volatility[0][..., : record.anchor.regressors.periods].mean(2, keepdims=True)
    variances = draws.variances(plan.ranks) / (1 - 2 * draws.scales.inverse_df)[:, None]
    sizes = np.exp(draws.scales.log_sizes(usual)) * np.sqrt(variances)[..., None]
    errors = record.past[0].whiten(draws.setting, plan.completed(draws)) / sizes
    errors[..., 0] = 0.0
    scale = (sizes[..., 0] * record.past[0].sds[-1][draws.setting]).mean(0)
    return np.pad(errors.mean(0).T, ((0, len(record.y) - plan.periods), (0, 0))), scale
