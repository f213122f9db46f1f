"""The errors and warnings that mfjax raises, and helpers that word them alike."""

import difflib
import importlib
import numbers
import sys
import warnings
from collections.abc import Iterable, Sized
from contextvars import ContextVar
from types import ModuleType
from typing import Any

from mfjax.core.public import public

MAX_COUNT = 2**63 - 1
MAX_ENTRIES = 10**8
"""Of an array that is given as an argument."""


@public
class InputError(ValueError):
    """A value, a name or a file that mfjax cannot use. The message gives the remedy.

    Attributes:
        parameter: The parameter or the argument that is at fault, if it is one.
        value: Its value, as the message shows it.
        complaint: The rest of the message.
    """

    parameter: str | None = None
    value = complaint = ""

    @classmethod
    def of(cls, parameter: str, value: str, complaint: str) -> "InputError":
        error = cls(f"{parameter}={value} {complaint}")
        error.parameter, error.value, error.complaint = parameter, value, complaint
        return error


@public
class SolveError(RuntimeError):
    """The input is valid but has no answer: the system is unstable, say."""


@public
class AccuracyWarning(UserWarning):
    """There is an answer, but it is rougher than it looks."""


class Spelling:
    """How messages name what a user can type: here in Python. The command line has its own."""

    def option(self, name: str, value: Any) -> str:
        return f"`{name}`" if value is None else f"`{name}={value!r}`"

    def either(self, in_python: str, in_commands: str) -> str:
        return in_python

    def error(self, error: InputError) -> str:
        return str(error)


spelling = ContextVar("spelling", default=Spelling())  # noqa: B039


def spelt(name: str, value: Any = None) -> str:
    """An option, perhaps with a value, or a verb, as the user would type it."""
    return spelling.get().option(name, value.item() if hasattr(value, "item") else value)


def in_python(words: str, in_commands: str = "") -> str:
    """Advice that does not hold on the command line, and any that does."""
    return spelling.get().either(words, in_commands)


def warn_of_accuracy(message: str) -> None:
    """At the caller's own line, however many frames of mfjax and of equinox lie between."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("mfjax.", "equinox.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


def check_names(names: Iterable[str], known: Iterable[str], kind: str) -> None:
    """Refuse the first of `names` that is not `known`, and suggest the nearest that is."""
    known = list(known)
    for name in names:
        if name not in known:
            raise InputError(_unknown(name, known, kind))


def no_attribute(name: str, known: Iterable[str], kind: str) -> AttributeError:
    """For a `__getattr__` that has nothing to give."""
    return AttributeError(_unknown(name, list(known), kind))


def _unknown(name: str, known: list[str], kind: str) -> str:
    nearest = difflib.get_close_matches(str(name), known, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(known)}."


def check_count(name: str, value: Any, minimum: int = 1, maximum: int = MAX_COUNT) -> int:
    """Return `value` as an int, if it is a whole number from `minimum` to `maximum`."""
    if getattr(value, "ndim", None) == 0 and not hasattr(value, "_trace") and not has_unit(value):
        value = value.item()
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and not has_unit(value) and value % 1 == 0 and value >= minimum):
        raise InputError.of(
            name, repr(value), f"is not valid: pass a whole number, {minimum} or more."
        )
    if value > maximum:
        raise InputError.of(name, repr(value), f"is too large: pass {maximum:,} at most.")
    return int(value)


def check_length(name: str, values: Any, maximum: int = MAX_ENTRIES, of: str = "entries") -> None:
    """Refuse a sequence that is too long, before it becomes an array. A `range` may be."""
    is_sequence = isinstance(values, Sized) and getattr(values, "ndim", None) != 0
    if is_sequence and len(values) > maximum:
        raise InputError(f"{name} has {len(values):,} {of}: pass {maximum:,} at most.")


def has_unit(value: Any) -> bool:
    """Whether it is a duration, or a quantity of pint, astropy, unyt, xarray or their like."""
    if isinstance(value, list | tuple):
        return any(map(has_unit, value))
    if getattr(dtype := getattr(value, "dtype", None), "kind", "") == "m":
        return True
    labels = getattr(value, "attrs", {}).get("units")
    owners = value, dtype, getattr(value, "data", None) if hasattr(value, "attrs") else None
    units = (getattr(owner, name, None) for owner in owners for name in ("unit", "units"))
    return labels not in (None, "", "1") or any(unit is not None for unit in units)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.split('.')[0]}, which the '{extra}' extra brings. "
            f'In a checkout of mfjax, run: pip install ".[{extra}]"'
        ) from error
