"""Making a text fit a few lines. Each generator yields a text's versions, from the whole one to the shortest."""

import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence

MORE = "…"
# Labels in quotes are matched only to be skipped, so that no cut falls inside one.
_MARKS = re.compile(r"""(?<!\w)(?:'[^']*'|"[^"]*")|([.;,]) """)
# A space at which no line is broken.
_TIE = "\0"


def wrapped(text: str, width: int, lines: int | None = None) -> list[str]:
    found = textwrap.wrap(text, width, break_on_hyphens=False, max_lines=lines, placeholder=f" {MORE}")
    return [line.replace(_TIE, " ") for line in found]


def fitted(versions: Iterable[str], width: int, lines: int) -> list[str]:
    """The lines of the first version that fits, or else the beginning of the last."""
    for text in versions:
        if len(found := wrapped(text, width)) <= lines:
            return found
    return wrapped(text, width, lines)


def beginnings(text: str) -> Iterator[str]:
    """Cut after a sentence or a semicolon, and within the first clause after a comma."""
    marks = _marks(text, ".;")
    commas = _marks(text[: marks[0]] if marks else text, ",")
    yield text
    yield from (f"{text[:end]}{MORE}" for end in reversed(commas + marks))


def with_last_sentence(text: str) -> Iterator[str]:
    """A note ends with what to do, so that is the last thing to go."""
    for end in _marks(text, ".")[-1:]:
        yield from (f"{head} {text[end:]}" for head in beginnings(text[: end - 1]))
    yield from beginnings(text)


def both_ends(items: Sequence[str], most: int) -> Iterator[str]:
    """Of a ranking: at most so many of the first and the last, and a count of those between."""
    for count in range(min(len(items), most), 0, -1):
        between = [f"{len(items) - count:,} more"] * (count < len(items))
        shown = [*items[: count - count // 2], *between, *items[len(items) - count // 2 :]]
        yield ", ".join(item.replace(" ", _TIE) for item in shown)


def each_shortened(parts: Sequence[str], separator: str) -> Iterator[str]:
    """The longest part is cut first, and none is dropped."""
    versions = [list(beginnings(part)) for part in parts]
    while True:
        yield separator.join(own[0] for own in versions)
        if not (open_to_cuts := [own for own in versions if len(own) > 1]):
            return
        max(open_to_cuts, key=lambda own: len(own[0])).pop(0)


def arguments(text: str) -> Iterator[str]:
    """A dict by column keeps only its first entry, before any argument is dropped."""
    yield text
    yield from beginnings(re.sub(r"(\{[^{}:]*: (?:\([^()]*\)|[^{}(),]*)), [^{}]*\}", rf"\1, {MORE}}}", text))


def _marks(text: str, kinds: str) -> list[int]:
    """The positions after these punctuation marks and their spaces."""
    return [match.end() for match in _MARKS.finditer(text) if match[1] and match[1] in kinds]
