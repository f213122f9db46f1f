"""Fields as parameters: converted to floats, checked, and reached by flat name."""

import contextlib
import dataclasses
import functools
import inspect
import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from mfjax.core import units
from mfjax.core.declarations import PARAMETERS, is_share
from mfjax.core.errors import InputError, check_length, check_names, has_unit
from mfjax.core.public import is_ours
from mfjax.core.pytree_field import PytreeField, is_pytree, refuse_hidden_derivatives
from mfjax.core.runtime.modules import Module
from mfjax.core.runtime.tracing import Real, concrete_value

_SETTING = re.compile(r"int|bool|str")
_FUNCTION = re.compile(r"(typing\.|collections\.abc\.)?Callable(\[.*)?")


class Domain(NamedTuple):
    """The finite values that a parameter may take."""

    minimum: float = -math.inf
    maximum: float = math.inf
    positive: bool = False
    sums_to_one: bool = False

    @property
    def is_share(self) -> bool:
        return self.minimum >= 0 and self.maximum <= 1

    def contains(self, value: Real) -> Real:
        inside = (abs(value) < math.inf) & (value >= self.minimum) & (value <= self.maximum)
        return inside & (value > 0) if self.positive else inside

    def check(self, name: str, value: Real) -> None:
        """Refuse a value outside the domain, if it can be seen."""
        seen = concrete_value(value)
        if seen is not None and not np.all(inside := self.contains(seen)):
            index = np.argwhere(~inside)[0]
            label = f"{name}{index.tolist()}" if seen.ndim else name
            raise InputError.of(label, f"{seen[tuple(index)]:g}", f"is not valid: pass {self}.")

    def __str__(self) -> str:
        limits = ["above 0"] if self.positive else []
        if self.minimum > -math.inf and not (self.positive and self.minimum <= 0):
            limits.append(f"of at least {self.minimum:g}")
        if self.maximum < math.inf:
            limits.append(f"of at most {self.maximum:g}")
        return f"a finite number {' and '.join(limits)}".strip()


_ANY = Domain()


def parameter(
    *, minimum: float = -math.inf, maximum: float = math.inf, positive: bool = False, **field: Any
) -> Any:
    """Declare a field with limits, so that other values are refused by name.

    Args:
        minimum: The least valid value.
        maximum: The greatest valid value.
        positive: Whether the value must be above zero.
        **field: Passed to `dataclasses.field`; `default`, for one.
    """
    domain = Domain(max(minimum, 0) if positive else minimum, maximum, positive)
    return dataclasses.field(metadata={"domain": domain}, **field)


def built_in(name: str, **changes: Any) -> dict[str, Any]:
    """The limits of a parameter of ours, as `parameter` and `option` take them."""
    found = PARAMETERS[name]
    return {
        "minimum": found.minimum,
        "maximum": found.maximum,
        "positive": found.positive,
    } | changes


def option(
    default: Any = None,
    *,
    prefix: str = "",
    setting: bool = False,
    kw_only: bool = True,
    **limits: Any,
) -> Any:
    """Declare a field that, at its default, is no parameter and is not printed.

    Args:
        default: The value that switches it off.
        prefix: For the flat names of its own parameters, if it holds a module.
        setting: Whether it is a setting, which has no gradient.
        kw_only: Whether it must be given by name.
        **limits: As for `parameter`.
    """
    metadata = {**parameter(**limits).metadata, "option": True, "prefix": prefix}
    return eqx.field(default=default, kw_only=kw_only, static=setting, metadata=metadata)


def unnamed_array() -> Any:
    """Declare an array that JAX differentiates in, but that is not among the `parameters`."""
    return dataclasses.field(metadata={"unnamed": True})


def as_parameter(name: str, value: Any) -> Real:
    """`value` as floats. Host values stay in float64 until a solver picks its precision."""
    check_length(name, value)
    if has_unit(value):
        value = units.converted(name, value, None)  # only a pure number passes
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        with contextlib.suppress(TypeError, ValueError):  # as a dict, or a ragged list
            if not jnp.iscomplexobj(given := jnp.asarray(value)):
                return given if jnp.issubdtype(given.dtype, jnp.floating) else given.astype(float)
    else:
        try:
            array = np.array(value)
        except ValueError:  # a ragged list
            array = np.array(None)
        if array.dtype.kind in "iuf":
            array = array.astype(float)
            array.flags.writeable = False
            return array[()]
    raise InputError.of(name, repr(value), "is not valid: pass a real number or an array of them.")


