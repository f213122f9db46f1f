"""Writing a dataset to a file, whole or not at all, and opening it again."""

import csv
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr

from mfjax.core.errors import InputError, import_extra
from mfjax.io.names import FORMAT_VERSION, as_given, storable, stored_names, unused
from mfjax.io.paths import replacing

SUFFIXES = ".csv", ".nc", ".zarr"

_ROWS_AT_ONCE = 2**16
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")


def save(data: xr.Dataset, path: str | Path, *, overwrite: bool = False) -> None:
    """As CSV, NetCDF or Zarr, by the suffix."""
    suffix = check_suffix(path)
    with replacing(path, overwrite) as scratch:
        if suffix == ".nc":
            _storable(data, suffix).to_netcdf(scratch, engine="h5netcdf")
        elif suffix == ".zarr":
            import_extra("zarr", "cluster")
            _storable(data, suffix).to_zarr(scratch, consolidated=False, zarr_format=3)
        else:
            # Spreadsheets need the byte-order mark to show anything but ASCII.
            texts = [x.values for x in data.coords.values() if x.dtype.kind in "OUT"]
            plain = all(str(word).isascii() for words in [data.variables, *texts] for word in words)
            with scratch.open("w", encoding="ascii" if plain else "utf-8-sig", newline="") as file:
                write_csv(data, file)


def _storable(data: xr.Dataset, suffix: str) -> xr.Dataset:
    names = map(str, [*data.dims, *data.data_vars, *data.coords])
    return storable(data, stored_names(dict.fromkeys(names), suffix))


def check_suffix(path: str | Path) -> str:
    if (suffix := Path(path).suffix.lower()) not in SUFFIXES:
        raise InputError(f"{path} names no format. End it in one of {', '.join(SUFFIXES)}.")
    return suffix


def load(path: str | Path) -> xr.Dataset:
    """From NetCDF or Zarr, under the names that it was given."""
    return as_given(open_as_stored(Path(path)))


def open_as_stored(path: Path) -> xr.Dataset:
    if not path.exists():
        raise InputError(f"There is no {path}. Check the path.")
    try:
        if path.is_dir():
            import_extra("zarr", "cluster")
            data = xr.open_zarr(path, chunks=None, consolidated=False)
        else:
            data = xr.load_dataset(path, engine="h5netcdf")
    except (OSError, KeyError, ValueError) as error:
        raise InputError(
            f"{path} is not a sweep in NetCDF or Zarr ({error}). For CSV, use pandas.read_csv."
        ) from None
    check_version(path, data.attrs)
    return data


def check_version(path: Path, attrs: Mapping[str, Any]) -> None:
    if attrs.get("format_version", 0) > FORMAT_VERSION:
        raise InputError(f"{path} was written by a later mfjax. Upgrade, or use another path.")


def write_csv(data: xr.Dataset, file: IO[str]) -> None:
    """Write one row for each point."""
    for number, frame in enumerate(frames(data)):
        frame = frame.rename(columns=_as_text)
        texts = frame.select_dtypes(exclude=["number", "bool"]).map(_as_text)
        frame[texts.columns] = texts
        # Python quotes a cell for the line ending in use, but a carriage return ends a row too.
        splits = any("\r" in str(cell) for cell in [*frame.columns, *texts.to_numpy().flat])
        frame.to_csv(
            file,
            header=not number,
            index=False,
            lineterminator="\n",
            quoting=csv.QUOTE_NONNUMERIC if splits else csv.QUOTE_MINIMAL,
        )


def frames(data: xr.Dataset) -> Iterator[Any]:
    """The dataset as pandas tables of a row for each point, a bounded number at a time."""
    import pandas as pd

    points = data["status"] if "status" in data else next(iter(data.data_vars.values()))
    kept = [x for x in data.coords.values() if {*x.dims} & {*points.dims} or not x.dims]
    flags = points.attrs.get("flag_values", []), points.attrs.get("flag_meanings", "").split()
    words = dict(zip(*flags, strict=True))
    for start in range(0, points.size, _ROWS_AT_ONCE):
        flat = np.arange(start, min(start + _ROWS_AT_ONCE, points.size))
        at = dict(zip(points.dims, np.unravel_index(flat, points.shape or 1), strict=False))
        columns: dict[str, np.ndarray] = {}
        for array in [*kept, *data.data_vars.values()]:
            own = [dim for dim in points.dims if dim in array.dims]
            array = array.transpose(*own, ...)
            rows = array.values[tuple(at[dim] for dim in own)]
            rows = np.broadcast_to(rows, (len(flat), *array.shape[len(own) :]))
            for index in np.ndindex(rows.shape[1:]):
                columns[unused(_heading(array, index), columns)] = rows[:, *index]
        frame = pd.DataFrame(columns)
        yield frame.assign(status=frame["status"].map(words)) if words else frame


def _heading(array: xr.DataArray, index: tuple[int, ...]) -> str:
    heading = str(array.name)
    for dim, i in zip(array.dims[array.ndim - len(index) :], index, strict=True):
        heading += f"/d_{array[dim].values[i]}" if dim == "parameter" else f"[{i}]"
    return heading


def _as_text(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula, with the apostrophe that stops it."""
    risky = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell
