"""`save` and `load`: models, fits, designs and sweeps, each in the format that its path names."""

from pathlib import Path
from typing import Any

from mfjax.core.errors import InputError
from mfjax.core.model import Model
from mfjax.io.models import load_model, save_model


def save(
    data: Any, path: str | Path, *, overwrite: bool = False, fit: Any = None, check: Any = None
) -> None:
    """Write a built-in model or a fit as .toml, a design as .html, a sweep as .csv, .nc or .zarr.

    The file appears only when it is complete. A fit is its model, with its report and 200 of its
    `scenarios`. NetCDF and Zarr also hold the model, the version of mfjax and that of the format;
    read them with `load`, or with xarray.

    Args:
        fit: For a page, the `Fit` that the model came from.
        check: For a page, a simulation or a replay of the design.

    Raises:
        InputError: If the path exists and `overwrite` is not set.
    """
    kind, is_page = type(data).__name__, Path(path).suffix.lower() in (".html", ".htm")
    if (isinstance(data, Model) or kind == "Fit") != _is_toml(path) or (
        kind == "Design"
    ) != is_page:
        raise InputError(
            f"{path} is no path for a {kind}. A model or a fit goes in a .toml, a design in a "
            ".html, and the dataset of a sweep in a .csv, .nc or .zarr."
        )
    if is_page:
        from mfjax.report.page import save_page  # matplotlib loads slowly

        return save_page(data, path, overwrite, fit and fit.stored(1), check)
    if fit is not None or check is not None:
        raise InputError("fit and check apply only to the page of a design. Leave them out.")
    if kind == "Fit":
        stored = data.stored()
        return save_model(
            data.model, path, overwrite, stored.as_table() if stored.factors else None
        )
    if _is_toml(path):
        return save_model(data, path, overwrite)
    from mfjax.io import datasets  # xarray loads slowly

    return datasets.save(data, path, overwrite=overwrite)


def load(path: str | Path) -> Any:
    """Read a model from TOML (.toml), or open a sweep that was stored as .nc or .zarr.

    A sweep has the names that it was given. A NetCDF file is read whole, and a Zarr store as its
    values are used.
    """
    if _is_toml(path):
        return load_model(Path(path))
    from mfjax.io import datasets

    return datasets.load(path)


def _is_toml(path: str | Path) -> bool:
    return Path(path).suffix.lower() == ".toml"