class Parametrised(Module):
    """An immutable pytree whose leaves are named parameters.

    Fields annotated `int`, `bool` or `str` are settings instead: they may fix shapes and choose
    branches, and a new value compiles anew. A field of a user's class may hold any pytree, such
    as a dict or an equinox network, whose floats are then parameters.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name, kind in inspect.get_annotations(cls).items():
            default = cls.__dict__.get(name, dataclasses.MISSING)
            is_setting = bool(_SETTING.fullmatch(_spelling(kind)))
            hidden = None if _FUNCTION.fullmatch(_spelling(kind)) else _inherited_method(cls, name)
            if hidden not in (None, "Model.load"):  # that one is optional, and a common name
                message = f"The field {name} of {cls.__name__} hides {hidden}, which mfjax calls."
                warnings.warn(f"{message} Rename the field.", stacklevel=1)
            # A dataclass would take a hidden method for the default.
            if (is_setting or hidden) and not isinstance(default, dataclasses.Field):
                setattr(cls, name, eqx.field(static=is_setting, default=default))

    def __check_init__(self) -> None:
        self._normalise()
        for field in _fields(self):
            vars(self)[field.name] = self._convert(field.name, vars(self)[field.name])
        for name in _own_fields(type(self)):
            value, is_setting = vars(self)[name], _metadata(type(self))[name].get("static")
            if is_setting or isinstance(value, PytreeField):
                refuse_hidden_derivatives(name, value)
        names = [name for name, _, _ in _leaves(self)]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise InputError(f"Two parameters are named {repeated.pop()!r}. Rename one field.")
        self.check()

    def check(self) -> None:
        """Refuse values that are not valid. Extend it for rules that span parameters."""
        for name, value, domain in _leaves(self):
            domain.check(name, value)

    def valid(self) -> Real:
        """Whether the values are valid: `check` for values that cannot be seen."""
        result: Real = True
        for _, value, domain in _leaves(self):
            result &= jnp.all(domain.contains(value))
        return result

    @property
    def parameters(self) -> dict[str, Real]:
        """Every parameter by its flat name, those of the policies too."""
        return {
            name: float(value) if isinstance(value, np.floating) else value
            for name, value, _ in _leaves(self)
        }

    @property
    def domains(self) -> dict[str, Domain]:
        """The valid values of every parameter."""
        return {name: domain for name, _, domain in _leaves(self)}

    def replace(self, **changes: Any) -> Self:
        """A copy with new values, by flat name. It works on tracers, and on policies."""
        own = [field.name for field in dataclasses.fields(type(self))]
        # Policies go in first, so that their parameters can be set in the same call.
        copy = _assigned(self, {name: changes.pop(name) for name in own if name in changes})
        if changes:
            Parametrised.__check_init__(copy)
            copy.check_switched_on(changes)
            check_names(changes, dict.fromkeys([*copy.parameters, *own]), "parameter")
            copy = _assigned(copy, changes)
        Parametrised.__check_init__(copy)
        return copy

    def assign(self, values: Mapping[str, Any]) -> Self:
        """`replace` without conversions or checks, for solvers, which ask `valid` instead."""
        return _assigned(self, values)

    def check_switched_on(self, names: Iterable[str]) -> None:
        """Refuse, with the remedy, parameters that only an option would bring."""

    def with_parameters(self, names: Iterable[str]) -> Self:
        """The same system, with those of `names` as parameters that an option would bring."""
        return self

    def dimension_of(self, name: str) -> int | None:
        """The power of seconds in a parameter or a measure; None if times are plain numbers."""
        return None

    def converted(self, name: str, value: Any, label: str | None = None) -> Any:
        """A value for the parameter or measure `name`, with texts such as "12ms" as numbers."""
        domain = self.domains.get(name)
        share = is_share(name) if domain is None else domain.is_share
        return units.converted(label or name, value, self.dimension_of(name), share)

    def _example_calls(self) -> list[Callable[[], Any]]:
        """List a call, on made-up arguments, of each method that a subclass gives to the solvers.

        Their trace tells whether a user's code has changed since it was compiled.
        """
        return [self.valid]

    def _normalise(self) -> None:
        """Put the fields in their usual form, before each is converted."""

    def _as_field(self) -> "Parametrised":
        """Return the form in which a model holds this object, as one of its parts."""
        return self

    def _shown(self, name: str) -> str | None:
        """A field as it is printed, if it is."""
        return _show(getattr(self, name), self.dimension_of(name))

    def _convert(self, name: str, value: Any) -> Any:
        own_fields = _own_fields(type(self))
        takes_a_number = own_fields[name] == "float" if name in own_fields else name in PARAMETERS
        if isinstance(value, Parametrised) and not takes_a_number:
            try:
                Parametrised.__check_init__(value)
            except InputError as error:  # which names a parameter, here known by its flat name
                if error.parameter is None:
                    raise
                flat = _prefixes(type(self)).get(name, "") + error.parameter
                raise InputError.of(flat, error.value, error.complaint) from None
            return value._as_field()
        spelling = own_fields.get(name, "float")
        if _FUNCTION.fullmatch(spelling) or (spelling != "float" and is_pytree(value)):
            return PytreeField.of(name, value, as_parameter)
        if units.is_percentage(value) and _metadata(type(self))[name].get("domain", _ANY).is_share:
            value = units.as_share(name, value)
        return as_parameter(name, value)

    def __getattr__(self, name: str) -> Any:
        """Reach the parameters of policies by flat name, as in `model.d1`."""
        for field, value in vars(self).items():
            if isinstance(value, Parametrised):
                prefix = _prefixes(type(self)).get(field, "")
                if name.startswith(prefix) and name.removeprefix(prefix) in value.domains:
                    return getattr(value, name.removeprefix(prefix))
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}.")

    def __repr__(self) -> str:
        shown = (f.name for f in dataclasses.fields(self) if not is_off(self, f))
        fields = (f"{name}={text}" for name in shown if (text := self._shown(name)) is not None)
        return f"{type(self).__name__}({', '.join(fields)})"


def _spelling(annotation: Any) -> str:
    return annotation.__name__ if isinstance(annotation, type) else str(annotation)


def _inherited_method(kind: Any, name: str) -> str | None:
    """The full name of our method of that name, if the class has one."""
    found = getattr(super(kind, kind), name, None)
    if inspect.isfunction(found) and is_ours(found):
        return found.__qualname__
    return None


@functools.cache
def _own_fields(kind: type) -> dict[str, str]:
    """The annotation of each field that a user's class declares."""
    bases = (base for base in reversed(kind.__mro__) if not is_ours(base))
    annotations = {k: x for base in bases for k, x in inspect.get_annotations(base).items()}
    return {name: _spelling(annotations[name]) for name in _metadata(kind) if name in annotations}


