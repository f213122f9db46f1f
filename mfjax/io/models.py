"""Model files: any built-in model as TOML that a person can edit. Nothing in one is run."""

import dataclasses
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mfjax.cluster import bursts
from mfjax.cluster.model import BURSTS, TIMES, Cluster
from mfjax.core import shapes, units
from mfjax.core.declarations import FARM, parameters_of, with_units
from mfjax.core.errors import InputError, check_names
from mfjax.core.model import Model
from mfjax.core.parameters import Parametrised, is_off
from mfjax.core.periodic import Periodic
from mfjax.core.runtime.tracing import concrete_value
from mfjax.farm import repair, routing
from mfjax.farm.fleet import Fleet
from mfjax.farm.supermarket import PrintedSupermarket, Supermarket
from mfjax.io.cells import naming
from mfjax.io.headers import parameter_named
from mfjax.io.numbers import DECIMAL
from mfjax.io.paths import replacing
from mfjax.io.text import Source, whole_text

FORMAT_VERSION = 2
"""Version 2 may have the table `FIT`. A file without that is written as version 1."""

FIT = "fit"

_MODELS = Cluster, Supermarket, Fleet, PrintedSupermarket
_SHAPES = shapes.Erlang, shapes.Hyperexponential, shapes.PhaseType
_PARTS: dict[str, tuple[type, ...]] = {
    "routing": (
        routing.ShortestQueue,
        routing.PreferWorking,
        routing.AvoidFailed,
        routing.HealthChecked,
    ),
    "repair": (repair.OwnRepairman, repair.SuperRepairman, repair.RepairCrew, repair.Technicians),
    "service_shape": _SHAPES,
    "repair_shape": _SHAPES,
    **dict.fromkeys(BURSTS, (bursts.Bursts, bursts.ModulatedRate)),
}
_RATES = with_units(FARM)
_FLAT_NAMES = [name for name in parameters_of(FARM) if name not in _RATES]


def save_model(model: Model, path: str | Path, overwrite: bool, fit: Any = None) -> None:
    import tomlkit

    table = (
        _periodic_table(model) if type(model) is Periodic else _as_table(model, _MODELS, "model")
    )
    text = tomlkit.dumps(
        {"format_version": 2 if fit else 1, **table, **({FIT: fit} if fit else {})}
    )
    with replacing(path, overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8")


def _periodic_table(model: Periodic) -> dict[str, Any]:
    """The lists stand in a table of their own, in place of the model's values."""
    table = {
        k: x for k, x in _as_table(model.model, _MODELS, "model").items() if k not in model.changing
    }
    return table | {
        "periodic": {name: _as_numbers(model, name) for name in ("period", *model.lists)}
    }


def _as_table(part: Any, kinds: tuple[type, ...], key: str) -> dict[str, Any]:
    if type(part) not in kinds:
        raise InputError(
            f"A model file cannot hold {type(part).__name__}, which is code of your own: it holds "
            "only numbers, and the names of built-in classes. Keep that in Python."
        )
    table: dict[str, Any] = {key: type(part).__name__}
    for field in dataclasses.fields(part):
        name, value = field.name, getattr(part, field.name)
        if value is None or is_off(part, field) or name == "in_seconds":  # the units say that
            continue
        if isinstance(value, Parametrised):
            table[name] = _as_table(value, _PARTS.get(name, ()), "kind")
        else:
            table[name] = value if field.metadata.get("static") else _as_numbers(part, name)
    return table


def _as_numbers(part: Parametrised, name: str) -> Any:
    if (seen := concrete_value(getattr(part, name))) is None:
        raise InputError(f"{name} is traced. Save a model outside `jit` and `vmap`.")
    if dimension := part.dimension_of(name):
        return np.vectorize(lambda x: units.written(float(x), dimension, None), [object])(
            seen
        ).tolist()
    is_whole = (seen == seen.round()).all() and (abs(seen) < 2**53).all()
    return seen.astype(np.int64 if is_whole else float).tolist()


def load_model(path: Path, encoding: str | None = None) -> Model:
    with naming(path):
        return _as_model({k: x for k, x in table_in(path, encoding).items() if k != FIT})


def table_in(path: Path, encoding: str | None) -> dict[str, Any]:
    text = re.sub(r"\r\n?", "\n", whole_text(Source(path), encoding))
    text = re.sub(r"\xa0(?=\s*=)|(?<==)\xa0", " ", text)  # as pasted from a web page
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"This is not valid TOML: {error}. Write lines such as servers = 200, with a "
            'decimal point in numbers, and straight quotes around a time: mttr = "4 h".'
        ) from None


