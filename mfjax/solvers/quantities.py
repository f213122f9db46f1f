"""The numbers that can be asked for by name: measures, parameters and P(Q>=k)."""

import re

from mfjax.errors import check_names
from mfjax.numerics.tracing import Real
from mfjax.solvers.result import Result

_TAIL = re.compile(r"P\(\s*Q\s*(?:>=|≥)\s*(\d+)\s*\)", re.IGNORECASE)


def quantity(result: Result, name: str) -> Real:
    """The measure or parameter called `name`, or a tail written as "P(Q>=5)"."""
    if tail := _TAIL.fullmatch(str(name)):
        return result.tail(int(tail[1]))
    known = {**result.values, **result.model.parameters}
    check_names([name], known, "measure or parameter")
    return result.values[name] if name in result.values else known[name]
