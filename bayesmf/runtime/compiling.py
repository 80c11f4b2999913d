"""Compiling once for each shape."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from contextlib import suppress
from functools import cache, partial, wraps
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from bayesmf.runtime import disk
from bayesmf.runtime.threads import in_background, result_of

Result = TypeVar("Result")

CACHED_SHAPES = 16
LEVEL, SKIPPED_PASSES = "xla_backend_optimization_level", "xla_disable_hlo_passes"
# Level 1 compiles in two thirds of the time, and runs up to a tenth slower. That pays up to so many entries of input.
SMALL_INPUT = 1_000_000
OPTIONS: dict[str, Any] = {
    # The older emitters, where JAX still has them, compile in half the time.
    "xla_cpu_use_fusion_emitters": False,
    # Kernels this small gain nothing from running side by side, and lose their place in the processor's cache.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # This library's batched products are several times slower inside a sweep than XLA's own.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # Needed for right results. While chains keep every core busy, the parts of split kernels pile up in XLA's queue,
    # and after about a thousand of them jaxlib 0.10 gets large matrix products wrong.
    SKIPPED_PASSES: "cpu-parallel-task-assigner",
}


def compile_quickly(
    function: Callable[..., Result], *arguments: object, hoisting: bool = True
) -> Callable[..., Result]:
    """Compile for these arguments' shapes, with those of the `OPTIONS` that this JAX has.

    Without ``hoisting`` what does not change out of its loops, a sweep compiles a tenth sooner.
    """
    options = _accepted_options() | _optimisation(function, arguments)
    if not hoisting and SKIPPED_PASSES in options:
        options[SKIPPED_PASSES] += ",while-loop-invariant-code-motion"
    return jax.jit(function).lower(*arguments).compile(compiler_options=options)


def _optimisation(function: Callable[..., object], arguments: tuple[object, ...]) -> dict[str, Any]:
    is_chosen = LEVEL in os.environ.get("XLA_FLAGS", "") or jax.config.read("jax_disable_most_optimizations")
    return {LEVEL: 1} if is_small(arguments) and not is_chosen else {}


def is_small(arguments: tuple[object, ...]) -> bool:
    """Whether compiling for them takes longer than running."""
    return sum(map(np.size, jax.tree.leaves(arguments))) <= SMALL_INPUT


def compile_roughly(function: Callable[..., Result], *arguments: object) -> Callable[..., Result]:
    """Without optimising the machine code, for a long program that does little work."""
    options: dict[str, Any] = _accepted_options() | {LEVEL: 0}
    return jax.jit(function).lower(*arguments).compile(compiler_options=options)


@cache
def _accepted_options() -> dict[str, Any]:
    trivial, accepted = jax.jit(lambda value: value).lower(0), {}
    for name, value in OPTIONS.items():
        with suppress(jax.errors.JaxRuntimeError):
            trivial.compile(compiler_options={name: value})
            accepted[name] = value
    return accepted


def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """As ``jax.jit``, by `compile_quickly`, in 64 bits, and by the rules of `OncePerShape`.

    Results are NumPy's. JAX 0.12 cannot differentiate with respect to an array that came from code loaded from disk.
    """
    build = OncePerShape(wraps(function)(lambda *arguments: compile_quickly(function, *arguments)))

    @wraps(function)
    def run(*arguments: object) -> Result:
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, build(*arguments)(*arguments))

    return run


class OncePerShape(Generic[Result]):
    """Keeps what ``build`` makes, by the structure and shapes of its arguments. It runs once even if several ask.

    What a top-level function of this package makes depends on nothing else, and is kept on disk too.
    """

    def __init__(self, build: Callable[..., Result]) -> None:
        self.build, self.lock = build, threading.Lock()
        module, name = build.__module__, getattr(build, "__qualname__", "")
        # A method or an inner function can depend on more than its name and its arguments tell.
        self.name = f"{module}.{name}" if module.startswith("bayesmf.") and name.isidentifier() else None
        self.built: OrderedDict[Hashable, Future[Result]] = OrderedDict()

    def __call__(self, *arguments: object) -> Result:
        return result_of(self.start(*arguments))

    def start(self, *arguments: object) -> Future[Result]:
        """Begin in the background, unless that has been done."""
        leaves, structure = jax.tree.flatten(arguments)
        key = structure, tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        with self.lock:
            future = self.built.pop(key, None)
            if future is None or (future.done() and future.exception() is not None):
                future = in_background(partial(self._make, arguments))
            self.built[key] = future
            if len(self.built) > CACHED_SHAPES:
                self.built.popitem(last=False)
        return future

    def _make(self, arguments: tuple[object, ...]) -> Result:
        if self.name is None:
            return self.build(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        description = f"{self.name} {structure} {[jax.typeof(leaf) for leaf in leaves]}"
        return disk.fetch(description, partial(self.build, *arguments))
