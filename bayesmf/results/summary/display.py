"""A fit on one screen."""

import html
import textwrap
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayesmf.data.messages import printable
from bayesmf.results.summary.commonality import SHARED_INNOVATIONS
from bayesmf.results.summary.factors import plain

WIDTH, LABELS_SHOWN, FACTORS_SHOWN = 100, 12, 4
REGULAR = "drift, season, exog"
COMMON_TITLE = "How much of the movement from period to period is common, with 90% intervals"


@dataclass(frozen=True, eq=False)
class Summary:
    """What `bayesmf.Fit.summary` returns. It prints on one screen, and its attributes hold the whole tables.

    Attributes
    ----------
    header
        The lines that describe the data, the model and the method, as a dict.
    common
        A DataFrame with a line for each row and each column of the panel, such as ``common.loc["country"]``. It
        gives the share of the movement that each block explains, and in ``surprises`` the further share that the
        innovations of the other rows (for a column, the other columns) explain, with any ``noise_spikes``.
        ``common`` is their sum, and has a 90% interval. Movement is the variance of a series' standardised
        innovations, or with factors in the levels that of its changes, less its drift, season and regressors.
    factors
        A DataFrame with a line for each entry of each block, the largest first. It gives the entry's part of the
        block's share in ``variance``, with a 90% interval; the rows and columns that follow it (+) or go against it
        (-); the times at which it is lowest and highest; and a sketch of its path. The line ``surprises`` names the
        first loading vector of correlated innovations.
    dynamics
        The median and a 90% interval of the blocks' largest roots, the noise's autocorrelation and the like.
    variance
        The median and a 90% interval of each term's share of the whole panel's movement, as they are printed. With
        factors in the innovations, "factors" and "noise" divide the innovations, "trends" is the lasting part of
        "factors", and "drift, season, exog" is the share of the changes that those terms predict. In the levels,
        all terms divide the mean squared change of the scaled series.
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
    _in_levels: bool = field(default=False, repr=False)

    def _readings(self) -> dict[str, list[tuple[str, str]]]:
        """By title, lines that each have a lead and a text."""
        dims = self.common.index.unique(0)
        # A side with a single label has nothing to compare.
        shown = [dim for dim in dims if len(self.common.xs(dim)) > 1] or [dims[0]]
        readings = {
            COMMON_TITLE: self._common_lines(shown),
            "What the factors look like": _factor_lines(self.factors, dims, shown),
        }
        return {title: lines for title, lines in readings.items() if lines}

    def _common_lines(self, shown: list[str]) -> list[tuple[str, str]]:
        parts = self.common.columns[: self.common.columns.get_loc("common")]
        if parts.empty:
            return [("none", "The model has no block and no correlated noise, so each series moves alone.")]
        terms = list(parts.drop(SHARED_INNOVATIONS, errors="ignore"))
        regular = bool(terms) and self._in_levels and REGULAR in self.variance.index
        whole = [f"{term} {_share(*self.variance.loc[term])}" for term in terms + [REGULAR] * regular]
        lines = [("all series", "; ".join(whole))] if whole else []
        for dim in shown:
            own = self.common.xs(dim).dropna().sort_values("common", ascending=False, kind="stable")
            if own.empty:
                continue
            shares = [
                f"{plain(label)} ({share:.0%}, {100 * low:.0f}-{high:.0%})"
                for label, share, low, high in own[["common", "5%", "95%"]].itertuples(name=None)
            ]
            if len(shares) > LABELS_SHOWN:
                shares = [*shares[:4], f"{len(shares) - 8:,} more", *shares[-4:]]
            remarks = ["net of drift, season and exog"] * regular
            added = own.mean().get(SHARED_INNOVATIONS, 0.0)
            remarks += [f"correlated innovations add {added:.0%} on average"] if added else []
            texts = ["; ".join(remarks)] * bool(remarks) + [", ".join(shares)]
            if not own["common"].any():
                texts = ["none, as the model has no block and no correlation on this side"]
            lines += zip([f"by {plain(dim)}", ""], texts, strict=False)
        return lines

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


def _share(median: float, low: float, high: float) -> str:
    return f"{median:.0%} ({100 * low:.0f}-{high:.0%})"


def _factor_lines(factors: pd.DataFrame, dims: pd.Index, shown: list[str]) -> list[tuple[str, str]]:
    entries, lines = factors.drop(SHARED_INNOVATIONS, errors="ignore"), []
    for name, own in factors.drop(entries.index[FACTORS_SHOWN:]).iterrows():
        text = "the first principal component of their correlation"
        if name != SHARED_INNOVATIONS:
            text = (
                f"{_share(*own[['share', '5%', '95%']])} of movement; " if np.isfinite(own["share"]) else ""
            )
            text += f"low {plain(own['lowest'])}, high {plain(own['highest'])}"
            text += f"  {own['path']}" if printable(own["path"]) == own["path"] else ""
        sides = own[["rows", "cols"]].set_axis(dims)[shown].fillna("no clear signs")
        lead = "innovations" if name == SHARED_INNOVATIONS else str(name)
        lines += [(lead, text), *(("", f"{plain(dim)}: {signs}") for dim, signs in sides.items())]
    if len(entries) > FACTORS_SHOWN:
        lines += [("", f"summary().factors has all {len(entries)} entries.")]
    return lines


def _wrap(text: str, lead: str) -> str:
    return textwrap.fill(
        text, WIDTH, break_on_hyphens=False, initial_indent=lead, subsequent_indent=" " * len(lead)
    )
