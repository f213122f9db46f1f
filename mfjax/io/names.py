"""Names that NetCDF and Zarr can hold, and the way back to those that were given."""

import re
import unicodedata
from collections.abc import Callable, Container, Iterable

import xarray as xr

FORMAT_VERSION = 2
"""The latest. A file is of version 1 unless it has a name that only version 2 can store."""

GIVEN_NAME = "given_name"
"""The attribute of a variable that is stored under another name."""
_IS_COORDINATE = "is_coordinate"

_FORBIDDEN = {
    ".nc": re.compile(r"[/\\\x00-\x1f\x7f]|^\W|^__|^$|\s$"),
    # Each variable is a folder, which must be valid on Windows too.
    ".zarr": re.compile(r'[/\\\x00-\x1f\x7f<>:"|?*]|^\W|^__|^$|[\s.]$'),
}
_FORBIDDEN_IN_VERSION_1 = re.compile(r"[/\\\x00-\x1f]|^\W|^__")
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|zarr\.json", re.IGNORECASE)
_LONGEST = 200  # bytes; file systems and NetCDF take 255


def unused(name: str, taken: Container[str], key: Callable[[str], str] = str) -> str:
    """`name`, or if its `key` is taken, the first of name_2, name_3, ... whose key is not."""
    candidate, number = name, 1
    while key(candidate) in taken:
        number += 1
        candidate = f"{name}_{number}"
    return candidate


def stored_names(names: Iterable[str], suffix: str) -> dict[str, str]:
    """A distinct and valid name for each. Those that are valid, and earlier ones, keep theirs."""

    def cleaned(name: str) -> str:
        name = _FORBIDDEN[suffix].sub("_", name.encode()[:_LONGEST].decode(errors="ignore"))
        name = re.sub("^__+", "_", name)
        return f"_{name}" if suffix == ".zarr" and _DEVICES.fullmatch(name) else name

    def key(name: str) -> str:
        name = unicodedata.normalize("NFC", name)
        return name.casefold() if suffix == ".zarr" else name

    stored: dict[str, str] = {}
    for name in sorted(names, key=lambda name: cleaned(name) != name):
        stored[name] = unused(cleaned(name), {*map(key, stored.values())}, key)
    return stored


def storable(data: xr.Dataset, names: dict[str, str]) -> xr.Dataset:
    """With the variables renamed by `names`, and attributes that NetCDF and Zarr can hold."""
    attrs = {key: int(x) if isinstance(x, bool) else x for key, x in data.attrs.items()}
    if not all(_is_of_version_1(*pair) for pair in names.items()):
        attrs["format_version"] = FORMAT_VERSION
    data = data.drop_encoding().assign_attrs(attrs).copy()
    renamed = {name: names[name] for name in map(str, data.variables) if names[name] != name}
    for name in renamed:
        data[name].attrs[GIVEN_NAME] = name
    # Both formats list the coordinates in one attribute, with spaces between them.
    spaced = [x for x in map(str, data.coords) if x not in data.dims and len(names[x].split()) > 1]
    for name in spaced:
        data[name].attrs[_IS_COORDINATE] = 1
    return data.reset_coords(spaced).rename(renamed)


def as_given(data: xr.Dataset, keep_version_1: bool = False) -> xr.Dataset:
    """Undo `storable`; but if asked, not for the names that version 1 changed in the same way."""
    data = data.copy()
    demoted, renamed = [], {}
    for name, variable in data.variables.items():
        if variable.attrs.pop(_IS_COORDINATE, False):
            demoted.append(name)
        given = variable.attrs.get(GIVEN_NAME)
        if given is not None and not (keep_version_1 and _is_of_version_1(given, str(name))):
            renamed[name] = variable.attrs.pop(GIVEN_NAME)
    return data.set_coords(demoted).rename(renamed)


def _is_of_version_1(given: str, stored: str) -> bool:
    return stored == _FORBIDDEN_IN_VERSION_1.sub("_", given)
