"""`save` and `load`: models and sweeps, each in the format that its path names."""

from pathlib import Path
from typing import Any

from mfjax.errors import InputError
from mfjax.files.models import load_model, save_model
from mfjax.models.base import Model


def save(data: Any, path: str | Path, *, overwrite: bool = False) -> None:
    """Write a built-in model as TOML (.toml), or the dataset of a sweep as .csv, .nc or .zarr.

    The file appears only when it is complete. NetCDF and Zarr also hold the model, the
    version of mfjax and that of the format; read them with `load`, or with xarray.

    Raises:
        InputError: If the path exists and `overwrite` is not set.
    """
    if isinstance(data, Model) != _is_toml(path):
        raise InputError(
            f"{path} is no path for a {type(data).__name__}. A model goes in a .toml, and the "
            "dataset of a sweep in a .csv, .nc or .zarr."
        )
    if _is_toml(path):
        return save_model(data, path, overwrite)
    from mfjax.files import datasets  # xarray loads slowly

    return datasets.save(data, path, overwrite=overwrite)


def load(path: str | Path) -> Any:
    """Read a model from TOML (.toml), or open a sweep that was stored as .nc or .zarr.

    A sweep has the names that it was given. A NetCDF file is read whole, and a Zarr store as its
    values are used.
    """
    if _is_toml(path):
        return load_model(Path(path))
    from mfjax.files import datasets

    return datasets.load(path)


def _is_toml(path: str | Path) -> bool:
    return Path(path).suffix.lower() == ".toml"
