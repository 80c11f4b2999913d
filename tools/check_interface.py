"""Hold the installed package to a record that ``tools/record_interface.py`` wrote."""

import ast
import importlib
import inspect
import json
import re
import sys
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from tools.record_interface import (
    REQUIRED,
    commands,
    describe_member,
    examples,
    loaded_with_the_package,
    signature,
)

UPGRADING = Path(__file__).parents[1] / "docs" / "upgrading.md"
UNLISTED = ", which docs/upgrading.md does not list"
IS_KIND = {"class": inspect.isclass, "module": inspect.ismodule, "function": callable}

# Pairs of an argument or a flag, and a default that it may now have.
Listed = Collection[tuple[str, str]]


def read(path: Path) -> dict[str, str]:
    return dict(line.split(": ", 1) for line in path.read_text(encoding="utf-8").splitlines())


def listed_defaults(upgrading: str, owner: str) -> list[tuple[str, str]]:
    """The new defaults that a page lists for a callable or a command.

    They are in the rows of tables. The first cell names ``owner`` as code, and the second has ``argument=new``
    as code. Further cells are free, so they can give the earlier value.
    """
    rows = re.findall(r"^\|([^|\n]*)\|([^|\n]*)\|", upgrading, re.MULTILINE)
    cells = [second for first, second in rows if f"`{owner}`" in first]
    return [pair for cell in cells for pair in re.findall(r"`([\w-]+)=([^`]+)`", cell)]


def _owner(name: str) -> str:
    """What a page calls the owner of a recorded line's defaults: ``Fit.forecast``, or ``bayesmf demo``."""
    if name.startswith("$"):
        return "bayesmf" + name[1:].rpartition(" ")[0]
    return re.sub("[<>]", "", name.rpartition(":")[2])


def _as_python_writes(value: str) -> str:
    try:
        return ast.unparse(ast.parse(value, mode="eval"))
    except SyntaxError:
        return value


def broken(recorded: Mapping[str, str], upgrading: str = "") -> list[str]:
    """The recorded lines that the installed package no longer honours, each with the reason.

    A default may differ from the record only if the text ``upgrading`` lists its present value.
    """
    problems = []
    for name, description in recorded.items():
        listed = listed_defaults(upgrading, _owner(name))
        try:
            reasons = list(_check(name, *description.partition(" ")[::2], listed))
        except (ImportError, AttributeError, KeyError) as error:
            reasons = [f"is lost ({error})"]
        problems += [f"{name} {reason}" for reason in reasons]
    return problems + _newly_required(recorded)


def _resolve(path: str) -> Any:
    if path.startswith("<"):
        return examples()[path[1:-1]]
    module, name = path.split(":")
    namespace: dict[str, Any] = {}
    exec(f"from {module} import {name}", namespace)
    return namespace[name]


def _check(name: str, kind: str, detail: str, listed: Listed) -> Iterator[str]:
    if kind in ("command", "flag"):
        yield from _check_flag(name, detail, listed)
    elif kind == "module" and ":" not in name:
        importlib.import_module(name)
        if detail and name not in loaded_with_the_package():
            yield "is no longer reachable after a bare `import bayesmf`"
    elif kind in ("attribute", "method", "tuple", "entry"):
        path, member = name.rsplit(".", 1)
        yield from _check_member(_resolve(path), member, kind, detail, listed)
    elif kind == "instance":
        if not isinstance(_resolve(name), _resolve(detail)):
            yield f"is no longer a {detail}"
    else:
        yield from _check_export(name, kind, detail, listed)


def _check_export(path: str, kind: str, detail: str, listed: Listed) -> Iterator[str]:
    value, (module, name) = _resolve(path), path.split(":")
    if kind != "name" and name not in getattr(sys.modules[module], "__all__", [name]):
        yield "has left `__all__`, so `import *` misses it"
    if kind == "alias" and value is not _resolve(detail):
        yield f"is no longer {detail}"
    elif kind == "value" and repr(value) != detail:
        yield f"was {detail}, and is {value!r}"
    elif kind in IS_KIND and not IS_KIND[kind](value):
        yield f"is no longer a {kind}"
    elif kind in ("class", "function") and detail:
        yield from incompatible(detail, signature(value), listed)


