"""The numbers that can be asked for by name: measures, parameters, tails and percentiles."""

import re
from collections import OrderedDict
from collections.abc import Iterable, Sequence
from itertools import compress
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.core.declarations import PERCENTILE, SERVERS_UP
from mfjax.core.errors import InputError, check_names
from mfjax.core.result import Equilibrium, Result
from mfjax.core.runtime.tracing import Real
from mfjax.core.status import Code
from mfjax.core.units import NUMBER

PERCENTILES = {"p50": 0.5, "p95": 0.95, "p99": 0.99}
"""Those that are shown when no others are asked for, and their probabilities."""

_QUEUE_TAIL = re.compile(r"P\(\s*Q\s*(?:>=|≥)\s*(\d+)\s*\)", re.IGNORECASE)
_TIME_TAIL = re.compile(
    rf"P\(\s*([TW])\s*(?:>=?|≥)\s*([+-]?{NUMBER})\s*([^)]*?)\s*\)", re.IGNORECASE
)


def quantity(result: Result, name: str) -> Real:
    """The measure or parameter called `name`; or one written as "P(Q>=5)", "P(T>0.5)" or "p99".

    Those of the wait are "P(W>0.5)" and "wait_p99".
    """
    if tail := _QUEUE_TAIL.fullmatch(str(name)):
        return result.tail(int(tail[1]))
    if name in result.values:
        return result.values[name]
    if (chance := servers_up_named(name)) is not None:
        if not hasattr(result, "servers_up_quantile"):
            raise InputError(f"Only a Cluster has {name}. Ask for the availability.")
        return result.servers_up_quantile(chance)
    known = {**result.model.parameters, **result.values}
    if name not in known and (asked := response_time_named(name)):
        function, argument = asked
        return getattr(result, function)(argument)
    check_names([name], {**result.values, **known}, "measure or parameter")
    return known[name]


def quantities(result: Equilibrium, names: Sequence[str]) -> tuple[dict[str, Real], Array]:
    """Each `quantity`, and the code that goes with them."""
    known = {**result.model.parameters, **result.values}
    asked = {
        x: response_time_named(x) for x in names if x not in known and PERCENTILE.fullmatch(str(x))
    }
    found = {}
    if len(asked) > 1:
        functions, probabilities = map(np.array, zip(*asked.values(), strict=True))
        values = result._percentiles(probabilities, functions == "wait_quantile")
        found = dict(zip(asked, values, strict=True))
    found = OrderedDict((x, found[x] if x in found else quantity(result, x)) for x in names)
    return found, code_with(result, [*compress(found.values(), are_response_times(names))])


def distinct_names(names: str | Iterable[str]) -> tuple[str, ...]:
    """One name or several, each once."""
    return (names,) if isinstance(names, str) else tuple(dict.fromkeys(names))


def checked_names(names: str | Iterable[str]) -> tuple[str, ...]:
    if not (unique := distinct_names(names)):
        raise InputError.of(
            "measures", repr(names), "is not valid: name some, as ['mean_queue', 'p99']."
        )
    return unique


def response_time_named(name: str) -> tuple[str, Any] | None:
    """The method of a result that a name stands for, if any; and its argument, perhaps a text."""
    if tail := _TIME_TAIL.fullmatch(str(name)):
        time = "wait" if tail[1].upper() == "W" else "response_time"
        return f"{time}_tail", f"{tail[2]} {tail[3]}" if tail[3] else float(tail[2])
    if not (percentile := PERCENTILE.fullmatch(str(name))):
        return None
    if not 0 < float(percentile[2]) < 100:
        raise InputError(
            f"{name!r} is not valid: a percentile lies above 0 and below 100, as p99 or p99.9."
        )
    return f"{'wait' if percentile[1] else 'response_time'}_quantile", float(percentile[2]) / 100


def servers_up_named(name: Any) -> float | None:
    """The probability in a name such as "servers_up_p1"."""
    found = SERVERS_UP.fullmatch(name) if isinstance(name, str) else None
    return float(found[1]) / 100 if found else None


def highest_percentile(names: Iterable[Any]) -> float | None:
    """As a probability, among those that are names of one."""
    matches = (PERCENTILE.fullmatch(name) for name in names if isinstance(name, str))
    return max((float(match[2]) / 100 for match in matches if match), default=None)


def is_queue_tail(name: Any) -> bool:
    """Tell whether a name is one such as "P(Q>=5)"."""
    return bool(_QUEUE_TAIL.fullmatch(str(name)))


def are_response_times(names: Iterable[Any]) -> list[bool]:
    return [bool(_TIME_TAIL.fullmatch(str(x)) or PERCENTILE.fullmatch(str(x))) for x in names]


def code_with(result: Result, response_times: Sequence[Real]) -> Array:
    """The result's code; but too few levels, if it was cut off too soon for these values."""
    if not response_times:
        return result.code
    missing = jnp.stack([jnp.isnan(value).any() for value in response_times]).any()
    return jnp.where(result.ok & missing, jnp.int8(Code.TOO_FEW_LEVELS), result.code)
