"""A fit on one screen."""

import html
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from bayesmf.data.messages import printable
from bayesmf.results.summary import readings
from bayesmf.results.summary.commonality import SHARED_INNOVATIONS
from bayesmf.results.summary.readings import Reading
from bayesmf.results.summary.shortening import arguments, fitted, with_last_sentence, wrapped

WIDTH, HEIGHT, NOTES_SHOWN, HEADER_LINES = 100, 40, 3, 2
REGULAR = "drift, season, exog"
COMMON_TITLE = "How much of the movement from period to period is common, with 90% intervals"
THE_REST = "In full: summary().common, .factors, .variance, .dynamics, .convergence, .notes and .header"
BULLET = "- "


class Detail(NamedTuple):
    """How many factors are shown, and the most lines of a reading and of a note."""

    factors: int
    lines: int
    note_lines: int


# The first that fits the screen is used. The last fits it whatever the panel, unless there are warnings.
DETAILS = Detail(4, 2, 6), Detail(4, 2, 4), Detail(4, 1, 4), Detail(2, 1, 4), Detail(1, 1, 3)


class Section(NamedTuple):
    """Each row has a lead, and the lines of its text. ``indent`` goes before the leads."""

    title: str
    rows: list[tuple[str, list[str]]]
    indent: str = ""

    def text(self) -> str:
        lines = [self.title] if self.title else []
        for lead, own in self.rows:
            lines += [self.indent + (" " * len(lead) if k else lead) + line for k, line in enumerate(own)]
        return "\n".join(lines)

    def html(self) -> str:
        cell = '<td style="text-align:left;vertical-align:top;padding:0 1em 0 0">{}</td>'.format
        rows = "".join(
            f"<tr>{cell(html.escape(lead.strip()))}{cell(html.escape(' '.join(own)))}</tr>"
            for lead, own in self.rows
        )
        return f"<p><b>{self.title}</b></p>" * bool(self.title) + f"<table>{rows}</table>"


@dataclass(frozen=True, eq=False)
class Summary:
    """What `bayesmf.Fit.summary` returns. It prints on one screen, and its attributes hold everything.

    The printed form shortens long lists, and shows at most three notes beside the warnings, which are always whole.
    In it, ``factors[0, :]`` is the loading vector across rows that all factors ``[0, j]`` share, and ``factors[:, 0]``
    is one across columns.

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
        The median and a 90% interval of the blocks' largest roots, the series' own autocorrelation and the like.
    variance
        The median and a 90% interval of each term's share of the whole panel's movement, as they are printed. The
        line "noise" is the idiosyncratic component. With factors in the innovations, it and "factors" divide the
        innovations, "trends" is the lasting part of "factors", and "drift, season, exog" is the share of the changes
        that those terms predict. In the levels, all terms divide the mean squared change of the scaled series.
    convergence
        The largest R-hat and the smallest effective sample size in each group of variables.
    notes
        The fit's ``notes``, and then each reason not to trust it.
    """

    header: dict[str, str]
    variance: pd.DataFrame
    dynamics: pd.DataFrame
    convergence: pd.DataFrame
    notes: tuple[str, ...]
    common: pd.DataFrame
    factors: pd.DataFrame
    _in_levels: bool = field(default=False, repr=False)
    _warnings: tuple[str, ...] = field(default=(), repr=False)  # those of the notes that are never cut

    def _sections(self, detail: Detail) -> list[Section]:
        dims = self.common.index.unique(0)
        # A side with a single label has nothing to compare.
        shown = [dim for dim in dims if len(self.common.xs(dim)) > 1] or [dims[0]]
        header: list[Reading] = [(label, arguments(text)) for label, text in self.header.items()]
        net_of = [REGULAR] if self._in_levels and REGULAR in self.variance.index else []
        common = readings.on_common(self.common, self.variance, shown, net_of)
        entries = self.factors.index.drop(SHARED_INNOVATIONS, errors="ignore")
        largest = self.factors.drop(entries[detail.factors :])
        sections = [
            _aligned("", header + readings.on_chains(self.convergence), HEADER_LINES),
            _aligned(COMMON_TITLE, common + readings.on_own_dynamics(self.dynamics), detail.lines),
            _aligned(
                _counted("What the factors look like", detail.factors, len(entries)),
                readings.on_factors(largest, dims, shown),
                detail.lines,
            ),
            _notes([note for note in self.notes if note not in self._warnings], detail.note_lines),
            Section("Warnings", [(BULLET, wrapped(own, WIDTH - len(BULLET))) for own in self._warnings]),
        ]
        return [section for section in sections if section.rows]

    def _screen(self) -> list[Section]:
        for detail in DETAILS:
            if _text(sections := self._sections(detail)).count("\n") < HEIGHT:
                break
        return sections

    def __repr__(self) -> str:
        return printable(_text(self._screen()))

    def _repr_html_(self) -> str:
        body = "".join(section.html() for section in self._screen())
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}<p>{THE_REST}</p></div>'


def _text(sections: list[Section]) -> str:
    return "\n\n".join([*(section.text() for section in sections), THE_REST])


def _counted(title: str, most: int, count: int) -> str:
    return f"{title} ({most} of {count})" if count > most else title


def _aligned(title: str, rows: list[Reading], lines: int) -> Section:
    indent, width = "  " * bool(title), max((len(lead) for lead, _ in rows), default=0) + 2
    room = WIDTH - len(indent) - width
    return Section(title, [(lead.ljust(width), fitted(own, room, lines)) for lead, own in rows], indent)


def _notes(notes: list[str], lines: int) -> Section:
    """The parts of a note share its lines, and one that is short leaves more to the next."""
    rows = []
    for note in notes[:NOTES_SHOWN]:
        parts, left = note.splitlines()[:lines], lines
        for k, part in enumerate(parts):
            own = fitted(with_last_sentence(part), WIDTH - len(BULLET), left // (len(parts) - k))
            rows.append((" " * len(BULLET) if k else BULLET, own))
            left -= len(own)
    return Section(_counted("Notes", NOTES_SHOWN, len(notes)), rows)