def _check_member(owner: Any, name: str, kind: str, detail: str, listed: Listed) -> Iterator[str]:
    if kind == "tuple":
        # Programs unpack these, so even a new field breaks them.
        if " ".join(owner._fields) != detail:
            yield f"were {detail}, and are {' '.join(owner._fields)}"
    elif kind == "entry":
        # An entry is a shape, which must stay, or a table's columns, which may grow.
        old, new = ast.literal_eval(detail), owner[name]
        if old != (tuple(own for own in new if own in old) if old and isinstance(old[0], str) else new):
            yield f"was {old}, and is {new}"
    else:
        found, _, parameters = describe_member(owner, name).partition(" ")
        if found != kind:
            yield f"has turned from {kind} to {found}"
        elif kind == "method":
            yield from incompatible(detail, parameters, listed)


def _check_flag(name: str, detail: str, listed: Listed) -> Iterator[str]:
    found = commands()[name].partition(" ")[2]
    if not detail:
        return
    old, new = json.loads(detail), json.loads(found)
    if old.get("values") != new.get("values"):
        yield f"had values {old.get('values')}, and has {new.get('values')}"
    changed = old.get("default") != new.get("default") and not old.get(REQUIRED)
    if changed and (name.rpartition(" ")[2], str(new.get("default"))) not in listed:
        yield f"had default {old.get('default')}, and has {new.get('default')}{UNLISTED}"
    if old.get("repeats") and not new.get("repeats"):
        yield "can no longer be repeated"
    if "choices" in new and not ("choices" in old and set(old["choices"]) <= set(new["choices"])):
        yield f"takes only {new['choices']}"


def _newly_required(recorded: Mapping[str, str]) -> list[str]:
    """The flags that a recorded command now demands, and did not."""
    return [
        f"{name} is now required"
        for name, description in commands().items()
        if f'"{REQUIRED}"' in description
        and f'"{REQUIRED}"' not in recorded.get(name, "")
        and name.rsplit(" ", 1)[0] in {"$", *recorded}
    ]


def _parameters(text: str) -> tuple[list[str], set[str], dict[str, str | None], set[str]]:
    """The names by position, the names by keyword, each default, and which of * and ** there are."""
    own = ast.parse(f"def f{text}: pass").body[0].args
    positional = [argument.arg for argument in own.posonlyargs + own.args]
    nodes = [None] * (len(positional) - len(own.defaults)) + own.defaults + own.kw_defaults
    names = positional + [argument.arg for argument in own.kwonlyargs]
    defaults = {name: node and ast.unparse(node) for name, node in zip(names, nodes, strict=True)}
    stars = {star for star, argument in (("*", own.vararg), ("**", own.kwarg)) if argument}
    return positional, set(names[len(own.posonlyargs) :]), defaults, stars


def incompatible(old: str, new: str, listed: Listed = ()) -> Iterator[str]:
    """Why a call that suits the first signature might not suit the second, or might mean something else."""
    positional, keywords, defaults, stars = _parameters(old)
    new_positional, new_keywords, new_defaults, new_stars = _parameters(new)
    allowed = {(name, _as_python_writes(value)) for name, value in listed}
    for name, default in defaults.items():
        if name not in new_defaults:
            yield f"has lost the argument {name}"
        elif name in positional and new_positional[positional.index(name) :][:1] != [name]:
            yield f"no longer takes {name} in position {positional.index(name) + 1}"
        elif name in keywords - new_keywords:
            yield f"no longer takes {name} by keyword"
        elif default is not None and new_defaults[name] is None:
            yield f"had {name}={default}, and has no default"
        elif default not in (None, new_defaults[name]) and (name, new_defaults[name]) not in allowed:
            yield f"had {name}={default}, and has {new_defaults[name]}{UNLISTED}"
    for name, default in new_defaults.items():
        if name not in defaults and default is None:
            yield f"has the new required argument {name}"
    if "*" in stars and len(new_positional) > len(positional):
        yield "takes a new argument in front of *"
    yield from (f"has lost its {star} arguments" for star in sorted(stars - new_stars))
