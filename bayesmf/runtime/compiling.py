"""Compiling once for each shape."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial, wraps
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from bayesmf.runtime import disk
from bayesmf.runtime.threads import in_background, result_of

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
    """As ``jax.jit``, by `compile_quickly`, in 64 bits, and by the rules of `OncePerShape`."""
    build = OncePerShape(wraps(function)(lambda *arguments: compile_quickly(function, *arguments)))

    @wraps(function)
    def run(*arguments: Any) -> Result:
        with jax.enable_x64(True):
            return build(*arguments)(*arguments)

    return run


class OncePerShape(Generic[Result]):
    """Keeps what ``build`` makes, by the structure and shapes of its arguments. It runs once even if several ask.

    What a top-level function of this package makes depends on nothing else, and is kept on disk too.
    """

    def __init__(self, build: Callable[..., Result]) -> None:
        self.build, self.lock = build, threading.Lock()
        self.name = f"{build.__module__}.{getattr(build, '__qualname__', '<unnamed>')}"
        self.built: OrderedDict[Any, Future[Result]] = OrderedDict()

    def __call__(self, *arguments: Any) -> Result:
        return result_of(self.start(*arguments))

    def start(self, *arguments: Any) -> Future[Result]:
        """Begin in the background, unless that has been done."""
        leaves, structure = jax.tree.flatten(arguments)
        key = structure, tuple(np.shape(leaf) for leaf in leaves)
        with self.lock:
            future = self.built.pop(key, None)
            if future is None or (future.done() and future.exception() is not None):
                future = in_background(partial(self._make, arguments))
            self.built[key] = future
            if len(self.built) > CACHED_SHAPES:
                self.built.popitem(last=False)
        return future

    def _make(self, arguments: tuple[Any, ...]) -> Result:
        if not self.name.startswith("bayesmf.") or "<" in self.name:
            return self.build(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        description = f"{self.name} {structure} {[jax.typeof(leaf) for leaf in leaves]}"
        return disk.fetch(description, partial(self.build, *arguments))
