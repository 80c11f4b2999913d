"""A fit on one screen."""

import html
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmf.core.parameters import by_series, kron, state_slices
from bayesmf.data.messages import printable
from bayesmf.results import convergence
from bayesmf.results.commonality import SURPRISES, common_shares, series_shares
from bayesmf.results.portraits import plain, portraits
from bayesmf.results.record import Record
from bayesmf.runtime.batches import some_of
from bayesmf.terms import block_terms
from bayesmf.terms.blocks.spikes import without_spikes
from bayesmf.terms.noise.term import Noise

# Enough for two digits of a median and of a 90% interval.
DRAWS_USED = 200
# The common shares visit every cell in every draw, so a large panel gives them fewer draws.
CELLS_VISITED, FEWEST_DRAWS = 5_000_000, 10
WIDTH, LABELS_SHOWN, FACTORS_SHOWN = 100, 12, 4
# From this autocorrelation on, half of a surprise is still there after 35 periods.
WANDERING = 0.98


@dataclass(frozen=True, eq=False)
class Summary:
    """What `bayesmf.Fit.summary` returns. It prints on one screen, and its attributes hold the whole tables.

    Attributes
    ----------
    header
        The lines that describe the data, the model and the method, as a dict.
    common
        A DataFrame with a line for each row and each column of the panel, such as ``common.loc["country"]``. It
        gives the share of the movement that each block explains, and in ``surprises`` the share that is noise which
        the other rows (for a column, the other columns) explain. ``common`` is their sum, and has a 90% interval.
        Movement is the variance of a series' changes, once its own drift, season and regressors are removed.
    factors
        A DataFrame with a line for each entry of each block, the largest first. It gives the entry's share of all
        movement, the rows and columns that follow it (+) or go against it (-), the times at which it is lowest and
        highest, and a sketch of its path. The line ``surprises`` names the strongest pattern of correlated noise.
    dynamics
        The median and a 90% interval of the blocks' largest roots, the noise's autocorrelation and the like.
    variance
        The same for each term's share of the mean squared change of the scaled series. Unlike ``common``, it
        counts steady growth and seasons as change. It is not printed.
    convergence
        The largest R-hat and the smallest effective sample size in each group of variables.
    notes
        What was chosen for you and why, and each reason not to trust the fit.
    """

    header: dict[str, str]
    variance: pd.DataFrame
    dynamics: pd.DataFrame
    convergence: pd.DataFrame
    notes: tuple[str, ...]
    common: pd.DataFrame
    factors: pd.DataFrame

    def _readings(self) -> dict[str, list[tuple[str, str]]]:
        """By title, lines that each have a lead and a text."""
        readings = {
            "How much of the movement from period to period is common": _common_lines(self.common),
            "What the factors look like": _factor_lines(self.factors, self.common.index.unique(0)),
        }
        return {title: lines for title, lines in readings.items() if lines}

    def _tables(self) -> dict[str, pd.DataFrame]:
        convergence = self.convergence.iloc[:, :2].round({"max_rhat": 3}).astype({"min_ess_bulk": int})
        tables = {"Persistence and tails": self.dynamics.round(3), "Convergence": convergence}
        return {title: table for title, table in tables.items() if len(table)}

    def __repr__(self) -> str:
        parts = ["\n".join(_wrap(text, f"{label:<8}") for label, text in self.header.items())]
        for title, lines in self._readings().items():
            width = max(len(lead) for lead, _ in lines)
            parts += ["\n".join([title, *(_wrap(text, f"  {lead:<{width}}  ") for lead, text in lines)])]
        parts += [table.rename_axis(columns=title).to_string() for title, table in self._tables().items()]
        parts += ["\n".join(["Notes", *(_wrap(note, "- ") for note in self.notes)])] if self.notes else []
        return printable("\n\n".join(parts))

    def _repr_html_(self) -> str:
        header = "<br>".join(f"<b>{label}</b> {html.escape(text)}" for label, text in self.header.items())
        cell = '<td style="text-align:left;padding:0 1em 0 0">{}</td>'.format
        readings = "".join(
            f"<p><b>{title}</b></p><table>"
            + "".join(f"<tr>{cell(html.escape(lead))}{cell(html.escape(text))}</tr>" for lead, text in lines)
            + "</table>"
            for title, lines in self._readings().items()
        )
        tables = "".join(
            f"<div><b>{title}</b>{table.to_html()}</div>" for title, table in self._tables().items()
        )
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        layout = "display:flex;flex-wrap:wrap;gap:2em;margin-top:1em"
        body = f'<p>{header}</p>{readings}<div style="{layout}">{tables}</div><ul>{notes}</ul>'
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def summarise(record: Record, diagnostics: pd.DataFrame) -> Summary:
    y = record.y
    times = y.get_index(y.dims[0]).astype(str)
    sizes = " × ".join(f"{size} {dim}" for dim, size in y.sizes.items())
    header = {
        "Data": f"{sizes}, {times[0]} to {times[-1]}, {float(y.isnull().mean()):.1%} missing",
        "Model": record.model.options(),
        "Method": convergence.describe_run(record),
    }
    variance, dynamics = _describe_draws(record)
    count = np.clip(CELLS_VISITED // y.size, FEWEST_DRAWS, DRAWS_USED)
    draws = some_of(record.draws, min(len(record.draws.path), count))
    shares = series_shares(record, draws)
    notes = (
        *record.notes,
        *_wandering_note(dynamics),
        *convergence.restart_note(record),
        *convergence.problems(record, diagnostics),
    )
    return Summary(
        header,
        variance,
        dynamics,
        _condense(diagnostics, list(record.model.ranks)),
        notes,
        common_shares(record, draws, shares),
        portraits(record, draws, shares),
    )


def _wandering_note(dynamics: pd.DataFrame) -> list[str]:
    if dynamics["median"].get("noise: median autocorrelation", 0.0) < WANDERING:
        return []
    return [
        "The noise's autocorrelation is close to 1, so most series wander on their own: a surprise does not "
        "fade, and forecast bands keep widening. That is usual for data in levels."
    ]


def _common_lines(common: pd.DataFrame) -> list[tuple[str, str]]:
    parts, lines = common.columns[: common.columns.get_loc("common")], []
    if parts.empty:
        return [("none", "The model has no block and no correlated noise, so each series moves alone.")]
    for dim in common.index.unique(0):
        own = common.xs(dim).dropna().sort_values("common", ascending=False, kind="stable")
        if own.empty:
            continue
        split = ", ".join(f"{part} {own[part].mean():.0%}" for part in parts)
        shares = [f"{plain(label)} {share:.0%}" for label, share in own["common"].items()]
        if len(shares) > LABELS_SHOWN:
            shares = [*shares[:4], f"({len(shares) - 8:,} more)", *shares[-4:]]
        lines += [(f"by {dim}", f"{own['common'].mean():.0%} on average ({split})"), ("", ", ".join(shares))]
    return lines


def _factor_lines(factors: pd.DataFrame, dims: pd.Index) -> list[tuple[str, str]]:
    entries, lines = factors.drop(SURPRISES, errors="ignore"), []
    for name, own in factors.drop(entries.index[FACTORS_SHOWN:]).iterrows():
        text = "the strongest pattern in the noise's correlation"
        if name != SURPRISES:
            text = f"{own['share']:.0%} of movement; low {plain(own['lowest'])}, high {plain(own['highest'])}"
            text += f"  {own['path']}" if printable(own["path"]) == own["path"] else ""
        sides = own[["rows", "cols"]].set_axis(dims).dropna()
        lines += [(str(name), text), *(("", f"{dim}: {signs}") for dim, signs in sides.items())]
    if len(entries) > FACTORS_SHOWN:
        lines += [("", f"and {len(entries) - FACTORS_SHOWN} smaller entries, in summary().factors")]
    return lines


def _describe_draws(record: Record) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The tables of variance shares and of dynamics."""
    problem, regressors = record.problem, record.anchor.regressors
    draws = some_of(record.draws, min(len(record.draws.path), DRAWS_USED))
    parameters, path = without_spikes(draws, record.model)
    fitted, last = problem.pattern.observed.any(0), np.flatnonzero(problem.pattern.observed.any(1))[-1]

    def variance_of_changes(loadings: np.ndarray, columns: np.ndarray) -> np.ndarray:
        changes, loadings = np.diff(columns[..., : last + 1, :], axis=-2), loadings[:, fitted]
        return ((loadings.mT @ loadings) * (changes.mT @ changes)).sum((1, 2)) / last

    variances: dict[str, np.ndarray] = {}
    dynamics: dict[str, np.ndarray] = {}
    for name, where in reversed(state_slices(parameters.blocks).items()):
        row, col = parameters.blocks[name]
        variances[name] = variance_of_changes(kron(row.loadings, col.loadings), path[..., where])
        dynamics |= block_terms()[name].summary_lines(parameters.blocks[name])
    if len(regressors.parts) > 1:
        # The part of the mean that is known is a line, and counts as one more regressor.
        step = regressors.known(np.ones(1)) - regressors.known(np.zeros(1))
        slopes = np.broadcast_to(step, parameters.coefficients[:, :1].shape)
        variances["drift, season, exog"] = variance_of_changes(
            by_series(np.hstack([parameters.coefficients, slopes])).mT,
            np.column_stack([problem.regressors, np.arange(len(problem.y))]),
        )

    variances["noise"] = Noise.variance_of_changes(parameters, fitted)
    dynamics |= Noise.summary_lines(parameters, fitted)
    for scale in parameters.scales:
        variances["noise"] *= scale.cut(slice(last + 1)).variance_ratio(
            problem.covariates, problem.pattern.observed
        )
        dynamics |= scale.summary_lines()
    if record.model.spikes:
        row, col = draws.parameters.blocks["factors"]
        wide = draws.path[..., state_slices(draws.parameters.blocks)["factors"]]
        variances["noise"] += (
            variance_of_changes(kron(row.loadings, col.loadings), wide) - variances["factors"]
        )
    total = sum(variances.values())
    return _intervals({name: part / total for name, part in variances.items()}), _intervals(dynamics)


def _condense(diagnostics: pd.DataFrame, blocks: list[str]) -> pd.DataFrame:
    """One line for each block, one for the other parameters, and two for the forecasts."""

    def group(name: str) -> str:
        head = name.split("_")[0]
        forecasts = {"forecast_mean": "forecast means", "forecast_sd": "forecast spreads"}
        return head if head in blocks else forecasts.get(name, "other parameters")

    return diagnostics.groupby(group, sort=False).agg({"max_rhat": "max", "min_ess_bulk": "min"})


def _intervals(draws: dict[str, np.ndarray]) -> pd.DataFrame:
    lines = {name: np.quantile(values, [0.5, 0.05, 0.95]) for name, values in draws.items()}
    return pd.DataFrame.from_dict(lines, orient="index", columns=["median", "5%", "95%"])


def _wrap(text: str, lead: str) -> str:
    return textwrap.fill(text, WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead))