@functools.cache
def _metadata(kind: Any) -> dict[str, Mapping[str, Any]]:
    return {field.name: field.metadata for field in dataclasses.fields(kind)}


def options_of(owner: Parametrised) -> dict[str, Any]:
    """The optional fields that are not at their defaults."""
    values = vars(owner)
    return {f.name: values[f.name] for f in _option_fields(type(owner)) if not is_off(owner, f)}


@functools.cache
def _option_fields(kind: type) -> list[dataclasses.Field]:
    return [field for field in dataclasses.fields(kind) if field.metadata.get("option")]


def _assigned(owner: Any, values: Mapping[str, Any]) -> Any:
    copy, prefixes = object.__new__(type(owner)), _prefixes(owner.__class__)
    for name, value in vars(owner).items():
        if isinstance(value, Parametrised):
            prefix = prefixes.get(name, "")
            inner = {k.removeprefix(prefix): v for k, v in values.items() if k.startswith(prefix)}
            value = _assigned(value, inner)
        elif isinstance(value, PytreeField):
            value = value.assign(values)
        if name in values and not _is_hidden_by_a_part(owner, name):
            value = values[name]
        object.__setattr__(copy, name, value)
    return copy


def _is_hidden_by_a_part(owner: Any, name: str) -> bool:
    """Tell whether a name is that of a setting of ours, and also of a field of a user's policy.

    The flat name then means the policy's field, and must not switch our option on as well.
    """
    declared = _metadata(owner.__class__).get(name, {})
    if not (declared.get("option") and declared.get("static")):
        return False
    parts = (part for part in vars(owner).values() if isinstance(part, Parametrised))
    return any(name in _own_fields(type(part)) for part in parts)


