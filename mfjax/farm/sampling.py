"""The chances of sampling d servers with replacement, for any real d."""

from jax import Array

from mfjax.core.runtime.tracing import Real
from mfjax.numerics.special.divided_power import divided_power, many_derivatives
from mfjax.numerics.special.elementary import geometric_sum, power


def all_of(share: Real, d: Real) -> Array:
    """The chance that all of d samples fall in a set of servers: `share ** d`."""
    return share * power(share, d - 1)


def any_of(share: Real, d: Real) -> Array:
    """The chance that any of d samples falls in a set of servers: `1 - (1 - share) ** d`.

    It keeps its relative accuracy for a small share.
    """
    if many_derivatives.value:
        return share * divided_power(1, 1 - share, d)
    return share * geometric_sum(1 - share, d)


def best_of(no_better: Real, worse: Real, d: Real) -> Array:
    """How often a server is the best of d samples, relative to being picked at random.

        (no_better^d - worse^d) / (no_better - worse)

    It is smooth where the two shares meet.

    Args:
        no_better: The share of servers that rank as this one does, or behind it.
        worse: The share of servers that rank behind it.
        d: The number of samples.
    """
    return divided_power(no_better, worse, d)
