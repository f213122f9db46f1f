"""The variables and attributes of a sweep's dataset."""

import dataclasses
import json
from typing import Any, NamedTuple

import jax
import numpy as np

import mfjax
from mfjax.core.display import entry_name
from mfjax.core.model import Model
from mfjax.core.runtime.tracing import PyTree
from mfjax.core.status import Code, has_answer
from mfjax.io.names import unused
from mfjax.verbs.methods import method_for
from mfjax.verbs.sweeps.job import Job
from mfjax.verbs.sweeps.points import Piece, Points, entry_dims

PENDING = -1
"""The status of a point that a store has not reached yet."""


class Variable(NamedTuple):
    """One value, or one array, for each point."""

    dims: tuple[str, ...]  # beyond those of the points
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Schema:
    """What a sweep's dataset holds. "status" is the last of the variables."""

    points: Points
    variables: dict[str, Variable]
    coordinates: dict[str, Any]
    attrs: dict[str, Any]
    has_options: bool

    @property
    def bytes(self) -> int:
        each = sum(int(np.prod(v.shape)) * v.dtype.itemsize for v in self.variables.values())
        return self.points.size * each

    def allocate(self) -> dict[str, np.ndarray]:
        arrays = {}
        for name, (_, shape, dtype, _) in self.variables.items():
            array = np.empty((*shape[-1:], *self.points.shape, *shape[:-1]), dtype)
            arrays[name] = np.moveaxis(array, 0, -1) if shape else array
        return arrays

    def write(self, arrays: dict[str, Any], piece: Piece, results: PyTree) -> None:
        """Put a job's results in their place, the status last: it vouches for the others."""
        values, slopes, code = results
        shape = tuple(part.stop - part.start for part in piece)
        parts = [*values, *slopes, has_answer(code), code]
        for name, part in zip(self.variables, parts, strict=True):
            part = jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), part)
            if not isinstance(part, list):
                arrays[name][piece] = part
            elif isinstance(arrays[name], np.ndarray):  # gradients are joined in place, if they can
                np.concatenate(part, axis=-1, out=arrays[name][piece])
            else:
                arrays[name][piece] = np.concatenate(part, axis=-1)


def make_schema(
    job: Job, model: Model, points: Points, examples: list[jax.ShapeDtypeStruct]
) -> Schema:
    """Lay out the dataset of a sweep.

    Args:
        job: What is solved.
        model: The model as the dataset describes it, with parameters in the stored precision.
        points: Where it is solved.
        examples: The shape of each measure at one point.
    """
    measures, parameters = job.outputs.measures, job.outputs.parameters
    dtype, values = job.stored_type, model.parameters
    entries = [
        entry_name(name, index)
        for name in parameters
        for index in np.ndindex(np.shape(values[name]))
    ]
    variables = {
        name: Variable(entry_dims(name, x.ndim), x.shape, dtype, {})
        for name, x in zip(measures, examples, strict=True)
    }
    for name, (dims, shape, _, _) in list(variables.items()) if entries else ():
        variables[f"d_{name}"] = Variable((*dims, "parameter"), (*shape, len(entries)), dtype, {})
    meanings = {
        "flag_values": [PENDING, *map(int, Code)],
        "flag_meanings": " ".join(["pending", *(code.name.lower() for code in Code)]),
    }
    variables["ok"] = Variable((), (), np.dtype(bool), {})
    variables["status"] = Variable((), (), np.dtype(np.int8), meanings)

    taken = {*variables, "point", "parameter"}
    taken |= {"class"} if any("class" in v.dims for v in variables.values()) else set()
    given = points.coordinates()
    coordinates = {
        unused(f"{name}_given", taken | {*given}) if name in taken else name: value
        for name, value in given.items()
    }
    if entries:
        coordinates["parameter"] = ("parameter", np.array(entries, object))
    attrs = {
        "model": repr(model),
        "parameters": json.dumps({name: np.asarray(x).tolist() for name, x in values.items()}),
        "method": job.plan.method,
        **({} if job.plan.servers is None else {"servers": int(job.plan.servers)}),
        **({} if job.plan.terms == 1 else {"terms": job.plan.terms}),
        **({"levels": job.plan.levels} if job.plan.levels_given else {}),
        "mfjax_version": mfjax.__version__,
        "format_version": 1,  # until a name needs more; see `io.names`
    }
    method = method_for(model)
    has_options = method.clock.segments(model) is not None or method.checks.has_settings(model)
    return Schema(points, variables, coordinates, attrs, has_options)
