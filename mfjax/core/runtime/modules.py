"""equinox's `Module`, with methods that are quick to look up."""

import types
from typing import TYPE_CHECKING, Any

import equinox as eqx

_bound_before: dict[Any, tuple[type, dict[str, Any]]] = {}


class Stored:
    """The form in which a module's field keeps a value. Reading the field gives `value()`."""

    def value(self) -> Any:
        raise NotImplementedError


class Module(eqx.Module):
    """equinox builds and checks a new pytree whenever a method is looked up, which takes longer
    than a compiled solve. This has it do so once for each function, and then copies that.
    """

    if not TYPE_CHECKING:  # to which this would make any attribute valid

        def __getattribute__(self, name: str) -> Any:
            value = object.__getattribute__(self, name)
            if type(value) is not types.MethodType or value.__self__ is not self:
                return value.value() if Stored in type(value).__mro__ else value
            if value.__func__ not in _bound_before:
                first = eqx.Module.__getattribute__(self, name)
                if not isinstance(first, eqx.Module):  # a special method, which it leaves alone
                    return first
                _bound_before[value.__func__] = type(first), vars(first) | {"__self__": None}
            kind, fields = _bound_before[value.__func__]
            vars(method := object.__new__(kind)).update(fields, __self__=self)
            return method
