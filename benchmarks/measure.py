"""The workload, and ways to time it."""

import os
import subprocess
import sys
import tempfile
import time

import jax
import numpy as np

NAMES = "arrival_rate", "service_rate", "failure_rate", "repair_rate", "d1", "d2"


def workload(size):
    """Model IV at μ = 9 and α = 2, with the other parameters drawn uniformly."""
    ranges = (1, 5), (9, 9), (2, 2), (4, 8), (1.5, 4), (1, 4)
    return {
        name: np.random.default_rng(seed).uniform(*bounds, size)
        for seed, (name, bounds) in enumerate(zip(NAMES, ranges, strict=True))
    }


def timed(function, repeats=5):
    """The result, the time of the first call, and the median time of later ones."""
    times = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return result, times[0], float(np.median(times[1:]))


def agree(name, found, wanted, tolerance):
    """The largest error, relative to the largest entry of its row. Too large, it stops the run."""
    found, wanted = (np.reshape(x, (len(x), -1)) for x in (found, wanted))
    error = np.max(abs(found - wanted) / abs(wanted).max(1, keepdims=True))
    if not error <= tolerance:
        sys.exit(f"{name} disagrees with mfjax by {error:.1e}, more than {tolerance:.0e}.")
    return error


def fresh_process(*arguments, cache=None):
    """The seconds, peak gigabytes and output of a new Python, with an empty cache by default."""
    with tempfile.TemporaryDirectory() as empty, tempfile.TemporaryFile("w+") as output:
        environment = os.environ | {
            "JAX_COMPILATION_CACHE_DIR": cache or empty,
            "JAX_ENABLE_X64": "1",
        }
        # A child inherits its parent's peak, so a small go-between starts it and reports on it.
        reporter = (
            "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
            "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
        )
        start = time.perf_counter()
        command = [sys.executable, "-c", reporter, sys.executable, *arguments]
        subprocess.run(command, env=environment, stdout=output, check=True)
        seconds = time.perf_counter() - start
        output.seek(0)
        *lines, peak = output.read().splitlines()
    return seconds, int(peak) / (1e9 if sys.platform == "darwin" else 1e6), lines
