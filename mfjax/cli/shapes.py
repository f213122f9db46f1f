"""The shapes of service and repair times, as they are typed on the command line."""

import json
import re
from typing import Any

import mfjax as mf
from mfjax.cli.options import flag_of
from mfjax.core.errors import InputError

_ERLANG = re.compile(r"erlang[ :(_-]?(\d+)\)?")


def shape_named(name: str, text: str, scv: float | None) -> Any:
    """The value of the option `name`. `scv` is None unless that is given or varied."""
    plain, scv_name = text.strip().lower(), name.replace("shape", "scv")
    scv_flag = flag_of(scv_name)
    if plain == "hyperexponential":
        if scv is None:
            raise InputError.of(
                name, repr(text), f"needs to know how much times vary. Add {scv_flag} 4."
            )
        try:
            return mf.Hyperexponential(scv)
        except InputError as error:
            raise InputError.of(scv_name, error.value, error.complaint) from None
    if scv is not None:
        raise InputError.of(name, repr(text), f"has no {scv_name}. Leave out that, or the shape.")
    if plain == "exponential":
        return None
    if erlang := _ERLANG.fullmatch(plain):
        return mf.Erlang(int(erlang[1]))
    try:
        initial, generator = json.loads(text)
    except (ValueError, TypeError):
        raise InputError.of(
            name,
            repr(text),
            "is not valid: pass exponential, erlang:3, or the first chances and the generator of "
            f"a phase-type law, as '[[1,0],[[-3,1],[0,-2]]]'. Or use {scv_flag}.",
        ) from None
    return mf.PhaseType(initial, generator)
