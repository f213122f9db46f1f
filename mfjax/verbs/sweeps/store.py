"""A Zarr store that a sweep streams into, and resumes after it was killed.

Each piece of the sweep is one chunk of every array. Zarr writes a chunk whole or not at
all, and the status goes last, so a piece whose status is not `PENDING` is complete.
"""

import hashlib
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mfjax.core.errors import InputError, import_extra
from mfjax.core.status import has_answer
from mfjax.io.datasets import check_version, open_as_stored
from mfjax.io.names import GIVEN_NAME, as_given, storable, stored_names
from mfjax.io.paths import replacing
from mfjax.verbs.sweeps.job import Job
from mfjax.verbs.sweeps.points import Piece
from mfjax.verbs.sweeps.schema import PENDING, Schema


class Store:
    """A store for one sweep: made if there is none, and otherwise checked to be for it."""

    def __init__(
        self, path: Path, schema: Schema, piece_shape: tuple[int, ...], overwrite: bool
    ) -> None:
        self._zarr, self._path, self._schema = import_extra("zarr", "cluster"), path, schema
        fingerprint = _fingerprint(schema)
        if overwrite or not path.exists() or (path.is_dir() and not any(path.iterdir())):
            with replacing(path, overwrite=True) as scratch:
                self._create(scratch, piece_shape, fingerprint)
        try:
            found = self._zarr.open_group(path, mode="r").attrs
        except (OSError, ValueError):
            found = {}
        check_version(path, found)
        if found.get("fingerprint") != fingerprint:
            raise self._foreign()
        self._group = self._zarr.open_group(path, mode="r+")
        stored = {x.attrs.get(GIVEN_NAME, name): x for name, x in self._group.arrays()}
        self.arrays = {name: stored[name] for name in schema.variables}
        self.arrays["status"].attrs.update(schema.variables["status"].attrs)  # codes get added
        self.piece_shape = self.arrays["status"].chunks

    def unfinished(self, job: Job) -> Iterator[Piece]:
        """The pieces that are left. One that is done is solved again, as a check on the code."""
        checked = False
        for piece in self._schema.points.pieces(self.piece_shape):
            status = self.arrays["status"][piece].ravel()
            if (status == PENDING).any():
                yield piece
            elif not checked and has_answer(status).any():
                self._check_equations(job, piece, np.flatnonzero(has_answer(status))[:1])
                checked = True

    def finish(self) -> xr.Dataset:
        """Mark the store complete, and open it lazily."""
        self._group.attrs["complete"] = True
        # Programs know the names that version 1 gave, such as "cost_h" for "cost/h".
        return as_given(open_as_stored(self._path), keep_version_1=True)

    def _check_equations(self, job: Job, piece: Piece, at: np.ndarray) -> None:
        values, _, _ = job({name: x[at] for name, x in self._schema.points.rows(piece).items()})
        for name, value in zip(job.outputs.measures, values, strict=True):
            stored = self.arrays[name][piece].reshape(-1, *value.shape[1:])[at]
            tolerance = np.finfo(value.dtype).eps ** 0.4
            if not np.allclose(value, stored, tolerance, tolerance**2, equal_nan=True):
                raise self._foreign()

    def _foreign(self) -> InputError:
        return InputError(
            f"{self._path} exists, and is not a store of this sweep: its model, points or options "
            "differ. Use another path, or ask to overwrite it."
        )

    def _create(self, path: Path, piece_shape: tuple[int, ...], fingerprint: str) -> None:
        schema = self._schema
        attrs = schema.attrs | {"fingerprint": fingerprint, "complete": False}
        every = [*schema.points.dims, *schema.variables, *schema.coordinates]
        names = stored_names(dict.fromkeys(every), ".zarr")
        frame = storable(xr.Dataset(coords=schema.coordinates, attrs=attrs), names)
        frame.to_zarr(path, consolidated=False, zarr_format=3)
        group: Any = self._zarr.open_group(path, mode="r+")
        for name, variable in schema.variables.items():
            group.create_array(
                names[name],
                shape=(*schema.points.shape, *variable.shape),
                chunks=(*piece_shape, *variable.shape),
                dtype=variable.dtype,
                fill_value={"ok": False, "status": PENDING}.get(name, np.nan),
                dimension_names=(*map(names.get, schema.points.dims), *variable.dims),
                attributes=variable.attrs | ({} if names[name] == name else {GIVEN_NAME: name}),
            )


def _fingerprint(schema: Schema) -> str:
    """What the sweep is. The release is left out, so that a later one can resume it."""
    digest = hashlib.sha256()
    kinds = re.findall(r"(\w+)\(", schema.attrs["model"])  # the model's class and its policies'
    about = [
        kinds,
        *(schema.attrs.get(key) for key in ("parameters", "method", "servers", "levels")),
    ]
    if "terms" in schema.attrs:
        about.append(schema.attrs["terms"])
    if schema.has_options:
        about.append(schema.attrs["model"])  # with all its settings
    layout = [(name, v.dims, v.shape, v.dtype.name) for name, v in schema.variables.items()]
    digest.update(json.dumps([about, layout, schema.points.dims]).encode())
    for name, (_, values) in schema.coordinates.items():
        digest.update(json.dumps([name, values.shape]).encode())
        text = values.dtype == object
        digest.update(
            json.dumps(values.tolist()).encode()
            if text
            else np.ascontiguousarray(values, "<f8").data
        )
    return digest.hexdigest()
