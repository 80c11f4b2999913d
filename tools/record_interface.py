"""Record the public interface of a release: ``python tools/record_interface.py RELEASE``.

Run it with that release installed. It writes ``tests/promises/interfaces/RELEASE.txt``, with a line for each
name, and the tests hold every later version to it through `broken`. A line is ``name: kind detail``:

- ``bayesmf.data:simulate`` is ``from bayesmf.data import simulate``, and a dot after that leads to a member.
- ``<fit.summary()>`` is what that call returns; `examples` makes each of these.
- ``$ forecast --seed`` is a part of the command line.
"""

import argparse
import ast
import dataclasses
import importlib
import inspect
import json
import pkgutil
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import cache, cached_property
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest import mock

import jax
import numpy as np
from numpyro import handlers

import bayesmf as bmf
from bayesmf.cli import main as command_line
from bayesmf.statespace import smooth

PROMISES = Path(__file__).parents[1] / "tests" / "promises"
# The manual declares the constructors of results internal, and all that an Anchor holds.
RESULTS = {"Backtest", "Estimate", "Fit", "MatrixAutoregression", "Prediction", "RankSelection"}
RESULTS |= {"SimulatedBlock", "Simulation", "TrendEstimate"}
OPAQUE = {"Anchor"}
# NumPyro reads this to flatten a distribution, and users do not.
PLUMBING = {"pytree_data_fields"}
# Every other path that the manual names is in some `__all__`.
OUTSIDE_ALL = ["bayesmf:__version__"]
REQUIRED = "required"
IS_KIND = {"class": inspect.isclass, "module": inspect.ismodule, "function": callable}

Lines = Iterator[tuple[str, str]]


@cache
def examples() -> dict[str, Any]:
    """Results whose classes no `__all__` lists, or whose members only an instance shows."""
    fit = bmf.load(PROMISES / "saved" / "50dbaff" / "em.nc")
    selection = bmf.select_ranks(bmf.simulate((60, 6, 5), factors=(1, 1), noise=0.3).y)
    y = bmf.simulate((30, 6, 4), factors=(1, 1), trends=None).y
    distributed = bmf.estimators.distributed_pca(y, (1, 1), (2, 2))
    # This model has every kind of site.
    model = bmf.MatrixFactorModel(
        factors=(2, 2), trends=(1, 1), shocks=(1, 1), lags=1, trend_lags=1, noise_lags=1, drift=True
    )
    open_model = dataclasses.replace(model, errors="student", volatility="common").numpyro_model(y)
    with jax.enable_x64(True):
        sites = {}

        def trace() -> None:
            seeded = handlers.substitute(handlers.seed(open_model, 0), open_model.init_values)
            sites.update(
                {name: site["value"].shape for name, site in handlers.trace(seeded).get_trace().items()}
            )

        def smoothed() -> Any:
            block = bmf.models.Block(np.ones((2, 1)), np.ones((2, 1)))
            law = bmf.models.MatrixStateSpace(np.ones((3, 2, 2), bool), 1.0, trends=block)
            return smooth(law.state_space(), np.zeros((3, 4)))

        # Only names and shapes are wanted, so nothing is compiled.
        jax.eval_shape(trace)
        smoothing = jax.eval_shape(smoothed)
    return {
        "fit.loadings()": fit.loadings(),
        "fit.summary()": fit.summary(),
        "fit.forecast()": fit.forecast(1),
        "fit.news()": fit.news(fit, dict(zip(fit.y.dims, ("2015Q1", "north", "tea"), strict=True))),
        "fit.noise_correlation()": bmf.load(
            PROMISES / "saved" / "0.2.0" / "correlated.nc"
        ).noise_correlation(),
        "model.numpyro_model()": open_model,
        "model.numpyro_model().init_values": {
            name: own.shape for name, own in open_model.init_values.items()
        },
        "sites of model.numpyro_model()": sites,
        "select_ranks().evidence": {name: tuple(table.columns) for name, table in selection.evidence.items()},
        "diebold_mariano()": bmf.estimators.diebold_mariano(np.arange(9.0), np.ones(9)),
        "distributed_pca()": distributed,
        "distributed_pca().row_nodes[0]": distributed.row_nodes[0],
        "two_way_transformed()": bmf.estimators.two_way_transformed(y, (1, 1)),
        "white_noise_test()": bmf.estimators.white_noise_test(y, lags=2),
        "smooth()": smoothing,
    }


