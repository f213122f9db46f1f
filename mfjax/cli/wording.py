"""The library's options and verbs in the words of the command line."""

from collections.abc import Mapping
from typing import Any

from mfjax.cli.options import ModelFlags, flag_of
from mfjax.core.errors import InputError, Spelling

_FLAGS = {"key": "--seed", "store": "--output"}
_OPTIONS = """
    as_printed columns device dtype duration_unit events headroom horizon incidents jobs key levels
    max_events max_nodes max_steps measures method period precision replications servers starts
    store terms time_unit warmup window date_format decimal log_format rate_unit rates rows
    confidence
""".split()  # noqa: SIM905
_NAMES = {
    "equilibrium": "`mfjax solve`",
    "continuation": "`mfjax continuation`",
    "fit": "`mfjax fit`",
    "simulate": "`mfjax simulate`",
    "times": "--every",
    "sweep": "`mfjax sweep`",
    "Cluster": "a Cluster: --servers, --traffic, --service-time, --mtbf and --mttr",
}


class CommandLine(Spelling):
    def option(self, name: str, value: Any) -> str:
        flag = _NAMES.get(name) or _FLAGS.get(name) or flag_of(name)
        if isinstance(value, Mapping):
            value = " ".join(f"{key}={word}" for key, word in value.items())
        if (name, value) == ("day_first", False):
            return "--month-first"
        return flag if value is None or value is True else f"{flag} {value}"

    def either(self, in_python: str, in_commands: str) -> str:
        return in_commands

    def error(self, error: InputError) -> str:
        name = error.parameter or ""
        if name in _OPTIONS:
            value = error.value.strip("'")
            return f"{self.option(name, value or None)} {error.complaint}"
        # Tables, files and --vary go by a parameter's name, so that stays.
        if name in ModelFlags.__dataclass_fields__:
            return f"{name}={error.value} ({flag_of(name)}) {error.complaint}"
        return str(error)
