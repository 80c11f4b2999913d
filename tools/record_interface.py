"""Record the public interface of a release: ``python tools/record_interface.py RELEASE``.

Run it with that release installed. It writes ``tests/promises/interfaces/RELEASE.txt``, with a line for each
name, and the tests hold every later version to it through ``tools/check_interface.py``.
A line is ``name: kind detail``:

- ``bayesmf.data:simulate`` is ``from bayesmf.data import simulate``, and a dot after that leads to a member.
- ``<fit.summary()>`` is what that call returns; `examples` makes each of these.
- ``$ forecast --seed`` is a part of the command line.
"""

import argparse
import dataclasses
import importlib
import inspect
import json
import pkgutil
import subprocess
import sys
from collections.abc import Callable, Iterator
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

Lines = Iterator[tuple[str, str]]


@cache
def examples() -> dict[str, Any]:
    """Results whose classes no `__all__` lists, or whose members only an instance shows."""
    fit = bmf.load(PROMISES / "saved" / "50dbaff" / "em.nc")
    selection = bmf.select_ranks(bmf.simulate((60, 6, 5), factors=(1, 1), noise=0.3).y)
    y = bmf.simulate((30, 6, 4), factors=(1, 1), trends=None).y
    distributed = bmf.estimators.distributed_pca(y, (1, 1), (2, 2))
    # This model has every kind of site. All that shapes them is given, because a default may change.
    model = bmf.MatrixFactorModel(
        factors=(2, 2), trends=(1, 1), shocks=(1, 1), lags=1, trend_lags=1, noise_lags=1, drift=True
    )
    model = dataclasses.replace(model, intercept=True, drift_changes=2, errors="student", volatility="common")
    open_model = dataclasses.replace(model, noise_correlation=None, noise_spikes=None).numpyro_model(y)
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
            PROMISES / "saved" / "59c185b" / "correlated.nc"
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


def describe_member(owner: Any, name: str) -> str:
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
            yield f"{prefix}.{name}", describe_member(owner, name)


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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Record the public interface of the installed package.")
    parser.add_argument("release")
    target = PROMISES / "interfaces" / f"{parser.parse_args().release}.txt"
    if target.exists():
        parser.error(f"{target} exists, and a release's record never changes")
    target.write_text("".join(f"{name}: {text}\n" for name, text in record()), encoding="utf-8")
    print(f"Recorded {Path(bmf.__file__).parent} in {target}")
