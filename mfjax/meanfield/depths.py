"""The one policy for the depth at which a state is cut off.

A depth that is given is used. Under `jit` or `vmap` nothing can be tried again, so the depth is
fixed. Otherwise it is the first on a ladder that is estimated to suffice, and then the next while
the status is `too_few_levels`. Each depth compiles anew, so a ladder is short.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from mfjax.core.errors import spelt
from mfjax.meanfield.plan import Plan


class Depths(NamedTuple):
    """What a kind of model supplies to that policy.

    Attributes:
        ladder: The depths that may be chosen, in order.
        when_traced: The depth if the values are not concrete.
        needed: An estimate; None if the values are not concrete.
        whole: The depth at which nothing is cut off, if there is one.
    """

    ladder: Sequence[int]
    when_traced: int
    needed: float | None
    whole: int | None

    def to_try(self, given: int | None = None) -> list[int]:
        """In turn. If none can suffice, the first alone: it fails soonest."""
        if given or self.needed is None:
            return [self._capped(given or min(self.when_traced, self.ladder[-1]))]
        ladder = sorted({*map(self._capped, self.ladder)})
        return [x for x in ladder if x >= self._capped(self.needed)] or ladder[:1]

    def planned(self, plan: Plan, given: int | None) -> Plan:
        first, *retries = self.to_try(given)
        return dataclasses.replace(
            plan, levels=first, levels_given=bool(given), retries=(*retries,)
        )

    def _capped(self, depth: float) -> int:
        return int(min(depth, self.whole or depth))


def ask_for_levels(needed: int, tried: int, most: int) -> str:
    levels = min(most, max(2 * tried, needed))
    return f"Too few levels to hold the tail of the queues. Pass {spelt('levels', levels)}."
