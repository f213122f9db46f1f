"""The parts of a model that are a user's own code, and what their traces tell about them.

Such a part is the model itself, a policy, a shape or a speed, of a class that is not ours.
"""

from collections.abc import Callable, Iterator
from typing import Any

from mfjax.core.model import Model
from mfjax.core.parameters import Parametrised
from mfjax.core.periodic import Periodic
from mfjax.core.public import is_ours
from mfjax.core.runtime import user_code
from mfjax.core.runtime.tracing import Signature, as_floats


def forget_stale_programs(model: Model) -> None:
    """Drop what was compiled, if a user's code in the model no longer traces to the same thing."""
    for signature in _own_signatures(model):
        current = user_code.fingerprint(_example_calls, signature.abstract())
        user_code.forget_programs_if_changed(signature, current)


def reads_outside_arrays(model: Model) -> bool:
    """Tell whether a user's code in the model reads an array that is none of its fields."""
    return any(
        user_code.reads_outside_arrays(_example_calls, signature.abstract())
        for signature in _own_signatures(model)
    )


def _example_calls(part: Parametrised) -> list[Callable[[], Any]]:
    return part._example_calls()


def _own_signatures(model: Model) -> list[Signature]:
    if not list(_own_parts(model)):  # the usual case, which must be quick
        return []
    steady = model.model if isinstance(model, Periodic) else model
    return [Signature.of(part) for part in _own_parts(as_floats(steady))]


def _own_parts(owner: Parametrised) -> Iterator[Parametrised]:
    if not is_ours(type(owner)):
        yield owner
    for value in vars(owner).values():
        if Parametrised in type(value).__mro__:  # `isinstance` is slower
            yield from _own_parts(value)