@functools.cache
def _prefixes(kind: Any) -> dict[str, str]:
    return {field.name: field.metadata.get("prefix", "") for field in dataclasses.fields(kind)}


def is_off(owner: Parametrised, field: dataclasses.Field) -> bool:
    if not field.metadata.get("option"):
        return False
    value = vars(owner)[field.name]
    return value is field.default or (type(value) in (str, int) and value == field.default)


def _fields(owner: Parametrised) -> list[dataclasses.Field]:
    """Those that hold parameters."""
    return [f for f, is_option in _data_fields(type(owner)) if not (is_option and is_off(owner, f))]


@functools.cache
def _data_fields(kind: Any) -> list[tuple[dataclasses.Field, bool]]:
    """Those that are no settings, and whether each is an option."""
    fields = dataclasses.fields(kind)
    return [(f, "option" in f.metadata) for f in fields if not f.metadata.get("static")]


def _leaves(owner: Parametrised, prefix: str = "") -> Iterator[tuple[str, Real, Domain]]:
    """Not a method: equinox makes each call of one a pytree, which takes far longer."""
    values = vars(owner)
    for field in _fields(owner):
        if Parametrised in type(value := values[field.name]).__mro__:  # `isinstance` is slower
            yield from _leaves(value, prefix + field.metadata.get("prefix", ""))
        elif "unnamed" not in field.metadata:
            named = value.parameters if type(value) is PytreeField else {field.name: value}
            for name, leaf in named.items():
                yield prefix + name, leaf, field.metadata.get("domain", _ANY)


def _array_names(owner: Parametrised, prefix: str = "") -> Iterator[str]:
    """Our arrays, and the fields that a user's class declares as anything but `float`."""
    yield from (prefix + name for name, x in _metadata(type(owner)).items() if "array" in x)
    yield from (prefix + name for name, x in _own_fields(type(owner)).items() if x != "float")
    for name, value in vars(owner).items():
        if isinstance(value, Parametrised):
            yield from _array_names(value, prefix + _prefixes(type(owner))[name])


def check_scalars(owner: Parametrised, but_lists: Iterable[str] = ()) -> None:
    arrays = {*_array_names(owner)}
    for name, value in owner.parameters.items():
        shape = () if name.partition(".")[0] in arrays else np.shape(value)
        if shape and not (name in but_lists and len(shape) == 1):
            raise InputError(
                f"{name} has shape {shape}, but must be one number. To solve many points use "
                "`mf.sweep` or `jax.vmap`; for values that follow a cycle, `mf.Periodic`."
            )


def checked_range(owner: Parametrised, name: str, bounds: Any) -> tuple[Real, Real]:
    """The (lower, upper) bounds of a parameter, in its shape, if they make sense."""
    owner.check_switched_on([name])
    known = {name: (value, domain) for name, value, domain in _leaves(owner)}
    check_names([name], known, "parameter")
    value, domain = known[name]
    shape, bounds = np.shape(value), owner.converted(name, bounds)
    try:
        lower, upper = (np.broadcast_to(np.asarray(bound, float), shape) for bound in bounds)
    except (TypeError, ValueError):
        each = f"numbers or arrays of shape {shape}" if shape else "two numbers"
        raise InputError(f"{name} has bounds {bounds!r}: pass (lower, upper), {each}.") from None
    for side, bound in ("lower", lower), ("upper", upper):
        domain._replace(positive=False).check(f"The {side} bound of {name}", bound)
    if (lower > upper).any():
        raise InputError(f"The bounds {bounds!r} of {name} are reversed: put the lower first.")
    return lower, upper


def _show(value: Any, dimension: int | None) -> str:
    if not eqx.is_inexact_array(value) or (seen := concrete_value(value)) is None:
        return repr(value)

    def written(x: float) -> str:
        return repr(units.written(float(x), dimension, digits=8)) if dimension else f"{x:.8g}"

    style: Any = {"float_kind": written}
    return np.array2string(
        seen, 10_000 if dimension else None, separator=", ", threshold=8, formatter=style
    )
