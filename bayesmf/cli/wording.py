"""The library's messages in the command line's words: ``na_values=[-9]`` becomes ``--na-values -9``."""

import ast
import re

from bayesmf.cli.options import BACKTEST, CHUNKS, FIT, MODEL, READER, flag

_TEXT = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_INSIDE = rf"(?:{_TEXT}|[^'\"])*?"
_LITERAL = rf"{_TEXT}|\[{_INSIDE}\]|\{{{_INSIDE}\}}|\({_INSIDE}\)|[\w-]+(?:\.\d+)?"
_ARGUMENT = re.compile(rf"(?<![\w'\"-])({'|'.join(READER | MODEL | FIT | BACKTEST | CHUNKS)})=({_LITERAL})?")
# These also name dimensions, as in "the value at row='FR'".
_DIMENSIONS = ("time", "row", "col", "frequency")
# ("logit", 0, 100) is written logit:0:100, and ("sum", 3) sum:3.
_CHOICE_WITH_NUMBERS = re.compile(r"""\(['"](logit|sum|mean|last)['"], ([^()]*)\)""")
# What needs Python is left out, or replaced by what the command line has for it.
_PHRASES = {
    r"split=re\.compile\(\.\.\.\)": "--split-pattern",
    r"float\(('[^']*')\)": r"\1",
    r",? or convert [^.;]* with pandas\.\w+": "",
    r"; if they end on Monday, use to_period\([^)]*\)": "",
    r"Rename that dimension: y\.rename\([^)]*\)": "Rename that column of the file",
    r"as_panel\(\[fine, coarse\]\)": "a file for each frequency",
    r"^resample\b": "--resample",
    r"^pct_change\b": "--pct-change",
    r"^client\b": "--scheduler",
    r" A bare array needs no reader: [^ ]+ [\w.]+": "",
    r"^totals\b": "--totals",
    r" to (as_panel or )?read_panel": "",
    r"\bread_panel takes": "the command takes",
    r"\bas a source of its own": "as a file of its own",
}


def in_option_terms(message: str) -> str:
    """Spell the arguments that a message cites as options, which can be pasted into a shell."""
    message = _CHOICE_WITH_NUMBERS.sub(lambda match: f"{match[1]}:{match[2].replace(', ', ':')}", message)
    for phrase, replacement in _PHRASES.items():
        message = re.sub(phrase, replacement, message)
    return _ARGUMENT.sub(_respell, message)


def _respell(match: re.Match[str]) -> str:
    name, literal = match[1], match[2]
    if not literal:
        return flag(name)
    is_advice = re.search(r"\b(pass|with|or) $", match.string[: match.start()], re.IGNORECASE)
    if name in _DIMENSIONS and not is_advice and not re.match(" is not among", match.string[match.end() :]):
        return match[0]
    try:
        value = ast.literal_eval(literal)
    except (ValueError, SyntaxError):  # it has a placeholder
        bare = literal[1:-1].replace(", ", ",").replace(": ", "=") if literal[0] in "([{" else literal
        return f"{flag(name)} {bare}"
    if isinstance(value, bool):
        return flag(name if value else f"no_{name}")
    if isinstance(value, dict):
        words = [f"{_word(key)}={_word(own)}" for key, own in value.items()]
    elif isinstance(value, list) and name != "header":
        words = list(map(_word, value))
    else:
        words = [_word(value)]
    return " ".join(f"{flag(name)} {word}" for word in words)


def _word(value: object) -> str:
    if isinstance(value, tuple | list):
        joined = ",".join(map(str, value))
        return joined if re.fullmatch(r"[\w,.-]+", joined) else _word(joined)
    if not isinstance(value, str):
        return str(value).lower()
    # Every shell takes an apostrophe between double quotes, but some expand other signs there.
    if "'" in value and not re.search(r'["$`\\!]', value):
        return f'"{value}"'
    return "'" + value.replace("'", "'\\''") + "'"
