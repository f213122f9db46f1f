"""The names under which classes are known outside the package."""

from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)


def public(kind: Class) -> Class:
    """Give a class the name that users import it by, such as `mfjax.Cluster`.

    Pickles and tracebacks then hold that name, and not the module in which it happens to live.
    """
    kind.__module__ = "mfjax"
    return kind


def is_ours(code: Any) -> bool:
    """Tell whether a class or a function belongs to this package, and not to a user."""
    return code.__module__.partition(".")[0] == "mfjax"