def _as_model(table: Mapping[str, Any]) -> Model:
    every_field = {name: None for kind in _MODELS for name in _field_names(kind)}
    table = _with_known_keys(
        table, ["format_version", "model", "periodic", *every_field, *_FLAT_NAMES]
    )
    version = table.pop("format_version", FORMAT_VERSION)
    if type(version) not in (int, float) or version < 1:
        raise InputError.of("format_version", repr(version), "is not valid: write 1.")
    if version > FORMAT_VERSION:
        raise InputError.of("format_version", str(version), "is that of a later mfjax. Upgrade.")

    if "periodic" not in table:
        return _as_steady_model(table)
    lists = table.pop("periodic")
    if isinstance(lists, Mapping):
        lists = _with_known_keys(lists, ["period", *every_field, *_FLAT_NAMES], "periodic")
    if not isinstance(lists, Mapping) or "period" not in lists:
        raise InputError('[periodic] has no period. Under that heading, add period = "1 d", say.')
    for name in lists.keys() & {*TIMES, "servers", *_RATES}:  # which the model needs a value for
        first = np.ravel(np.array(lists[name], object))[:1] if name not in _RATES else [1]
        table.setdefault(name, next(iter(first), 1))
    model = Periodic(_as_steady_model(table), **lists)
    for name, values in lists.items():
        if model.dimension_of(name):
            units.check_has_unit(name, values)
    return model


def _as_steady_model(table: dict[str, Any]) -> Model:
    likely = Fleet if "share" in table else Supermarket if "arrival_rate" in table else Cluster
    kind = _kind_named(table.pop("model", likely.__name__), _MODELS, "model")
    flat = {x: table.pop(x) for x in _FLAT_NAMES if x in table and x not in _field_names(kind)}
    for name in _PARTS.keys() & table.keys():
        if twice := {*flat} & {*_flat_names_in(name, table[name])}:
            raise InputError(f"{twice.pop()} is given twice, once under [{name}]. Remove one.")
        table[name] = _as_part(name, table[name])
    for time in "service", "repair":
        if f"{time}_scv" in flat:
            table.setdefault(f"{time}_shape", shapes.Hyperexponential(1))
    return _built(kind, table).replace(**flat)


def _flat_names_in(name: str, table: Any) -> list[str]:
    prefix = name.removesuffix("shape") if name.endswith("shape") else ""
    return [prefix + key for key in table] if isinstance(table, Mapping) else []


def _as_part(name: str, table: Any) -> Any:
    """A policy or a shape, from its table or from only its name."""
    kinds, table = _PARTS[name], table if isinstance(table, Mapping) else {"kind": table}
    table = _with_known_keys(
        table, ["kind", *(x for kind in kinds for x in _field_names(kind))], name
    )
    if name in BURSTS:
        table.setdefault("kind", "ModulatedRate" if "generator" in table else "Bursts")
    if "kind" not in table:
        raise InputError(f'[{name}] has no kind. Add kind = "{kinds[0].__name__}", say.')
    return _built(_kind_named(table.pop("kind"), kinds, name), table)


def _built(kind: type, table: dict[str, Any]) -> Any:
    check_names(table, _field_names(kind), f"key of a {kind.__name__}:")
    for field in dataclasses.fields(kind):
        if field.name not in table and field.default is dataclasses.MISSING:
            raise InputError(f"A {kind.__name__} needs {field.name}. Add a line for it.")
    if not isinstance(names := table.get("names", []), list):
        raise InputError.of("names", repr(names), 'is not valid: write a list, as ["old", "new"].')
    return kind(**table)


def _kind_named(name: Any, kinds: tuple[type, ...], what: str) -> type:
    by_name = {kind.__name__: kind for kind in kinds}
    name = parameter_named(str(name), by_name) or str(name)
    check_names([name], by_name, what)
    return by_name[name]


def _with_known_keys(table: Mapping[str, Any], known: Iterable[str], within: str = "") -> dict:
    """As in a CSV's headings, case and spacing do not count. Any other key is a slip."""
    known, result = list(dict.fromkeys(known)), {}
    for key, value in table.items():
        name = parameter_named(key, known) or key
        check_names([name], known, f"key under [{within}]:" if within else "key")
        if name in result:
            raise InputError(f"{name} is given twice. Remove one.")
        is_number = isinstance(value, str) and DECIMAL.fullmatch(value) and "," not in value
        result[name] = float(value) if is_number else value
    return result


def _field_names(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]
