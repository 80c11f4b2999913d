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
_UNITS = re.compile(
    r"[(\[].*[)\]]|(?=.*[%=$€£a-z])([\W\d]|bn|mn|mio|[mb]illions?|thousands?|per ?cent|in|of|index|eur|usd|gbp)+",
    re.IGNORECASE,
)


def naming_line(head: dict[int, list[str]], time: int, series: list[int], request: Request) -> int:
    """The number of the line in `head` that is most like a header of the columns `series`.

    Its corner is its cell in the column `time`. Of equal lines the first wins, unless the last has a corner.
    """

    def names(number: int) -> list[str]:
        return [head[number][k] for k in series if head[number][k]]

    def is_asked(number: int) -> bool:
        return fold(head[number][time]) in map(fold, request.names["time"])

    def is_titled(number: int) -> bool:
        return is_asked(number) or bool(TIME_NAME.fullmatch(fold(head[number][time])))

    def is_text(number: int) -> bool:
        return not all(is_datum(name) or re.match(r"\d+[-/.]\d+[-/.]\d", name) for name in names(number))

    def fitness(number: int) -> tuple[bool, ...]:
        return (
            len(names(number)) > len(series) / 2,
            is_asked(number) or not ATTRIBUTE.search(head[number][time]),
            any(can_split(name, request.split) for name in names(number)),
        )

    def has_units(number: int) -> bool:
        # USD and EUR are names too, unless better ones stand right above.
        is_second = number - 1 in fit and (len(series) > 1 or not is_titled(number))
        return is_second and all(_UNITS.fullmatch(name) for name in names(number))

    best = max(map(fitness, head))
    fit = [number for number in head if fitness(number) == best]
    fit = [number for number in fit if not has_units(number)]
    # Titles stand in paragraphs of their own, above the last line that has a corner.
    start = max((number for number in fit if head[number][time]), default=fit[-1])
    while start - 1 in head:
        start -= 1

    def merit(number: int) -> tuple[int, ...]:
        corner = head[number][time]  # one that is merged down belongs to the upper line
        is_last = (
            number == max(head) and sum(line[time] == corner for line in head.values()) == 1 and corner != ""
        )
        return (
            is_asked(number),
            number >= start,
            is_titled(number),
            is_text(number),
            len(set(names(number))),
            is_last,
            -number,
        )

    chosen = max(fit, key=merit)
    for rival in fit:
        is_open = start <= rival < chosen and (not head[rival][time] or not is_titled(chosen))
        if is_open and all(are_distinct(head[number], series) for number in (rival, chosen)):
            ours, theirs = show(names(chosen)[0]), show(names(rival)[0])
            if ours != theirs and is_text(rival):
                warn(
                    f"The series are named by line {chosen}, as {ours}, and not by line {rival}, as {theirs}. "
                    f"Pass skip=[{theirs}] to confirm that, or skip=[{ours}] for other names."
                )
                break
    return chosen


def are_distinct(line: list[str], series: list[int]) -> bool:
    """Whether `line` gives each of the columns `series` a name of its own."""
    return len({line[k] for k in series} - {""}) == len(series)
