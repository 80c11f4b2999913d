"""Choosing the line that names the series, among those of titles, descriptions, units and codes."""

import re

from bayesmf.data.messages import show, warn
from bayesmf.data.readers.headers import TIME_NAME, fold
from bayesmf.data.readers.numbers import is_datum
from bayesmf.data.readers.request import Request
from bayesmf.data.readers.splitting import can_split

# What the lines that describe the series are called, and what a line of units is made of.
ATTRIBUTE = re.compile(
    r":$|\b((pre)?units?|einheit|notes?|source|updated?|release|frequency|format|type|scale|decimals|obs)\b",
    re.IGNORECASE,
)
_DATE = re.compile(r"\d+[-/.]\d+[-/.]\d")
_UNITS = re.compile(
    r"[(\[].*[)\]]|(?=.*[%=$€£a-z])([\W\d]|bn|mn|mio|[mb]illions?|thousands?|per ?cent|in|of|index|eur|usd|gbp)+",
    re.IGNORECASE,
)


def naming_line(head: dict[int, list[str]], time: int, series: list[int], request: Request) -> int:
    """The number of the line in `head` that is most like a header of the columns `series`.

    Its corner is its cell in the column `time`. Of equal lines the first wins, unless the last has a corner.
    """
    names = {n: [line[k] for k in series if line[k]] for n, line in head.items()}
    corners = {n: line[time] for n, line in head.items()}
    asked = {n for n in head if fold(corners[n]) in map(fold, request.names["time"])}
    titled = asked | {n for n in head if TIME_NAME.fullmatch(fold(corners[n]))}
    worded = {n for n in head if not all(is_datum(name) or _DATE.match(name) for name in names[n])}

    def fitness(n: int) -> tuple[bool, ...]:
        splits = any(can_split(name, request.split) for name in names[n])
        return len(names[n]) > len(series) / 2, n in asked or not ATTRIBUTE.search(corners[n]), splits

    best = max(map(fitness, head))
    fit = [n for n in head if fitness(n) == best]
    # USD and EUR are names too, unless better ones stand right above.
    seconds = {n for n in fit if n - 1 in fit and (len(series) > 1 or n not in titled)}
    fit = [n for n in fit if not (n in seconds and all(map(_UNITS.fullmatch, names[n])))]
    # Titles stand in paragraphs of their own, above the last line that has a corner.
    start = max((n for n in fit if corners[n]), default=fit[-1])
    while start - 1 in head:
        start -= 1

    def merit(n: int) -> tuple[int, ...]:
        # A corner that is merged down belongs to the upper line.
        is_last = n == max(head) and corners[n] != "" and [*corners.values()].count(corners[n]) == 1
        return n in asked, n >= start, n in titled, n in worded, len(set(names[n])), is_last, -n

    chosen = max(fit, key=merit)
    for rival in fit:
        is_open = start <= rival < chosen and (not corners[rival] or chosen not in titled)
        if is_open and all(are_distinct(head[n], series) for n in (rival, chosen)):
            ours, theirs = show(names[chosen][0]), show(names[rival][0])
            if ours != theirs and rival in worded:
                warn(
                    f"The series are named by line {chosen}, as {ours}, and not by line {rival}, as {theirs}. "
                    f"Pass skip=[{theirs}] to confirm that, or skip=[{ours}] for other names."
                )
                break
    return chosen


def are_distinct(line: list[str], series: list[int]) -> bool:
    """Whether `line` gives each of the columns `series` a name of its own."""
    return len({line[k] for k in series} - {""}) == len(series)
