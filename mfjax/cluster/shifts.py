"""How the verbs solve a periodic cluster: its row of strategies, built on `cycle.py`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from mfjax.cluster import notes
from mfjax.cluster.finder import with_table
from mfjax.cluster.model import MOST_OVERLOAD
from mfjax.cluster.timetable import Timetable
from mfjax.core.errors import InputError, spelt
from mfjax.core.periodic import Periodic
from mfjax.core.result import Equilibrium
from mfjax.core.runtime.tracing import Real, concrete_tree, concrete_value
from mfjax.core.status import Code
from mfjax.meanfield.plan import Plan
from mfjax.meanfield.shooting import PeriodicClock, Shooting, refuse_options
from mfjax.meanfield.strategies import Method, Stability

_OF_THE_CHAIN = "servers", "mtbf", "mttr", "technicians"
_OF_QUEUES = 2e-6  # the roughness of their measures, as the steps of the integrator change
_SIZES = 256, 1024, 4096  # the points of the chain of the servers down; each compiles anew


class ShiftShooting(Shooting):
    """The cycles of both chains: of the servers down, and of the jobs."""

    def planned(self, model: Any, plan: Plan) -> Plan:
        model._with_lists.check_has_equations()
        refuse_options(plan)
        moves = Timetable(model).changes([*_OF_THE_CHAIN, "lead_time"])
        for name in {"timeout", *["lead_time"] * moves} & {*model.parameters}:
            raise InputError(
                f"This cycle with a {name} cannot be solved. Solve its hardest time as a plain "
                f"Cluster, or use {spelt('simulate')}."
            )
        return self._with_chain(model, dataclasses.replace(plan, method="levels"))

    def _with_chain(self, model: Any, plan: Plan) -> Plan:
        if "mtbf" not in model.parameters or not Timetable(model).changes(_OF_THE_CHAIN):
            return plan
        servers = concrete_value(model.parameters["servers"])
        needed = max(_SIZES[1] if servers is None else np.max(servers) + 1, plan.chain_states or 0)
        size = next((size for size in _SIZES if size >= needed), _SIZES[-1])
        return dataclasses.replace(plan, chain_states=size)

    def error(self, model: Any) -> float:
        return max(super().error(model), _OF_QUEUES * ("traffic" in model.parameters))

    def for_search(self, model: Any, plan: Plan, largest: Mapping[str, Real]) -> Plan:
        most = model.assign({k: x for k, x in largest.items() if k == "servers"})
        return with_table(model.model, self._with_chain(most, plan), [*largest, *model.changing])

    def solve(self, method: Method, model: Any, plan: Plan) -> Equilibrium:
        from mfjax.cluster.cycle import solve  # diffrax loads slowly

        return solve(model, plan)

    def completed(self, result: Equilibrium, plan: Plan) -> Equilibrium:
        seen = concrete_tree(result)
        if seen is None or seen.code.ndim or not notes.is_told(seen.code):
            return result
        return dataclasses.replace(result, _explanation=_told(seen, seen.code))

    def explanation(self, method: Method, model: Any, code: Code, plan: Plan) -> str:
        if not notes.is_told(code):
            return super().explanation(method, model, code, plan)
        # Without its queues, which the words do not need.
        chain_alone = dataclasses.replace(plan, levels=None, retries=(), known=None)
        return _told(method.solve(model, chain_alone), code)


class ShiftStability(Stability[Periodic]):
    is_exact = False

    def has_endless_jobs(self, model: Periodic) -> bool:
        return model.model.can_be_unstable

    def load(self, model: Periodic, percentile: float | None, result: Any = None) -> Real | None:
        """Without a result it is a guide, which takes the servers' chain at its mean rates."""
        frame, most = Timetable(model).frame(), min(1 - (percentile or 0), MOST_OVERLOAD)
        if result is None or not frame.can_be_unstable:
            return frame.load(most)
        return frame.load_from(result.mean_servers_down, result._late, most)


class ShiftClock(PeriodicClock):
    def start_in(self, model: Periodic, initial: Any) -> Any:
        if "servers" in model.changing:
            raise InputError(
                "servers cannot change in the cycle of a trajectory, which follows shares of a "
                f"fixed number. Use {spelt('simulate')} with {spelt('times')}."
            )
        return super().start_in(model, initial)


def _told(result: Any, code: Real) -> str:
    from mfjax.cluster.cycle import explanation

    return explanation(result.model, result._servers, Code(int(code)))