@cache
def loaded_with_the_package() -> set[str]:
    """The modules that a bare ``import bayesmf`` makes reachable. Only a fresh interpreter can tell."""
    code = "import sys, bayesmf; print(*sys.modules)"
    # Starting beside the package makes sure that it is this copy of it.
    folder = Path(bmf.__file__).parents[1]
    return set(subprocess.check_output([sys.executable, "-c", code], cwd=folder, text=True).split())


def commands() -> dict[str, str]:
    """Each command and flag, read from the parser that `main` builds."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.side_effect = SystemExit
        try:
            command_line([])
        except SystemExit:
            return dict(_flags("$", parse.call_args.args[0]))
    raise RuntimeError("The command line no longer uses argparse, so this cannot read its flags.")


def _flags(prefix: str, parser: argparse.ArgumentParser) -> Lines:
    position = 0
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, command in action.choices.items():
                yield f"{prefix} {name}", "command"
                yield from _flags(f"{prefix} {name}", command)
            continue
        facts = {
            "values": 1 if action.nargs is None else action.nargs,
            "repeats": isinstance(action, argparse._AppendAction),
            REQUIRED: action.required,
            "default": action.default not in (None, argparse.SUPPRESS) and str(action.default),
            "choices": list(action.choices or ()),
        }
        position += not action.option_strings
        for flag in action.option_strings or [f"#{position}"]:
            yield f"{prefix} {flag}", "flag " + json.dumps({key: own for key, own in facts.items() if own})


class _Text(str):
    def __repr__(self) -> str:
        return str(self)


def signature(function: Callable[..., Any], *, method: bool = False) -> str:
    """The parameters with their kinds, order and defaults, as Python writes them."""
    fields = dataclasses.fields(function) if dataclasses.is_dataclass(function) else ()
    factories = {
        own.name: own.default_factory for own in fields if own.default_factory is not dataclasses.MISSING
    }
    parameters = []
    for own in list(inspect.signature(function).parameters.values())[method:]:
        default = factories[own.name]() if own.name in factories else own.default
        if dataclasses.is_dataclass(default) and default == type(default)():
            # Its own line holds its defaults, and it may gain fields.
            default = _Text(f"{type(default).__name__}()")
        parameters.append(own.replace(annotation=own.empty, default=default))
    return str(inspect.Signature(parameters))


def _member(owner: Any, name: str) -> str:
    """The description of a member of a class or of an instance, or AttributeError."""
    kind = owner if isinstance(owner, type) else type(owner)
    static = inspect.getattr_static(kind, name, None)
    if name in _declared(kind) or isinstance(static, property | cached_property):
        return "attribute"
    value = getattr(owner, name)
    if not inspect.isroutine(value):
        return "attribute"
    unbound = owner is kind and not isinstance(static, staticmethod | classmethod)
    return "method " + signature(value, method=unbound)


def _declared(kind: type) -> list[str]:
    return [own.name for own in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []


def _member_names(kind: type) -> set[str]:
    own = [base for base in kind.__mro__ if base.__module__.startswith("bayesmf")]
    return {name for base in own for name in vars(base)} | set(_declared(kind))


def _members(prefix: str, owner: Any, known: set[str]) -> Lines:
    kind = owner if isinstance(owner, type) else type(owner)
    if issubclass(kind, tuple):
        yield f"{prefix}._fields", f"tuple {' '.join(kind._fields)}"
    names = _member_names(kind) | (set() if owner is kind else set(getattr(owner, "__dict__", ())))
    for name in sorted(names - known - PLUMBING - set(getattr(kind, "_fields", ()))):
        if not name.startswith("_") or name == "__call__":
            yield f"{prefix}.{name}", _member(owner, name)


def _describe(value: Any) -> str:
    if isinstance(value, ModuleType):
        return "module"
    if isinstance(value, type):
        return "class" if value.__name__ in RESULTS | OPAQUE else f"class {signature(value)}"
    return f"function {signature(value)}" if callable(value) else f"value {value!r}"


def record() -> Lines:
    names = ["bayesmf", *(own.name for own in pkgutil.walk_packages(bmf.__path__, "bayesmf."))]
    modules = [importlib.import_module(name) for name in sorted(names) if not name.endswith("__main__")]
    classes: dict[type, str] = {}
    for module in (module for module in modules if hasattr(module, "__all__")):
        loaded = module.__name__ in loaded_with_the_package()
        yield module.__name__, "module loaded with the package" if loaded else "module"
        for name in sorted(module.__all__):
            path, value = f"{module.__name__}:{name}", getattr(module, name)
            if isinstance(value, type) and classes.setdefault(value, path) != path:
                yield path, f"alias {classes[value]}"
                continue
            yield path, _describe(value)
            if isinstance(value, type) and name not in OPAQUE:
                yield from _members(path, value, set())
    yield from ((path, "name") for path in OUTSIDE_ALL)
    for call, result in examples().items():
        if isinstance(result, dict):
            yield from ((f"<{call}>.{key}", f"entry {result[key]}") for key in sorted(result))
            continue
        bases = [base for base in type(result).__mro__ if base in classes]
        if bases:
            yield f"<{call}>", f"instance {classes[bases[0]]}"
        yield from _members(f"<{call}>", result, _member_names(bases[0]) if bases else set())
    yield from commands().items()


def read(path: Path) -> dict[str, str]:
    return dict(line.split(": ", 1) for line in path.read_text(encoding="utf-8").splitlines())


def broken(recorded: Mapping[str, str]) -> list[str]:
    """The recorded lines that the installed package no longer honours, each with the reason."""
    problems = []
    for name, description in recorded.items():
        try:
            reasons = list(_check(name, *description.partition(" ")[::2]))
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


def _check(name: str, kind: str, detail: str) -> Iterator[str]:
    if kind in ("command", "flag"):
        yield from _check_flag(name, detail)
    elif kind == "module" and ":" not in name:
        importlib.import_module(name)
        if detail and name not in loaded_with_the_package():
            yield "is no longer reachable after a bare `import bayesmf`"
    elif kind in ("attribute", "method", "tuple", "entry"):
        path, member = name.rsplit(".", 1)
        yield from _check_member(_resolve(path), member, kind, detail)
    elif kind == "instance":
        if not isinstance(_resolve(name), _resolve(detail)):
            yield f"is no longer a {detail}"
    else:
        yield from _check_export(name, kind, detail)


def _check_export(path: str, kind: str, detail: str) -> Iterator[str]:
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
        yield from incompatible(detail, signature(value))


def _check_member(owner: Any, name: str, kind: str, detail: str) -> Iterator[str]:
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
        found, _, parameters = _member(owner, name).partition(" ")
        if found != kind:
            yield f"has turned from {kind} to {found}"
        elif kind == "method":
            yield from incompatible(detail, parameters)


def _check_flag(name: str, detail: str) -> Iterator[str]:
    found = commands()[name].partition(" ")[2]
    if not detail:
        return
    old, new = json.loads(detail), json.loads(found)
    for fact in ("values", "default"):
        if old.get(fact) != new.get(fact) and not (fact == "default" and old.get(REQUIRED)):
            yield f"had {fact} {old.get(fact)}, and has {new.get(fact)}"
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


def incompatible(old: str, new: str) -> Iterator[str]:
    """Why a call that suits the first signature might not suit the second, or might mean something else."""
    positional, keywords, defaults, stars = _parameters(old)
    new_positional, new_keywords, new_defaults, new_stars = _parameters(new)
    for name, default in defaults.items():
        if name not in new_defaults:
            yield f"has lost the argument {name}"
        elif name in positional and new_positional[positional.index(name) :][:1] != [name]:
            yield f"no longer takes {name} in position {positional.index(name) + 1}"
        elif name in keywords - new_keywords:
            yield f"no longer takes {name} by keyword"
        elif default is not None and new_defaults[name] != default:
            yield f"had {name}={default}, and has {new_defaults[name] or 'no default'}"
    for name, default in new_defaults.items():
        if name not in defaults and default is None:
            yield f"has the new required argument {name}"
    if "*" in stars and len(new_positional) > len(positional):
        yield "takes a new argument in front of *"
    yield from (f"has lost its {star} arguments" for star in sorted(stars - new_stars))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Record the public interface of the installed package.")
    parser.add_argument("release")
    target = PROMISES / "interfaces" / f"{parser.parse_args().release}.txt"
    if target.exists():
        parser.error(f"{target} exists, and a release's record never changes")
    target.write_text("".join(f"{name}: {text}\n" for name, text in record()), encoding="utf-8")
    print(f"Recorded {Path(bmf.__file__).parent} in {target}")
