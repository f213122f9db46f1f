"""Where the classes in released pickles are now. Their old modules still import."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "design.deadlines": "design.stand_ins",
    "files.saved": "report.saved",
    "design.problem": "design.formulation",
    "models.servers_down": "queueing.servers_down",
    "numerics.fluctuations": "numerics.probability.fluctuations",
    "solvers.simulation": "simulation",
    "solvers.simulation.result": "simulation.result",
    "solvers.simulation.timed": "simulation.timed",
}


class OldModules:
    """A finder and a loader, for `sys.meta_path`. It imports nothing until a pickle asks."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        is_moved = name.startswith("mfjax.") and name.removeprefix("mfjax.") in _MOVED
        return ModuleSpec(name, self, is_package=True) if is_moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        new = importlib.import_module(f"mfjax.{_MOVED[module.__name__.removeprefix('mfjax.')]}")
        vars(module).update({k: x for k, x in vars(new).items() if not k.startswith("__")})


sys.meta_path.append(OldModules())
