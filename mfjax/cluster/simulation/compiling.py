"""How the functions of the event loop are compiled, and kept between processes."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import extending
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate

from mfjax.meanfield.simulation import timed

Function = TypeVar("Function", bound=Callable)

# These functions never allocate, so numba need not count references to arrays. That counting would
# take more time than the events do. None is called from Python, so none needs a wrapper.
_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}

index_of: Any = np.int64
"""Widens an index that an array holds in 32 bits. Each width would compile its callees again."""


def compiled(function: Function) -> Function:
    """Compile a function that other compiled functions call."""
    return cast(Function, extending.register_jitable(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Compile a function that runs for every job, and so is merged into its callers."""
    return cast(Function, extending.register_jitable(**_OPTIONS, forceinline=True)(function))


def entry_point(function: Callable) -> Callable:
    """Compile a function that Python calls. It runs without the GIL, and its code is kept."""
    try:
        return numba.njit(nogil=True, cache=True)(function)
    except RuntimeError:  # There is no folder that numba can write to.
        return numba.njit(nogil=True)(function)


def digest_of_sources() -> str:
    """Return a digest of all the code that an entry point may call, for it to close over.

    numba notices a change only in the file of the function that it keeps. But it also keys its
    cache by the values that this function closes over.
    """
    sources = [*sorted(Path(__file__).parent.glob("*.py")), Path(timed.__file__)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


# numba passes a named tuple by value, which for a `Run` is some 250 arguments in every call. That
# is slow to compile and to run. So this is a type that reads as the tuple does, but is a pointer.


class _Reference(numba.types.Type):
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"reference to {target}")


@extending.register_model(_Reference)
class _Pointer(extending.models.PrimitiveModel):
    def __init__(self, models: Any, reference: _Reference) -> None:
        target = models.lookup(reference.target).get_value_type()
        super().__init__(models, reference, target.as_pointer())


@extending.infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:  # type: ignore[override]
        return reference.target[reference.target.fields.index(name)]


@extending.lower_getattr_generic(_Reference)
def _read_field(context: Any, builder: Any, reference: _Reference, pointer: Any, name: str) -> Any:
    index = reference.target.fields.index(name)
    return builder.load(cgutils.gep_inbounds(builder, pointer, 0, index))


def _by_reference(typing_context: Any, named_tuple: Any) -> Any:
    """In compiled code, refer to a named tuple. That holds until the calling function returns."""

    def generate(context: Any, builder: Any, signature: Any, arguments: list) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return _Reference(named_tuple)(named_tuple), generate


by_reference: Any = extending.intrinsic(_by_reference)
