"""The model that a command is about: from its flags, over any model file."""

import dataclasses
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import mfjax as mf
from mfjax.cli.cycles import Cycle
from mfjax.cli.farms import farm_of, options_in
from mfjax.cli.options import ModelFlags, SolverFlags, count_in, flag_of, given, number
from mfjax.core import units
from mfjax.core.declarations import CLUSTER, FARM, is_share, parameters_of, with_units
from mfjax.core.errors import InputError, check_count

OF_CLUSTERS, _TIMES = parameters_of(CLUSTER), with_units(CLUSTER)
_OF_CLUSTERS_ALONE = [name for name in OF_CLUSTERS if name not in parameters_of(FARM)]
_SETTINGS = "service_shape", "buffer", "balancer", "proxies"
_SELECTING = {"traffic", "mtbf", "mttr"}
_SHARED_FLAGS = {*OF_CLUSTERS, *_SETTINGS, "encoding", "sheet", "cycle", "period"}


class Subject(NamedTuple):
    """A model, and the `servers` to pass to a verb: None for a cluster, which has its own."""

    model: Any
    servers: int | None

    def options(self, solver: SolverFlags | None) -> dict[str, Any]:
        return {"servers": self.servers, **vars(solver or SolverFlags())}


def subject(
    file: Path | None, flags: ModelFlags | None, varied: Mapping[str, Any] | None = None
) -> Subject:
    """`varied` has a first value for parameters that a command will vary, as typed."""
    flags = flags or ModelFlags()
    return subject_over(base_in(file, flags), file, flags, dict(varied or {}))


def subject_over(
    base: Any, file: Path | None, flags: ModelFlags, varied: dict[str, Any]
) -> Subject:
    """As `subject`, where `base` has been read from `file` already."""
    cycle, texts = Cycle.of(flags, base), flags.given()
    model, servers = _steady(file, flags, steady_part(base), texts, cycle.first_values() | varied)
    return Subject(cycle.around(model, flags.given()), servers)


def _steady(
    file: Path | None, flags: ModelFlags, base: Any, texts: dict[str, str], varied: dict[str, Any]
) -> Subject:
    if is_cluster(base, {*texts, *varied}):
        return Subject(_cluster(flags, base, texts, varied), None)
    servers, texts = (
        texts.pop("servers", None),
        texts | given(balancer=flags.balancer, proxies=flags.proxies),
    )
    for name in [
        *(
            name
            for name in (*_OF_CLUSTERS_ALONE, "balancer", "proxies")
            if name in texts or name in varied
        )
    ][:1]:
        remedy = "Add --traffic, or --mtbf and --mttr." if base is None else f"{file} holds none."
        raise InputError(
            f"{'Varying ' if name in varied else ''}{flag_of(name)} needs a cluster. {remedy}"
        )
    count = None if servers is None else check_count("servers", count_in("servers", servers))
    return Subject(farm_of(flags, base, texts, varied), count)


def base_in(file: Path | None, flags: ModelFlags) -> Any:
    from mfjax.io.models import load_model

    return None if file is None else load_model(file, flags.encoding)


def is_cluster(base: Any, names: set[str]) -> bool:
    return bool(names & _SELECTING) if base is None else isinstance(steady_part(base), mf.Cluster)


def steady_part(base: Any) -> Any:
    return base.model if isinstance(base, mf.Periodic) else base


def in_model_units(model: Any, name: str, text: str) -> float:
    """A bound or a limit on the quantity `name`."""
    dimension = model.dimension_of(name)
    value = units.converted(name, text, dimension, is_share(name))
    if dimension and not units.dimension_in(name, text) and value:
        warnings.warn(f"{text} for {name} has no unit, so time counts in seconds.", stacklevel=1)
    return value


def _bursts(field: str, values: dict[str, Any], base: Any) -> dict[str, Any]:
    """The option whose flags it takes from `values`; nothing, if they only change the file's."""
    names = [f"{field[:-1]}_{x}" for x in ("factor", "share", "spell")]
    found = [name for name in names if name in values]
    if not found or isinstance(getattr(base, field, None), mf.Bursts):
        return {}
    if found != names:
        missing = " and ".join(flag_of(name) for name in names if name not in found)
        raise InputError(f"{flag_of(found[0])} needs {missing} too. Give all three.")
    try:
        return {field: mf.Bursts(*map(values.pop, names))}
    except InputError as error:
        if error.parameter is None:
            raise
        raise InputError.of(
            f"{field[:-1]}_{error.parameter}", error.value, error.complaint
        ) from None


def _cluster(flags: ModelFlags, base: Any, texts: dict[str, str], varied: dict[str, Any]) -> Any:
    for field in dataclasses.fields(flags):
        if field.name not in _SHARED_FLAGS and getattr(flags, field.name):
            raise InputError(
                f"{flag_of(field.name)} does not apply to a cluster. Describe that by --servers, "
                "--traffic, --service-time, --mtbf, --mttr and --technicians."
            )
    known = {*texts, *(() if base is None else base.parameters)}
    texts = {
        name: x for name, x in varied.items() if name in OF_CLUSTERS and name not in known
    } | texts
    if base is None and "servers" not in texts:
        raise InputError("A cluster needs its size. Add --servers 200, say.")
    if base is not None and base.in_seconds:
        for name in [name for name in _TIMES if texts.get(name, "inf") != "inf"]:
            units.check_has_unit(name, texts[name], "the file's times")
    values: dict[str, Any] = {
        name: x if name in _TIMES else number(name, x) for name, x in texts.items()
    }
    options = options_in(flags, values, values) | given(balancer=flags.balancer)
    if flags.proxies is not None:
        options["proxies"] = count_in("proxies", flags.proxies)
    for name in "bursts", "failure_bursts":
        options |= _bursts(name, values, base)
    values.pop("service_scv", None)
    return mf.Cluster(**values, **options) if base is None else base.replace(**values, **options)
