"""The reference workload, and timing in a fresh process."""

import compileall
import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

SHAPE = (200, 20, 15)
RANKS = {"factors": (2, 2), "trends": (1, 1)}


def simulation(seed: int = 0, shape: tuple[int, int, int] = SHAPE) -> Any:
    import bayesmf as bmf

    return bmf.simulate(shape, missing=0.1, seed=seed, **RANKS)


def model() -> Any:
    import bayesmf as bmf

    return bmf.MatrixFactorModel(**RANKS, noise_lags=0, drift=False)


def least_time(function: Callable[[], Any], repeats: int) -> float:
    """In seconds, after one call to warm up."""
    function()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def in_fresh_process(module: str, function: str, *arguments: Any, cache: str = "off") -> dict[str, Any]:
    """Call ``function(started, *arguments)`` in a new interpreter; ``started`` is when that was launched.

    ``cache`` is its folder of compiled code. The package has its Python bytecode, as any that pip installs does.
    """
    compileall.compile_dir(Path(find_spec("bayesmf").origin).parent, quiet=1)
    call = f"{function}({time.time()!r}, *{arguments!r})"
    code = f"import json; from benchmarks.{module} import {function}; print(json.dumps({call}))"
    output = subprocess.run(
        [sys.executable, "-c", code],
        check=True,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"BAYESMF_CACHE": cache},
    ).stdout
    return json.loads(output.splitlines()[-1])
