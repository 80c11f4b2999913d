"""Compiling once for each shape."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import jax
import numpy as np

Result = TypeVar("Result")

CACHED_SHAPES = 16


def compile_quickly(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """Compile for these arguments' shapes. Where JAX still has them, its older emitters take half the time."""
    lowered = jax.jit(function).lower(*arguments)
    try:
        return lowered.compile(compiler_options={"xla_cpu_use_fusion_emitters": False})
    except jax.errors.JaxRuntimeError:
        return lowered.compile()


def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """As ``jax.jit``, by `compile_quickly`, in 64 bits, and once even if several threads ask."""
    build = once_per_shape(lambda *arguments: compile_quickly(function, *arguments))

    @wraps(function)
    def run(*arguments: Any) -> Result:
        with jax.enable_x64(True):
            return build(*arguments)(*arguments)

    return run


def once_per_shape(build: Callable[..., Result]) -> Callable[..., Result]:
    """Cache what ``build`` makes, by the structure and shapes of its arguments."""
    built: OrderedDict[Any, Result] = OrderedDict()
    lock = threading.Lock()

    @wraps(build)
    def cached(*arguments: Any) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        key = structure, tuple(np.shape(leaf) for leaf in leaves)
        with lock, jax.enable_x64(True):
            built[key] = built.pop(key) if key in built else build(*arguments)
            if len(built) > CACHED_SHAPES:
                built.popitem(last=False)
            return built[key]

    return cached
