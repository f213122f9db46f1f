"""Run the benchmarks on JAX's default device."""

import importlib
import platform
from pathlib import Path
from typing import Literal

import cyclopts
import jax

from mfjax.core.runtime.batching import cores
from mfjax.core.runtime.xla import quick_compilation

Section = Literal[
    "gradients",
    "own_models",
    "options",
    "batches",
    "servers",
    "clusters",
    "cluster_errors",
    "branches",
    "logs",
    "design",
    "confidence",
    "cycles",
    "finite",
    "simulator",
    "cluster_simulator",
    "commands",
    "gpu",
]


def main(*sections: Section, plot: Path | None = None):
    """Run some sections, or all. --plot draws the points a second of each way."""
    jax.config.update("jax_enable_x64", True)
    device = jax.devices()[0].device_kind
    print(f"JAX {jax.__version__} on {device}, {cores()} cores, {platform.machine()}")
    print(f"XLA's quicker emitters are {'on' if quick_compilation() else 'off'}")
    for section in sections or Section.__args__:
        run = importlib.import_module(f"benchmarks.{section}").run
        for table in run(plot) if section == "gradients" else run():
            print(f"\n{table}", flush=True)


cyclopts.run(main)
